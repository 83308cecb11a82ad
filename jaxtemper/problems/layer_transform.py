"""The Laplace transform of the layered problem.

In each layer it obeys  η X − D X″ = (s+ρ)^(α−1) X₀ + source/s,  with η = (s+ρ)^α − reaction. The paper expands X in
eigenfunctions, whose sums converge like 1/n at an interface. Here everything that causes that (the edge values, the
source and the straight-line part of X₀) is summed in closed form, as hyperbolic sines. Only the curved part of X₀
remains a series, with terms like 1/n⁵.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .profiles import sample, sine_coefficients


class LayerTransform:
    def __init__(
        self,
        each: Callable[[str], Float[Array, " layers"]],
        initials: Sequence[Any],
        edges: Float[Array, " layers+1"],
        points: Float[Array, " points"],
        owner: Int[Array, " points"],
        modes: int,
    ) -> None:
        """`each(name)` gives a property of every layer, and `owner` the layer that holds each point."""
        self.each, self.owner = each, owner
        self.depth = (points - edges[owner]) / each("width")[owner]
        self.n = jnp.arange(1, 1 + (modes if any(map(callable, initials)) else 1))
        parts = [_line_and_sines(initial, edges[i], edges[i + 1], len(self.n)) for i, initial in enumerate(initials)]
        self.line, self.sines = (jnp.stack(part) for part in zip(*parts, strict=True))

    def _coupling(self, eta: Complex[Array, " layers"]) -> tuple[Array, Array, Array]:
        """Each layer's width in decay lengths, and the flux at an edge for a unit value at that edge and the other."""
        width, diffusivity = self.each("width"), self.each("diffusivity")
        thickness = jnp.sqrt(eta / diffusivity) * width
        stiffness = diffusivity / width * thickness / -jnp.expm1(-2 * thickness)
        return thickness, stiffness * (1 + jnp.exp(-2 * thickness)), stiffness * 2 * jnp.exp(-thickness)

    def growth_rate(self) -> Float[Array, ""]:
        """The rightmost pole, or 0 if the solution does not grow. The contour must pass to its right, and no further
        than it has to, because rounding errors grow at the contour's rate."""
        alpha, rho, reaction = (lax.stop_gradient(self.each(name)) for name in ("alpha", "rho", "reaction"))

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            # Beyond every pole the problem is positive definite: within each layer, and in each pivot between them.
            middle = (ends[0] + ends[1]) / 2
            eta = (middle + rho) ** alpha - reaction
            thickness, same, across = self._coupling(jnp.where(eta == 0, 1e-20, eta) + 0j)
            beyond, carried = (abs(thickness.imag) < jnp.pi).all(), jnp.zeros((), same.dtype)
            for i in range(1, len(eta)):
                pivot = (same[i - 1] + same[i] - carried).real
                beyond, carried = beyond & (pivot > 0), across[i] ** 2 / pivot
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        without_diffusion = jnp.maximum((jnp.maximum(reaction, 0) ** (1 / alpha) - rho).max(), 0)
        return lax.stop_gradient(lax.fori_loop(0, 80, halve, (0 * without_diffusion, without_diffusion))[1])

    def __call__(
        self, s: Complex[Array, ""], left: ArrayLike, right: ArrayLike, driven: bool = True
    ) -> Complex[Array, " points"]:
        """The transform at the points, given that of the end values. `driven=False` drops X₀ and the sources."""
        width, diffusivity, shifted = self.each("width"), self.each("diffusivity"), s + self.each("rho")
        power = shifted ** self.each("alpha")
        eta = power - self.each("reaction")
        wavenumbers = jnp.pi * self.n[None] / width[:, None]

        # A particular solution in each layer: a line through `ends`, plus sines.
        memory = driven * (power / shifted)[:, None]
        ends = (memory * self.line + driven * self.each("source")[:, None] / s) / eta[:, None]
        sines = memory * self.sines / (eta[:, None] + diffusivity[:, None] * wavenumbers**2)
        tilt = (ends[:, 1] - ends[:, 0]) / width
        flux_in = diffusivity * (tilt + (sines * wavenumbers).sum(1))
        flux_out = diffusivity * (tilt + (sines * wavenumbers * (1 - 2 * (self.n[None] % 2))).sum(1))

        # Hyperbolic sines bring it to the edge values, which follow from the continuity of the flux.
        thickness, same, across = self._coupling(eta)
        load_in = same * ends[:, 0] - across * ends[:, 1] + flux_in
        load_out = same * ends[:, 1] - across * ends[:, 0] - flux_out
        load = (load_out + jnp.zeros_like(load_out).at[0].set(across[0] * left))[:-1]
        load += (load_in + jnp.zeros_like(load_in).at[-1].set(across[-1] * right))[1:]
        values = jnp.concatenate(
            [jnp.full(1, left, s.dtype), _interfaces(same, across, load), jnp.full(1, right, s.dtype)]
        )

        i, y = self.owner, self.depth
        particular = (
            (1 - y) * ends[i, 0] + y * ends[i, 1] + (sines[i] * jnp.sin(jnp.pi * y[:, None] * self.n[None])).sum(1)
        )
        from_left = (values[i] - ends[i, 0]) * _sinh_ratio(thickness[i], 1 - y)
        return particular + from_left + (values[i + 1] - ends[i, 1]) * _sinh_ratio(thickness[i], y)


def _interfaces(same: Array, across: Array, load: Array) -> Complex[Array, " layers-1"]:
    if len(load) == 0:
        return load
    matrix = jnp.diag(same[:-1] + same[1:]) - jnp.diag(across[1:-1], 1) - jnp.diag(across[1:-1], -1)
    return jnp.linalg.solve(matrix, load)


def _sinh_ratio(x: Array, fraction: Array) -> Array:
    """sinh(fraction · x) / sinh(x), without overflow."""
    return jnp.exp((fraction - 1) * x) * jnp.expm1(-2 * fraction * x) / jnp.expm1(-2 * x)


def _line_and_sines(initial: Any, start: Array, end: Array, modes: int) -> tuple[Array, Array]:
    """A profile's values at a layer's two edges, and the sine series of what that line leaves."""
    line = sample(initial, jnp.stack([start, end]))

    def curved(ys: Array) -> Array:
        return sample(initial, start + ys * (end - start)) - (1 - ys) * line[0] - ys * line[1]

    return line, sine_coefficients(curved, modes)
