"""Mixtures of normal laws, which every prior here is."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from ..models.starts import evenly_spread


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components axes"]
    covariances: Float[np.ndarray, "components axes axes"]

    @classmethod
    def normal(cls, means: np.ndarray, spreads: np.ndarray) -> "Mixture":
        return cls(np.ones(1), means[None], np.diag(spreads**2)[None])

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mixture) and self._bytes == other._bytes

    @functools.cached_property
    def _bytes(self) -> bytes:
        return self.shares.tobytes() + self.means.tobytes() + self.covariances.tobytes()

    def record(self) -> dict[str, Any]:
        """As plain data."""
        return {"shares": self.shares.tolist(), "means": self.means.tolist(), "covariances": self.covariances.tolist()}

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """With `share` of the mass given to `other`, whose components come last."""
        return Mixture(
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def densities(self, z: Float[np.ndarray, "axes points"]) -> Float[np.ndarray, "components points"]:
        """Each component's part of the density."""
        parts = np.empty((len(self.shares), z.shape[1]), z.dtype)
        for part, share, mean, covariance in zip(parts, self.shares, self.means, self.covariances, strict=True):
            whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(z.dtype)
            white = whitening @ (z - mean.astype(z.dtype)[:, None])
            height = share * np.prod(np.diag(whitening)) / (2 * np.pi) ** (len(z) / 2)
            part[:] = height * np.exp(-0.5 * np.einsum("ap,ap->p", white, white).clip(max=120))
        return parts

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """At points whose first axis is the space's."""
        return np.log(self.densities(z.reshape(len(z), -1)).sum(0)).reshape(z.shape[1:])

    def points(self, count: int) -> Float[np.ndarray, "axes count"]:
        """Quasi-random draws, which are always the same."""
        component = np.repeat(np.arange(len(self.shares)), portions(self.shares, count))
        normal = ndtri(evenly_spread(count, self.means.shape[1], skip=1))
        return (
            self.means[component] + np.einsum("pab,pb->pa", np.linalg.cholesky(self.covariances)[component], normal)
        ).T


def portions(shares: Float[np.ndarray, " components"], count: int) -> Int[np.ndarray, " components"]:
    """Whole numbers in these proportions, which add up to `count`."""
    return np.diff(np.append(0, np.cumsum(shares) / shares.sum() * count).round().astype(int))


class Priors(NamedTuple):
    """Of one model. Draws follow the posterior under `used`, which was learned from `start` or is `start` itself."""

    start: Mixture
    used: Mixture

    @property
    def is_learned(self) -> bool:
        return self.used != self.start
