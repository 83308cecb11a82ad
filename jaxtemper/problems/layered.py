"""Tempered diffusion through layers (section 5 of Feng, Liu, Anh and Qin, 2021)."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import integrate, laplace
from ..checks import (
    PrecisionWarning,
    inexact,
    nan_unless,
    require,
    require_nonnegative,
    require_order,
    require_positive,
    with_arrays,
)
from ..terms import Tridiagonal
from .layer_transform import LayerTransform
from .profiles import sample


class Layer(eqx.Module):
    """D X = diffusivity · X_xx + source + reaction · X,  with the layer's own α and ρ in D.

    `initial` is a constant, or a function of x, which counts from the left end of the whole medium.
    """

    width: Any
    alpha: Any
    rho: Any
    diffusivity: Any
    source: Any = 0.0
    reaction: Any = 0.0
    initial: Any = 0.0

    def __check_init__(self) -> None:
        self.is_valid()

    def is_valid(self) -> Any:
        sizes = require_positive("width", self.width) & require_positive("diffusivity", self.diffusivity)
        return require_order(self.alpha) & require_nonnegative("rho", self.rho) & sizes


class _Grid(NamedTuple):
    faces: Float[Array, " cells+1"]
    resistance: Float[Array, " cells+2"]
    from_left: Float[Array, " cells"]
    diagonal: Float[Array, " cells"]
    from_right: Float[Array, " cells"]
    source: Float[Array, " cells"]
    alpha: Float[Array, " cells"]
    rho: Float[Array, " cells"]
    u0: Float[Array, " cells"]


class Layered(eqx.Module):
    """Layers from x = 0 onwards, with X and its flux continuous between them.

    `left` and `right` are the values at the two ends: constants, or functions of t.
    """

    layers: Sequence[Layer]
    left: Any = 0.0
    right: Any = 0.0

    def __check_init__(self) -> None:
        if not self.layers:
            raise ValueError("a layered medium needs at least one layer")

    def _each(self, name: str) -> Float[Array, " layers"]:
        return jnp.stack([inexact(getattr(layer, name)) for layer in self.layers])

    def _edges(self) -> Float[Array, " layers+1"]:
        return jnp.pad(jnp.cumsum(self._each("width")), (1, 0))

    def _is_valid_at(self, xs: ArrayLike) -> Array:
        with jax.ensure_compile_time_eval():
            length = self._edges()[-1]
            inside = require("xs / total width", inexact(xs) / length, lambda y: abs(y - 0.5) < 0.500001, "in [0, 1]")
        return jnp.all(inside) & jnp.array([layer.is_valid() for layer in self.layers]).all()

    def solve(
        self, xs: ArrayLike, ts: ArrayLike, cells: int | Sequence[int] = 64, **options: Any
    ) -> integrate.Solution:
        """Finite differences with `cells` cells in each layer; `.us` has a column for each of `xs`.

        Unknowns sit at cell centres, so each has one α and ρ, and neighbours share one flux: the scheme is
        conservative, and second order up to the interfaces. `options` go to `jaxtemper.solve`.
        """
        valid = self._is_valid_at(xs)
        counts = np.broadcast_to(cells, len(self.layers))
        if counts.min() < 1:
            raise ValueError(f"cells must be at least 1 in each layer; got {cells}")
        slab = with_arrays(self)
        grid = slab._grid(tuple(counts.tolist()))
        term = Tridiagonal(grid.from_left[1:], grid.diagonal, grid.from_right[:-1], forcing=_forcing)
        solution = integrate.solve(term, grid.u0, ts, alpha=grid.alpha, rho=grid.rho, args=(slab, grid), **options)
        profiles = slab._profiles(grid, jnp.atleast_1d(inexact(xs)), solution.ts, solution.us)
        return eqx.tree_at(lambda s: s.us, solution, nan_unless(valid, profiles))

    @eqx.filter_jit
    def _grid(self, counts: tuple[int, ...]) -> _Grid:
        owner = np.repeat(np.arange(len(counts)), counts)
        size = (self._each("width") / np.array(counts))[owner]
        faces = jnp.pad(jnp.cumsum(size), (1, 0))
        parts = zip(self.layers, jnp.split(faces[:-1] + size / 2, np.cumsum(counts)[:-1]), strict=True)
        u0 = jnp.concatenate([sample(layer.initial, centres) for layer, centres in parts])
        # The half cells on either side of a face are resistances in series.
        resistance = jnp.pad(size / (2 * self._each("diffusivity")[owner]), 1)
        conductance = 1 / (resistance[:-1] + resistance[1:])
        from_left, from_right = conductance[:-1] / size, conductance[1:] / size
        alpha, rho, source, reaction = (self._each(name)[owner] for name in ("alpha", "rho", "source", "reaction"))
        return _Grid(
            faces, resistance, from_left, reaction - from_left - from_right, from_right, source, alpha, rho, u0
        )

    @eqx.filter_jit
    def _profiles(self, grid: _Grid, points: Array, times: Array, us: Array) -> Array:
        """Linear between the centres and the faces, whose values follow from the continuity of the flux."""
        positions = _interleave(grid.faces, (grid.faces[:-1] + grid.faces[1:]) / 2)
        share = grid.resistance[:-1] / (grid.resistance[:-1] + grid.resistance[1:])

        def profile(t: Array, u: Array) -> Array:
            padded = jnp.concatenate([sample(self.left, t[None]), u, sample(self.right, t[None])])
            return jnp.interp(points, positions, _interleave(padded[:-1] + share * jnp.diff(padded), u))

        return jax.vmap(profile)(times, us)

    def semi_analytic(
        self, xs: ArrayLike, ts: ArrayLike, modes: int = 256, nodes: int = 129
    ) -> Float[Array, "times points"]:
        """The solution by Laplace inversion, at any times t ≥ 0.

        `modes` sine terms carry the curved part of an initial profile, and `nodes` quadrature points the past of a
        time-dependent boundary value. With constants, neither is used and nothing is truncated.
        """
        valid = self._is_valid_at(xs) & require_nonnegative("ts", ts).all()
        points, times = jnp.atleast_1d(inexact(xs), inexact(ts))
        if times.dtype != jnp.float64:
            message = f"in {times.dtype}, thin layers can lose every digit at late times; enable jax_enable_x64"
            warnings.warn(message, PrecisionWarning, stacklevel=2)
        return nan_unless(valid, with_arrays(self)._semi_analytic(points, times, modes, nodes))

    @eqx.filter_jit
    def _semi_analytic(self, points: Array, times: Array, modes: int, nodes: int) -> Array:
        edges = self._edges()
        owner = jnp.clip(jnp.searchsorted(edges, points) - 1, 0, len(self.layers) - 1)
        transform = LayerTransform(self._each, [layer.initial for layer in self.layers], edges, points, owner, modes)
        shift = transform.growth_rate()

        def at(t: Array) -> Array:
            left, right = (0.0 if callable(value) else value for value in (self.left, self.right))
            total = laplace.invert(lambda s: transform(s, left / s, right / s), t, shift)
            if callable(self.left):
                total += laplace.respond(lambda s: transform(s, 1, 0, driven=False), self.left, t, nodes, shift)
            if callable(self.right):
                total += laplace.respond(lambda s: transform(s, 0, 1, driven=False), self.right, t, nodes, shift)
            return total

        initial = jnp.stack([sample(layer.initial, points) for layer in self.layers])[owner, jnp.arange(len(points))]
        return laplace.over_times(at, times, initial)


def _forcing(t: Array, args: tuple[Layered, _Grid]) -> Array:
    slab, grid = args
    left, right = (sample(end, t[None])[0] for end in (slab.left, slab.right))
    return grid.source.at[0].add(grid.from_left[0] * left).at[-1].add(grid.from_right[-1] * right)


def _interleave(outer: Array, inner: Array) -> Array:
    return jnp.append(jnp.stack([outer[:-1], inner], axis=1).ravel(), outer[-1])
