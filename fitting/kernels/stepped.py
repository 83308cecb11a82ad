"""E_α(−k t^α) by stepping D^α u = −ku with a sum-of-exponentials scan, and differentiating through it.

Tempering needs no stepping: it multiplies the solution by e^(−ρt) exactly. The fit itself uses `FastL1`. That is
nearly first order as α → 1 and damps precession, so the solutions on four meshes are extrapolated to step size 0.
Ranking the starts uses `FastTrapezoid`, which has no such damping and needs a seventh of the steps.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

import jaxtemper as jt
from jaxtemper.arithmetic import Split
from jaxtemper.caputo import Operator
from jaxtemper.methods.base import FastMethod

from ..common.arrays import Lanes
from .base import Recovery, Relaxation, Solver

_REFINEMENTS = (3, 4, 5, 6)
# The kernel's error alternates in sign, so the solution is some fifty times more accurate than this.
_HISTORY_TOL = 1e-2
_PLAIN_STEPS = 256
PLAIN_RADIANS = 30


class Route(NamedTuple):
    """Meshes end to end in `ts`. For each step: its end in `ts`, whether it is its mesh's last, and the row in which
    its result is kept. `rows` are those of each mesh's echoes."""

    ts: Float[Any, " points"]
    ends: Int[Any, " steps"]
    is_last: Bool[Any, " steps"]
    kept_in: Int[Any, " steps"]
    rows: Int[Any, "meshes echoes"]

    @classmethod
    def through(cls, meshes: list[np.ndarray], times: np.ndarray) -> "Route":
        """Each mesh runs from 0 to the last of the `times`, and holds them all."""
        # A mesh's end is repeated, so that the step after its last is empty rather than backwards.
        ts = np.concatenate([np.append(mesh, mesh[-1]) for mesh in meshes])
        ends = 1 + np.flatnonzero(np.diff(ts) > 0)
        origins = np.flatnonzero(ts == 0)
        echoes = np.array([origin + np.searchsorted(mesh, times) for origin, mesh in zip(origins, meshes, strict=True)])
        # Steps share the row of the next echo, which overwrites them. No step has the row of a time 0.
        kept_in, rows = np.searchsorted(echoes.ravel(), ends), np.searchsorted(echoes.ravel(), echoes)
        return cls(ts, ends.astype(np.int32), ts[ends] == ts[-1], kept_in.astype(np.int32), rows.astype(np.int32))


class _Start(NamedTuple):
    """As much of a `Beginning` as the fast methods ask for."""

    u0: Array
    first_slope: Array

    def slope(self) -> Array:
        return self.first_slope


def march(
    method: FastMethod, route: Route, k: Split | Lanes, alpha: Lanes, rho: Lanes | None = None
) -> Float[Array, "meshes echoes parts"]:
    """From u = 1, through every mesh. For a complex k, the lanes' real parts are followed by their imaginary ones.
    With `rho`, u is followed by −∫ e^(−ρt) du, which is what a tempered recovery has regained (Feng et al., 2021).

    `jaxtemper.solve` gives the same numbers. This equation cannot fail and its meshes are short, so the guards are left
    out, and all that depends on the mesh alone is worked out ahead.
    """
    u0, orders = jnp.ones_like(alpha), alpha
    if isinstance(k, Split):
        u0, orders = jnp.concatenate([u0, jnp.zeros_like(u0)]), jnp.tile(alpha, 2)
    operator = Operator(route.ts, orders, jnp.zeros(1, alpha.dtype))
    beginning: Any = _Start(u0, _times(-k, u0))
    constants, empty = method.init(operator, beginning)

    beginning_of_mesh = u0, [] if rho is None else [0 * u0], empty

    def step(state: tuple[Any, ...], given: tuple[Any, ...]) -> tuple[Any, None]:
        (previous, regained, memory, kept), (n, is_last, row, intake) = state, given
        base, gain = method.split(operator, constants, memory, n, previous)
        u = _times(_inverse(1 + k * gain[: len(alpha)]), base)
        memory = method.absorb(intake, memory, previous, u, _times(-k, u))
        if rho is not None:
            regained = [regained[0] + (previous - u) * jnp.exp(-rho * (route.ts[n] - operator.step_size(n) / 2))]
        onward = jax.tree.map(lambda new, old: jnp.where(is_last, new, old), beginning_of_mesh, (u, regained, memory))
        parts = jnp.concatenate([u, *regained])
        return (*onward, lax.dynamic_update_index_in_dim(kept, parts, row, 0, allow_negative_indices=False)), None

    intakes = jax.vmap(lambda n: method.intake(operator, constants, n))(route.ends)
    start = *beginning_of_mesh, jnp.tile(jnp.concatenate([u0, *beginning_of_mesh[1]]), (route.rows.size, 1))
    (*_, kept), _ = lax.scan(step, start, (route.ends, route.is_last, route.kept_in, intakes))
    return kept[route.rows]


def _inverse(factor: Split | Lanes) -> Split | Lanes:
    return Split(1, 0) / factor if isinstance(factor, Split) else 1 / factor


def _times(factor: Split | Lanes, parts: Array) -> Array:
    if not isinstance(factor, Split):
        return factor * parts
    product = factor * Split(*jnp.split(parts, 2))
    return jnp.concatenate([product.re, product.im])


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

    def recovery(self, k: Lanes, alpha: Lanes, rho: Lanes, start: Lanes) -> Recovery:
        def solve(scale: Lanes, alpha: Lanes, rho: Lanes) -> tuple[Array, Array]:
            decay, regained = jnp.split(self._solve(k * scale, alpha, rho), 2, axis=1)
            left = decay * jnp.exp(-rho[None] * self.times)
            return start[None] * left + regained, left

        (value, by_start), (slopes, _) = _with_derivatives(solve, jnp.ones_like(alpha), alpha, rho)
        return Recovery(value, *slopes, by_start)  # type: ignore[call-arg]

    def _relax(self, k: Split | Lanes, alpha: Lanes) -> Relaxation:
        value, slopes = _with_derivatives(
            lambda scale, alpha: self._solve(k * scale, alpha), jnp.ones_like(alpha), alpha
        )
        return Relaxation(value, *slopes)

    def _solve(self, k: Split | Lanes, alpha: Lanes, rho: Lanes | None = None) -> Array:
        solutions = march(self.method, self.route, k, alpha, rho)
        return _extrapolate(list(solutions), jnp.resize(alpha, (1, solutions.shape[2])))


def _with_derivatives(function: Callable[..., Any], *arguments: Lanes) -> tuple[Any, Any]:
    """Lanes are independent, so a tangent of ones gives every lane's own derivative."""
    seeds = jnp.eye(len(arguments), dtype=arguments[0].dtype)[:, :, None] * jnp.ones_like(arguments[0])[None, None]
    return jax.vmap(lambda seed: jax.jvp(function, arguments, tuple(seed)), out_axes=(None, 0))(seeds)


def stepped_relaxation(k: Array, alpha: Array, times: Float[Array, " echoes"]) -> Array:
    """The plain form, with echoes on a new last axis: differentiable in the times too, and good to about 1e-5 while
    the precession turns by less than `PLAIN_RADIANS`."""
    return _stepped(jt.Diagonal(-k), jnp.ones(k.shape), alpha, 0.0, times)


def stepped_recovery(k: Array, alpha: Array, rho: Array, start: Array, times: Float[Array, " echoes"]) -> Array:
    """The plain form of `recovery`, likewise. It steps the tempered equation itself."""
    return _stepped(jt.Diagonal(-k, forcing=k), start, alpha, rho, times)


def _stepped(term: Any, start: Array, alpha: Array, rho: Array | float, times: Float[Array, " echoes"]) -> Array:
    order, counts = jnp.argsort(times), np.full(len(times), -(-_PLAIN_STEPS // len(times)))
    # Repeated times, and time 0, would make empty steps, so only those are moved on by a few roundings.
    least = 100 * jnp.finfo(times.dtype).eps * times.max() * counts[0] * jnp.arange(1, len(times) + 1)
    ends = lax.cummax(jnp.maximum(times[order] - least, 0)) + least
    method = jt.FastL1(1e-6, decades=min(22, -2.5 * math.log10(jnp.finfo(times.dtype).eps)))
    solve = functools.partial(jt.solve, term, start, alpha=alpha, rho=rho, method=method, throw=False)
    solutions = [solve(_mesh(ends, counts, factor), save_at=ends).us for factor in _REFINEMENTS]
    values = _extrapolate(solutions, lax.broadcast_to_rank(alpha, start.ndim + 1))
    values = jnp.moveaxis(values[jnp.argsort(order)], 0, -1)
    return jnp.where(lax.broadcast_to_rank(times, values.ndim) == 0, start[..., None], values)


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
