"""E_α(−k t^α) by stepping D^α u = −ku with a sum-of-exponentials scan, and differentiating through it.

Tempering needs no stepping: it multiplies the solution by e^(−ρt) exactly. The fit itself uses `FastL1`. That is
nearly first order as α → 1 and damps precession, so the solutions on four meshes are extrapolated to step size 0.
Ranking the starts uses `FastTrapezoid`, which has no such damping and needs a seventh of the steps.
"""

import functools
import itertools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

import jaxtemper as jt
from jaxtemper.arithmetic import Split
from jaxtemper.methods.base import FastMethod

from ..common.arrays import Lanes
from .base import Relaxation, Solver
from .marching import Route, march

_REFINEMENTS = (3, 4, 5, 6)
# The kernel's error alternates in sign, so the solution is some fifty times more accurate than this.
_HISTORY_TOL = 1e-2
_PLAIN_STEPS = 256
PLAIN_RADIANS = 30


class Stepped(Solver):
    """Typically good to 1e-4 and at worst to 1e-2, so float32 is enough. The rough form's error is larger."""

    is_costly: ClassVar[bool] = True

    route: Route
    method: FastMethod = eqx.field(static=True)

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "Stepped":
        return cls._build(times, fastest / 0.5, jt.FastTrapezoid, (3,))

    @classmethod
    def final(cls, times: np.ndarray, fastest: float = 0.0) -> "Stepped":
        # L1's damping over the whole train grows as fastest² · step.
        return cls._build(times, fastest * np.clip(fastest / 7, 2, 8), jt.FastL1, _REFINEMENTS)

    @classmethod
    def _build(cls, times: np.ndarray, density: float, method: Any, refinements: tuple[int, ...]) -> "Stepped":
        """Each mesh has about `density` times its refinement steps, and more where the times are far apart in ratio."""
        ends = np.unique(times[times > 0].astype(np.float32)).astype(float)
        gaps = np.diff(ends, prepend=0)
        counts = np.ceil(np.maximum(gaps * density, 2 * gaps / ends)).astype(int)
        meshes = [np.unique(_mesh(ends, counts, factor).astype(np.float32)) for factor in refinements]
        decades = math.ceil(-2 * math.log10(np.diff(meshes[-1]).min())) / 2
        settled = method(_HISTORY_TOL, decades=decades).adapted_to(meshes[-1], 1.0, np.dtype(np.float32))
        return cls(times[:, None].astype(np.float32), Route.through(meshes, times.astype(np.float32)), settled)

    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        return self._relax(k, alpha)

    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        return Relaxation(*(Split(*jnp.split(parts, 2, axis=1)) for parts in self._relax(k, alpha)))

    def _relax(self, k: Split | Lanes, alpha: Lanes) -> Relaxation:
        def solve(scale: Lanes, alpha: Lanes) -> Array:
            solutions = march(self.method, self.route, k * scale, alpha)
            return _extrapolate(list(solutions), jnp.resize(alpha, (1, solutions.shape[2])))

        # Lanes are independent, so a tangent of ones gives every lane's own derivative.
        ones = jnp.ones_like(alpha)
        seeds = jnp.eye(2, dtype=alpha.dtype)[:, :, None] * ones[None, None]
        value, slopes = jax.vmap(lambda seed: jax.jvp(solve, (ones, alpha), tuple(seed)), out_axes=(None, 0))(seeds)
        return Relaxation(value, *slopes)


def stepped_relaxation(k: Array, alpha: Array, times: Float[Array, " echoes"]) -> Array:
    """The plain form, with echoes on a new last axis: differentiable in the times too, and good to about 1e-5 while
    the precession turns by less than `PLAIN_RADIANS`."""
    order, counts = jnp.argsort(times), np.full(len(times), -(-_PLAIN_STEPS // len(times)))
    # Repeated times, and time 0, would make empty steps, so only those are moved on by a few roundings.
    least = 100 * jnp.finfo(times.dtype).eps * times.max() * counts[0] * jnp.arange(1, len(times) + 1)
    ends = lax.cummax(jnp.maximum(times[order] - least, 0)) + least
    method = jt.FastL1(1e-6, decades=min(22, -2.5 * math.log10(jnp.finfo(times.dtype).eps)))
    solve = functools.partial(jt.solve, jt.Diagonal(-k), jnp.ones(k.shape), alpha=alpha, method=method, throw=False)
    solutions = [solve(_mesh(ends, counts, factor), save_at=ends).us for factor in _REFINEMENTS]
    values = _extrapolate(solutions, lax.broadcast_to_rank(alpha, k.ndim + 1))
    return jnp.where(lax.broadcast_to_rank(times, values.ndim) == 0, 1, jnp.moveaxis(values[jnp.argsort(order)], 0, -1))


def _mesh(times: Any, counts: np.ndarray, factor: int) -> Any:
    """`factor · counts[i]` steps lead to each time, and twice as many to the first: the solution goes like t^α
    there, so those are graded. NumPy or JAX."""
    xp, counts = times.__array_namespace__(), factor * np.append(2 * counts[0], counts[1:])
    pieces = [np.linspace(0, 1, count + 1)[1:] ** (1 if i else 2) for i, count in enumerate(counts)]
    gap, remaining = np.repeat(np.arange(len(counts)), counts), (1 - np.concatenate(pieces)).astype(times.dtype)
    return xp.pad(times[gap] - xp.diff(times, prepend=0)[gap] * remaining, (1, 0))


def _extrapolate(solutions: list[Array], alpha: Array) -> Array:
    """Neville's scheme in h^(2−α), the leading power of L1's error. A lone solution is returned as it is."""
    sizes = [jnp.exp((alpha - 2) * math.log(factor)) for factor in _REFINEMENTS[: len(solutions)]]
    for span in range(1, len(sizes)):
        solutions = [
            fine + (fine - coarse) * (sizes[i + span] / (sizes[i] - sizes[i + span]))
            for i, (coarse, fine) in enumerate(itertools.pairwise(solutions))
        ]
    return solutions[0]
