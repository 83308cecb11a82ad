"""Tempered diffusion on an interval (section 4 of Feng, Liu, Anh and Qin, 2021)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from .. import integrate, laplace
from ..adaptive import Adaptive
from ..checks import (
    inexact,
    known_leaves,
    nan_unless,
    require_nonnegative,
    require_order,
    require_positive,
    with_arrays,
)
from ..special import mittag_leffler
from ..terms import Tridiagonal
from .profiles import sample, sine_coefficients


class Diffusion(eqx.Module):
    """D u = diffusivity · u_xx + source(x, t)  on [0, length], with u = 0 at both ends and u(x, 0) = initial(x).

    For 1 < α ≤ 2 it is the diffusion-wave equation, with u_t(x, 0) = slope(x), and `solve` needs `Adaptive`.
    `initial`, `source` and `slope` are constants or functions of scalars.
    """

    alpha: Any
    rho: Any
    diffusivity: Any
    length: Any
    initial: Any
    source: Any = None
    slope: Any = 0.0

    def __check_init__(self) -> None:
        self._is_valid()

    def _is_valid(self) -> Any:
        sizes = require_positive("diffusivity", self.diffusivity) & require_positive("length", self.length)
        return require_order(self.alpha, 2) & require_nonnegative("rho", self.rho) & sizes

    def _may_be_a_wave(self) -> bool:
        known = known_leaves(self.alpha)
        return known is None or bool(known.max() > 1)

    def grid(self, cells: int) -> Float[Array, " cells+1"]:
        """The positions at which `solve` gives u."""
        return jnp.linspace(0, self.length, cells + 1)

    def solve(self, ts: ArrayLike, cells: int, **options: Any) -> integrate.Solution:
        """Central differences; `.us` has a column for each of `grid(cells)`. `options` go to `jaxtemper.solve`."""
        if cells < 2:
            raise ValueError(f"cells must be at least 2; got {cells}")
        inner = self.grid(cells)[1:-1]
        coupling = self.diffusivity * (cells / self.length) ** 2
        term = Tridiagonal(coupling, -2 * coupling, coupling, forcing=0.0 if self.source is None else _source)
        u0 = sample(self.initial, inner)
        if isinstance(options.get("method"), Adaptive) and self._may_be_a_wave():
            options["slope"] = sample(self.slope, inner)
        solution = integrate.solve(term, u0, ts, alpha=self.alpha, rho=self.rho, args=(self.source, inner), **options)
        return eqx.tree_at(lambda s: s.us, solution, jnp.pad(solution.us, ((0, 0), (1, 1))))

    def series(self, xs: ArrayLike, ts: ArrayLike, modes: int = 64, nodes: int = 129) -> Float[Array, "times points"]:
        """The sine series (4.10), cut at `modes` terms. The source's time integral uses `nodes` points."""
        valid = require_nonnegative("ts", ts).all() & self._is_valid()
        points, times = jnp.atleast_1d(inexact(xs), inexact(ts))
        return nan_unless(valid, with_arrays(self)._series(points, times, modes, nodes, self._may_be_a_wave()))

    @eqx.filter_jit
    def _series(self, points: Array, times: Array, modes: int, nodes: int, may_be_a_wave: bool) -> Array:
        wavenumbers = jnp.pi * jnp.arange(1, modes + 1) / self.length
        rates = self.diffusivity * wavenumbers**2
        basis = jnp.sin(points[:, None] * wavenumbers[None])

        def coefficients(profile: Any, *args: Array) -> Array:
            return sine_coefficients(lambda ys: sample(profile, ys * self.length, *args), modes)

        def transfer(s: Array) -> Array:
            return 1 / ((s + self.rho) ** self.alpha + rates)

        def fading(t: Array, beta: Any) -> Array:
            return jnp.exp(-self.rho * t) * t ** (beta - 1) * mittag_leffler(-rates * t**self.alpha, self.alpha, beta)

        def source(t: Array) -> Array:
            return coefficients(self.source, t)

        def at(t: Array) -> Array:
            initial = coefficients(self.initial)
            forced = 0 if self.source is None else laplace.respond(transfer, source, t, nodes)
            if may_be_a_wave:
                wave = (coefficients(self.slope) + self.rho * initial) * fading(t, 2.0)
                # A wave's transform has poles off the real axis, which that inversion would miss.
                if self.source is not None:
                    wave += laplace.convolve(lambda lag: fading(lag, self.alpha), source, t, nodes)
                forced = jnp.where(self.alpha > 1, wave, forced)
            amplitudes = initial * fading(t, 1.0) + forced
            return jnp.matmul(basis, amplitudes, precision="highest")

        return laplace.over_times(at, times, sample(self.initial, points))

    def mean_squared_displacement(self, ts: ArrayLike) -> Float[Array, "..."]:
        """2 D t^α e^(−ρt) / Γ(1 + α): the second moment of a point release in an unbounded medium."""
        valid = require_nonnegative("ts", ts) & self._is_valid()
        times = inexact(ts)
        exponent = self.alpha * jnp.log(jnp.where(times == 0, 1, times)) - self.rho * times - gammaln(1.0 + self.alpha)
        return nan_unless(valid, jnp.where(times == 0, 0, 2 * self.diffusivity * jnp.exp(exponent)))


def _source(t: Array, args: tuple[Any, Array]) -> Array:
    source, xs = args
    return sample(source, xs, t)
