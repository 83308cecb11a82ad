"""Priors, which are mixtures of normal laws, and learning one by a few steps of expectation–maximisation (EM).

In each step, the new prior is the mean of some voxels' posteriors, smoothed into a mixture of normal laws. Several
explanations often fit equally well, and one start would favour whichever lies nearest to it. So the first step pools
the posteriors under several distant starts, with equal weights, and keeps every explanation that any start finds.

On 40 simulated brains, the second step lowered the error of α by an eighth, and the worst coverage from 97% to 96%. A
third made one map confidently wrong. Weighting the starts by their evidence multiplies any small bias of the
likelihood, such as a noise floor's, by the number of voxels, and lowered the worst coverage to 80%.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from ..models.coordinates import evenly_chosen, evenly_spread
from ..planning.choices import Choices
from .resampling import resample, sign_patterns

MOST_TRAINING_VOXELS = 1024
COMPONENTS = 31
# Each start lies this many deviations from the centre along every axis. Together they have the start's variance.
START_SHIFT = 0.7
_POOLED_DRAWS = 24
WIDE_SHARE = 0.05
# The wide prior weighs as much as this many voxels, so that a handful of curves cannot teach it much.
WIDE_VOXELS = 20
# A component of n voxels keeps, in every direction, LEAST_VARIANCE + RARE_VARIANCE / n of the start's variance.
LEAST_VARIANCE, RARE_VARIANCE = 0.001, 0.1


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


class Learning(NamedTuple):
    """How many `steps` are taken. An interval is then widened by √(1 + `doubt` · d²), for a prior dependence d."""

    steps: int
    doubt: float

    @classmethod
    def of(cls, choices: Choices) -> "Learning":
        """Pooled magnitudes are precise enough to choose between explanations, given more steps. On 12 simulated
        brains, two more lowered the error of α by a fifth, and needed wider intervals."""
        return cls(4, 2.5) if choices.neighbours and not choices.use_phase else cls(2, 1.0)


class Priors(NamedTuple):
    """Of one model. Draws follow the posterior under `used`, which was learned from `start` or is `start` itself."""

    start: Mixture
    used: Mixture

    @property
    def is_learned(self) -> bool:
        return self.used != self.start


def training_voxels(eligible: np.ndarray) -> np.ndarray:
    """The voxels to learn from, spread through the scan without following its rows."""
    return evenly_chosen(np.flatnonzero(eligible), MOST_TRAINING_VOXELS)


def learn(draws: Float[np.ndarray, "voxels draws axes"], priors: Priors) -> Priors:
    """One step, from each voxel's equally likely draws under the prior that was used so far."""
    start = priors.start
    draws = draws if priors.is_learned else _pooled(draws, start)
    voxels, each, axes = draws.shape
    z = np.ascontiguousarray(draws.reshape(-1, axes).T)
    spreads = np.sqrt(np.diag(start.covariances[0]))
    groups = _split(z, min(COMPONENTS, 1 + voxels // 20))
    counts = np.array([len(group) / each for group in groups])
    means = np.array([z[:, group].mean(1) for group in groups])
    covariances = [_covariance(z[:, group], count, spreads) for group, count in zip(groups, counts, strict=True)]
    learned = Mixture(counts / voxels, means, np.array(covariances))
    return Priors(start, learned.blended(start, max(WIDE_SHARE, WIDE_VOXELS / (WIDE_VOXELS + voxels))))


def distant_starts(start: Mixture) -> list[Mixture]:
    """The starting prior, with its main component narrowed and moved towards corners of its space."""
    spreads, signs = np.sqrt(np.diag(start.covariances[0])), sign_patterns(start.means.shape[1])
    starts = []
    for direction in np.unique(np.vstack([signs, -signs]), axis=0):
        means, covariances = start.means.copy(), start.covariances.copy()
        means[0] += START_SHIFT * direction * spreads
        covariances[0] *= 1 - START_SHIFT**2
        starts.append(Mixture(start.shares, means, covariances))
    return starts


def _pooled(draws: Float[np.ndarray, "voxels draws axes"], start: Mixture) -> Float[np.ndarray, "voxels fewer axes"]:
    """Draws from the mean of each voxel's posteriors under the distant starts, by importance resampling."""
    z = np.ascontiguousarray(np.moveaxis(draws, 2, 0), np.float32)
    drawn_with = start.log_density(z)
    weights = np.exp([other.log_density(z) - drawn_with for other in distant_starts(start)])
    mean = np.mean(weights / weights.sum(2, keepdims=True), axis=0)
    return np.take_along_axis(draws, resample(mean, _POOLED_DRAWS)[..., None], axis=1)


def _split(z: Float[np.ndarray, "axes points"], count: int) -> list[np.ndarray]:
    """Groups of points. The one with the most scatter is cut across its longest axis, again and again."""

    def scatter(members: np.ndarray) -> float:
        return len(members) * z[:, members].var(1).sum() if len(members) >= 4 else -1.0

    groups, scatters = [np.arange(z.shape[1])], [0.0]
    while len(groups) < count:
        scatters.pop(widest := int(np.argmax(scatters)))
        group = groups.pop(widest)
        along = np.linalg.eigh(np.atleast_2d(np.cov(z[:, group])))[1][:, -1] @ z[:, group]
        order = group[np.argsort(along, kind="stable")]
        groups += np.split(order, [np.clip(np.count_nonzero(along < along.mean()), 2, len(order) - 2)])
        scatters += map(scatter, groups[-2:])
    return groups


def _covariance(z: Float[np.ndarray, "axes points"], voxels: float, spreads: np.ndarray) -> np.ndarray:
    """With a floor in every direction, which is higher for fewer `voxels`. `spreads` are the start's."""
    scale = np.outer(spreads, spreads)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(z, bias=True)) / scale)
    floor = min(LEAST_VARIANCE + RARE_VARIANCE / voxels, 1)
    return (directions * variances.clip(floor)) @ directions.T * scale
