"""E_α(−k t^α) by stepping D^α u = −ku with `jaxtemper.FastL1`, and differentiating through the scan.

Tempering needs no stepping: it multiplies the solution by e^(−ρt) exactly. L1 is nearly first order as α → 1 and
damps precession, so the solutions on a few meshes are extrapolated to step size 0.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

import jaxtemper as jt
from jaxtemper.arithmetic import Split

from .base import Kernel, Lanes, Relaxation

# The meshes, as multiples of one on which the fastest precession turns by `_RADIANS_PER_STEP`.
_REFINEMENTS = (3, 4, 5, 6)
_RADIANS_PER_STEP = 0.5
# The kernel's error alternates in sign, so the solution is some fifty times more accurate than this.
_HISTORY_TOL = 1e-2


class Stepped(Kernel):
    """Accurate to about 1e-4, and to a few parts in 1,000 at the highest frequency: float32 loses nothing."""

    final_dtype: ClassVar[type] = np.float32

    meshes: tuple[Float[Array, " points"], ...]
    method: jt.FastL1 = eqx.field(static=True)

    @classmethod
    def build(cls, times: np.ndarray, dtype: type, fastest: float) -> "Stepped":
        meshes = tuple(_mesh(times[times > 0], fastest, factor).astype(dtype) for factor in _REFINEMENTS)
        decades = math.ceil(-2 * math.log10(np.diff(meshes[-1]).min())) / 2
        return cls(times[:, None].astype(dtype), meshes, jt.FastL1(_HISTORY_TOL, decades=decades))

    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        return self._relax(lambda scale: jt.Diagonal(-scale * k), jnp.ones_like(k), alpha)

    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        start = jnp.stack([jnp.ones_like(alpha), jnp.zeros_like(alpha)])
        parts = self._relax(lambda scale: _Precession(k * scale), start, alpha)
        return Relaxation(*(Split(part[:, 0], part[:, 1]) for part in parts))

    def _relax(self, term: Callable[[Lanes], jt.LinearTerm], start: Array, alpha: Lanes) -> Relaxation:
        def solve(scale: Lanes, alpha: Lanes) -> Array:
            options: dict[str, Any] = dict(alpha=alpha, method=self.method, save_at=self.times[:, 0], throw=False)
            solutions = [jt.solve(term(scale), start, mesh, **options).us for mesh in self.meshes]
            return _extrapolate(solutions, lax.broadcast_to_rank(alpha, start.ndim + 1))

        # Lanes are independent, so a tangent of ones gives every lane's own derivative.
        ones = jnp.ones_like(alpha)
        seeds = jnp.eye(2, dtype=alpha.dtype)[:, :, None] * ones[None, None]
        value, slopes = jax.vmap(lambda seed: jax.jvp(solve, (ones, alpha), tuple(seed)), out_axes=(None, 0))(seeds)
        return Relaxation(value, *slopes)


class _Precession(jt.LinearTerm):
    """−ku, with the real and imaginary parts of u as two rows, which XLA vectorises far better than complex numbers."""

    k: Split

    def multiply(self, t: Array, u: Array, args: Any) -> Array:
        slope = -self.k * Split(*u)
        return jnp.stack([slope.re, slope.im])

    def solve_shifted(self, t: Array, gain: Array, rhs: Array, args: Any) -> Array:
        u = Split(*rhs) / (1 + self.k * gain[0])
        return jnp.stack([u.re, u.im])


def _mesh(times: np.ndarray, fastest: float, factor: int) -> np.ndarray:
    """Every echo is a mesh point. The start is graded, because the solution goes like t^α there."""
    gaps = np.diff(times, prepend=0)
    counts = np.ceil(np.maximum(gaps * fastest / _RADIANS_PER_STEP, 2 * gaps / times)).astype(int)
    counts[0] = 2 * counts[0]
    pieces = [np.linspace(0, 1, factor * count + 1)[1:] for count in counts]
    pieces[0] = pieces[0] ** 2
    return np.concatenate([[0], *(end - gap * (1 - piece) for end, gap, piece in zip(times, gaps, pieces, strict=True))])


def _extrapolate(solutions: list[Array], alpha: Array) -> Array:
    """Neville's scheme in h^(2−α), the leading power of L1's error."""
    sizes = [jnp.exp((alpha - 2) * math.log(factor)) for factor in _REFINEMENTS]
    for span in range(1, len(sizes)):
        solutions = [
            fine + (fine - coarse) * (sizes[i + span] / (sizes[i] - sizes[i + span]))
            for i, (coarse, fine) in enumerate(itertools.pairwise(solutions))
        ]
    return solutions[0]
