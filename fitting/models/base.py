"""What a signal model provides."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import jaxtemper as jt

from ..coordinates import Coordinates
from ..errors import InputError
from ..kernels import Curves, Kernel, Lanes
from ..kernels.stepped import stepped_relaxation


class Candidates(NamedTuple):
    """Equally large groups of points (t_max/τ, α, ρ·t_max, ω·t_max), each likely to hold at most one minimum.

    The best point of each of the first `always` groups is refined, and so are those of the `best` best others.
    """

    groups: Float[np.ndarray, "groups members coordinates"]
    always: int
    best: int


class SignalModel(eqx.Module):
    """S(t) = A0 · decay(t) + C, with t in seconds. Parameters are scalars, or arrays of one shape."""

    name: ClassVar[str]
    nested: ClassVar[str | None] = None
    many_minima: ClassVar[bool] = False

    def __call__(self, te: ArrayLike, solver: str = "contour") -> Float[Array, "... echoes"]:
        """The signal at the echo times, by the closed form ("contour") or by stepping the equation ("soe")."""
        if solver not in ("contour", "soe"):
            raise InputError(f"unknown solver {solver!r}; choose contour or soe")
        values = jnp.broadcast_arrays(
            *(jnp.asarray(getattr(self, name))[..., None] * 1.0 for name in self.parameters())
        )
        model, times = type(self)(*values), jnp.asarray(te).reshape((1,) * (values[0].ndim - 1) + (-1,)) * 1.0
        return values[0] * model.decay(times, solver) + values[-1]

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        """A0, then the nonlinear parameters in the order of their coordinates, then C."""
        return tuple(field.name for field in dataclasses.fields(cls))

    @classmethod
    def dimensions(cls) -> int:
        return len(cls.parameters()) - 2

    @classmethod
    def reported(cls) -> tuple[str, ...]:
        """The parameters, with τ after T2′."""
        return tuple(name for p in cls.parameters() for name in ((p, "tau") if p == "T2prime" else (p,)))

    @abc.abstractmethod
    def decay(self, te: Array, solver: str) -> Array:
        """The plain form, differentiable in everything."""

    @staticmethod
    @abc.abstractmethod
    def tuned_decay(kernel: Kernel, coordinates: Coordinates, x: tuple[Lanes, ...]) -> tuple[Curves, list[Curves]]:
        """The same for a batch of voxels, with its derivative along each coordinate."""

    @staticmethod
    @abc.abstractmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        """Where to look for starts, given the decay speeds that the echoes can tell apart and the scaled bounds."""


def relaxation(k: Array, alpha: Array, te: Array, solver: str) -> Array:
    """E_α(−k t^α), the solution of D^α u = −ku from u = 1."""
    alpha = jnp.where(jnp.isnan(k), 1, alpha)  # a voxel without a fit gives NaN, not an error
    if solver == "contour":
        return jt.mittag_leffler(-k * jnp.where(te == 0, 0, jnp.where(te == 0, 1, te) ** alpha), alpha)
    return stepped_relaxation(k[..., 0], alpha[..., 0], te.ravel())
