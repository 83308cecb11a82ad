"""One `lax.scan` of a fast method through several meshes in turn, for D^α u = −ku in many lanes.

`jaxtemper.solve` gives the same numbers. This equation cannot fail and its meshes are short, so the guards are left
out, and all that depends on the mesh alone is worked out ahead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtemper.arithmetic import Split
from jaxtemper.caputo import Operator
from jaxtemper.methods.base import FastMethod

from ..common.arrays import Lanes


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


def march(method: FastMethod, route: Route, k: Split | Lanes, alpha: Lanes) -> Float[Array, "meshes echoes parts"]:
    """From u = 1. For a complex k, the lanes' real parts are followed by their imaginary ones."""
    u0, orders = jnp.ones_like(alpha), alpha
    if isinstance(k, Split):
        u0, orders = jnp.concatenate([u0, jnp.zeros_like(u0)]), jnp.tile(alpha, 2)
    operator = Operator(route.ts, orders, jnp.zeros(1, alpha.dtype))
    beginning: Any = _Start(u0, _times(-k, u0))
    constants, empty = method.init(operator, beginning)

    def step(state: tuple[Array, Any, Array], given: tuple[Any, ...]) -> tuple[Any, None]:
        (previous, memory, kept), (n, is_last, row, intake) = state, given
        base, gain = method.split(operator, constants, memory, n, previous)
        u = _times(_inverse(1 + k * gain[: len(alpha)]), base)
        memory = method.absorb(intake, memory, previous, u, _times(-k, u))
        onward = jax.tree.map(lambda fresh, old: jnp.where(is_last, fresh, old), (u0, empty), (u, memory))
        return (*onward, lax.dynamic_update_index_in_dim(kept, u, row, 0, allow_negative_indices=False)), None

    intakes = jax.vmap(lambda n: method.intake(operator, constants, n))(route.ends)
    start = u0, empty, jnp.tile(u0, (route.rows.size, 1))
    (*_, kept), _ = lax.scan(step, start, (route.ends, route.is_last, route.kept_in, intakes))
    return kept[route.rows]


def _inverse(factor: Split | Lanes) -> Split | Lanes:
    return Split(1, 0) / factor if isinstance(factor, Split) else 1 / factor


def _times(factor: Split | Lanes, parts: Array) -> Array:
    if not isinstance(factor, Split):
        return factor * parts
    product = factor * Split(*jnp.split(parts, 2))
    return jnp.concatenate([product.re, product.im])
