"""E_α(−k t^α) and its derivatives for many voxels at once, by Laplace inversion on a shared contour.

The transform is R/s, with R = s^α / (s^α + k). One hyperbola (Weideman and Trefethen, 2007) serves a whole band of
echoes, so the factors e^(st) form a constant matrix and a batch of voxels is one matrix product. Both derivatives
come from T = R(1 − R):  ∂R/∂log k = −T  and  ∂R/∂α = T log s. `jaxtemper.mittag_leffler` is the plain counterpart.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtemper.arithmetic import Split, cos_sin, select

from ..common.arrays import Curves, Lanes, Tree, namespace
from ..runtime.fusion import fusion_barrier
from ..runtime.module import Module
from .base import Kernel, Recovery, Relaxation, Solver

_WIDEST_BAND = 64.0
# A band has as many nodes as the next of these ratios of times needs, so that similar trains share programs.
_RATIOS = (4.001, 33.0, _WIDEST_BAND)


class _Band(Module):
    """The midpoint rule on s = μ(1 + sin(iu − tilt)). Only the nodes above the axis are stored."""

    times: Float[Any, "echoes 1"]
    log_nodes: Split
    weights: Float[Any, "echoes 2*pairs"]
    slope_weights: Float[Any, "2*echoes 2*pairs"]
    mu: Float[Any, ""]
    tilt: Float[Any, ""]
    spacing: Float[Any, ""]

    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        ratio, slope = _ratio_and_slope(*self._powers(alpha), k[None])
        return self._integrate(*(2 * jnp.concatenate([x.re, -x.im]) for x in (ratio, slope)))

    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        k, log_k, nudge = self._clear_of_nodes(k[None], alpha[None])
        modulus, turn = self._powers(alpha)
        ratios, slopes = zip(*(_ratio_and_slope(modulus, side, k) for side in (turn, turn.conj())), strict=True)
        ratio, slope = _fold(*ratios), _fold(*slopes)
        line = map(Split, self._integrate(ratio.re, slope.re), self._integrate(ratio.im, slope.im))
        value, by_log_k, by_alpha = map(Split.__add__, line, self._pole(log_k, alpha[None]))
        by_log_k = fusion_barrier(by_log_k)
        return Relaxation(fusion_barrier(value - nudge * by_log_k), by_log_k, by_alpha)

    def recovery(self, k: Lanes, alpha: Lanes, rho: Lanes, start: Lanes) -> Recovery:
        """With p = s + ρ in the place of s in R, the transform is (1 + (start · s/p − 1) R)/s."""
        alpha, nodes = alpha[None], fusion_barrier(self.log_nodes.exp())
        shifted = nodes + rho[None]
        log_p, inverse = fusion_barrier((shifted.log(), Split(1, 0) / shifted))
        turn = Split(*cos_sin(alpha * log_p.im))
        ratio, slope = fusion_barrier(_ratio_and_slope(jnp.exp(alpha * log_p.re), turn, k[None]))
        by_start, factor = nodes * inverse * ratio, nodes * inverse * start[None] - 1
        by_log_power = factor * slope
        by_rho = (by_log_power * alpha - by_start * start[None]) * inverse
        value, *slopes = (
            jnp.matmul(self.weights, 2 * jnp.concatenate([part.re, -part.im]), precision="highest")
            for part in (factor * ratio, -by_log_power, by_log_power * log_p, by_rho, by_start)
        )
        return Recovery(1 + value, *slopes)

    def _powers(self, alpha: Lanes) -> tuple[Array, Split]:
        """s^α at the nodes, as a modulus and a turn. XLA would form their product in place, and not vectorise that."""
        exponent = self.log_nodes * alpha[None]
        return jnp.exp(exponent.re), Split(*cos_sin(exponent.im))

    def _integrate(self, ratio: Array, slope: Array) -> Relaxation:
        def times(matrix: Array, values: Array) -> Curves:
            return jnp.matmul(matrix, values, precision="highest")

        slopes = times(self.slope_weights, slope)
        return Relaxation(times(self.weights, ratio), *jnp.split(slopes, 2))

    def _clear_of_nodes(self, k: Split, alpha: Array) -> tuple[Split, Split, Array]:
        """A pole on a node would be ∞ − ∞. Such a k is nudged, and the value is corrected to first order."""
        log_k = fusion_barrier(k.log())
        clearance = 4 * float(jnp.finfo(alpha.dtype).eps) ** (1 / 3)
        distance = (_log_pole(log_k, alpha) - self.log_nodes).abs2().min(0, keepdims=True)
        nudge = fusion_barrier(jnp.where(distance < clearance**2, 2 * clearance * alpha, 0))
        return fusion_barrier(k * jnp.exp(nudge)), log_k + nudge, nudge

    def _pole(self, log_k: Split, alpha: Array) -> Relaxation:
        """The residue e^(pt)/α, times the share of it that the midpoint rule misses.

        That share is exactly a logistic function of the pole's position across the contour.
        """
        log_p = _log_pole(log_k, alpha)
        exists = log_p.im < math.pi
        log_p = fusion_barrier(Split(jnp.clip(log_p.re, -15, 15), jnp.minimum(log_p.im, math.pi)))
        p = fusion_barrier(log_p.exp())
        sine = p * (1 / self.mu) - 1
        cosine = fusion_barrier((p * (1 / self.mu) * (1 - sine)).sqrt())
        across = -(cosine + sine.times_i()).log().times_i() + self.tilt
        rate = 2 * math.pi / self.spacing
        share = Split(1, 0) / (1 + (-rate * across).exp())
        amplitude = select(exists, share * (1 / alpha), Split(0, 0))
        by_log_p = select(exists, (1 - share) * p / cosine * (rate / self.mu), Split(0, 0))

        amplitude, by_log_p = fusion_barrier((amplitude, by_log_p))
        value = (p * self.times).exp() * amplitude
        by_log_k = value * (p * self.times + by_log_p) * (1 / alpha)
        return Relaxation(value, by_log_k, -(by_log_k * log_p) - value * (1 / alpha))


def _log_pole(log_k: Split, alpha: Array) -> Split:
    """Where s^α = −k: above the axis, because k is below it."""
    return Split(log_k.re, math.pi + log_k.im) * (1 / alpha)


def _ratio_and_slope(modulus: Array, turn: Split, k: Split | Array) -> tuple[Split, Split]:
    denominator = turn.conj() * k + modulus
    ratio = denominator.conj() * (modulus / denominator.abs2())
    return ratio, ratio * (1 - ratio)


def _fold(upper: Split, lower: Split) -> Split:
    """Rows such that  w·upper + conj(w)·lower  becomes a product with the real matrix [Re w, Im w]."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), upper + lower, (upper - lower).times_i())


class Contour(Solver):
    """Accurate to about 1e-9, or 1e-4 in its rough form, at any frequency."""

    rough_suffices_above: ClassVar[float] = 2e-3
    rough_tolerance: ClassVar[float] = 1e-3

    bands: tuple[_Band, ...]
    zeros: int = eqx.field(static=True)  # how many of the times are 0

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "Contour":
        return cls._build(tuple(times), cls.rough_tolerance, np.float32)

    @classmethod
    def final(cls, times: np.ndarray, fastest: float = 0.0) -> "Contour":
        return cls._build(tuple(times), 1e-9, np.float64)

    @classmethod
    @functools.lru_cache(maxsize=16)  # every chunk, and every slice of a report, asks for the same few
    def _build(cls, echo_times: tuple[float, ...], tol: float, dtype: type) -> "Contour":
        times = np.array(echo_times)
        bands = [_band(part, tol) for part in _split(times[times > 0])]
        return jax.tree.map(lambda x: np.asarray(x, dtype), cls(times[:, None], tuple(bands), int((times == 0).sum())))

    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        one = jnp.ones_like(k[None])
        return self._join(lambda band: band.decay(k, alpha), Relaxation(one, 0 * one, 0 * one))

    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        one = Split(jnp.ones_like(alpha[None]), jnp.zeros_like(alpha[None]))
        return self._join(lambda band: band.precession(k, alpha), Relaxation(one, 0 * one, 0 * one))

    def recovery(self, k: Lanes, alpha: Lanes, rho: Lanes, start: Lanes) -> Recovery:
        zero = jnp.zeros_like(k[None])
        at_zero = Recovery(start[None], zero, zero, zero, 1 + zero)
        return self._join(lambda band: band.recovery(k, alpha, rho, start), at_zero)

    def _join(self, evaluate: Callable[[_Band], Tree], at_zero: Tree) -> Tree:
        parts = [at_zero] * self.zeros + [evaluate(band) for band in self.bands]
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


class FineContour(Contour):
    """For a curve that is a small difference of two large terms, as a slow recovery is."""

    rough_suffices_above: ClassVar[float] = math.inf
    rough_tolerance: ClassVar[float] = 1e-5


def _split(times: np.ndarray) -> list[np.ndarray]:
    count = max(1, math.ceil(math.log(times[-1] / times[0], _WIDEST_BAND)))
    edges = np.geomspace(times[0], times[-1], count + 1)[1:-1]
    return [part for part in np.split(times, np.searchsorted(times, edges)) if len(part)]


@functools.lru_cache(maxsize=256)
def _hyperbola(ratio: float) -> tuple[float, float, float]:
    """The tilt and reach that balance the rule's three errors over times that span `ratio`, and the logarithm of the
    factor by which each pair of nodes then cuts the error."""
    tilts = np.linspace(np.pi / 4 + 0.01, np.pi / 2 - 0.01, 200)
    reaches = np.arccosh(((np.pi - 2 * tilts) * ratio + 4 * tilts - np.pi) / ((4 * tilts - np.pi) * np.sin(tilts)))
    gains = (np.pi**2 - 2 * np.pi * tilts) / reaches
    return tilts[gains.argmax()], reaches[gains.argmax()], gains.max()


def hyperbola_rule(times: np.ndarray, ratio: float, pairs: int) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """For times that span `ratio`: the nodes s above the axis, the weights of s·F(s) there for each time, and the
    hyperbola's μ, tilt and spacing."""
    tilt, reach, _ = _hyperbola(ratio)
    spacing = reach / pairs
    mu = (4 * np.pi * tilt - np.pi**2) / (spacing * times[-1])
    w = 1j * spacing * (np.arange(pairs) + 0.5) - tilt
    nodes = mu * (1 + np.sin(w))
    weights = np.exp(times[:, None] * nodes) * (spacing * mu * np.cos(w) / (2 * np.pi * nodes))
    return nodes, weights, (mu, tilt, spacing)


def inverted_recovery(k: Any, alpha: Any, rho: Any, start: Any, times: Any, pairs: int = 14) -> Any:
    """The plain form of `recovery`, good to about 1e-12. Each time has a hyperbola of its own, so that it is
    differentiable in the times too. NumPy or JAX."""
    nodes, (weights,), _ = hyperbola_rule(np.ones(1), 1.0, pairs)
    xp = namespace(times)
    k, alpha, rho, start, times = (x[..., None] for x in xp.broadcast_arrays(k, alpha, rho, start, times))
    nodes, weights = (np.expand_dims(row, tuple(range(k.ndim - 1))) for row in (nodes, weights))
    s = nodes / xp.where(times == 0, 1, times)
    power = xp.exp(alpha * xp.log(s + rho))
    value = 1 + 2 * (weights * (start * s / (s + rho) - 1) * power / (power + k)).real.sum(-1)
    return xp.where(times[..., 0] == 0, start[..., 0], value)


def _band(times: np.ndarray, tol: float) -> _Band:
    ratio = max(times[-1] / times[0], 4.0)
    *_, gain = _hyperbola(next((usual for usual in _RATIOS if usual >= ratio), ratio))
    nodes, weights, (mu, tilt, spacing) = hyperbola_rule(times, ratio, math.ceil(-math.log(tol) / gain))
    logs = np.log(nodes)
    plain, with_log = (np.hstack([m.real, m.imag]) for m in (weights, weights * logs))
    log_nodes = Split(logs.real[:, None], logs.imag[:, None])
    return _Band(times[:, None], log_nodes, plain, np.vstack([-plain, with_log]), mu, tilt, spacing)


class RealContour(Kernel):
    """E_α(−x) for real x ≥ 0. It is accurate to about 1e-9, or 1e-4 in its rough form.

    This is the above at t = 1, with x for k:  E_α(−x) = Σ Re(w R),  where R = s^α / (s^α + x) at the nodes s.
    So s^α is needed once for each voxel, and each sample then costs one division for each node.
    With T = x s^α / (s^α + x)²,  ∂R/∂log x = −T  and  ∂R/∂α = T log s.
    """

    rough_suffices_above: ClassVar[float] = 2e-3

    log_nodes: Split
    weights: Split

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "RealContour":
        return cls._build(times, 5, np.float32)

    @classmethod
    def final(cls, times: np.ndarray, fastest: float = 0.0) -> "RealContour":
        return cls._build(times, 10, np.float64)

    @classmethod
    def _build(cls, positions: Float[np.ndarray, " samples"], pairs: int, dtype: type) -> "RealContour":
        nodes, (weights,), _ = hyperbola_rule(np.ones(1), 1.0, pairs)
        # Each node stands for its mirror image too, and the scaling makes E_α(0) exactly 1.
        columns = np.log(nodes)[:, None], (weights / weights.real.sum())[:, None]
        kernel = cls(positions[:, None], *(Split(column.real, column.imag) for column in columns))
        return jax.tree.map(lambda array: np.asarray(array, dtype), kernel)

    def mittag_leffler(self, x: Curves, alpha: Lanes) -> Relaxation:
        """The value, and its derivatives by log x and by α."""
        exponent = self.log_nodes * alpha[None]
        power = fusion_barrier(Split(*cos_sin(exponent.im))) * fusion_barrier(jnp.exp(exponent.re))
        weighted = self.weights * power
        power, weighted, with_log = fusion_barrier((power, weighted, weighted * self.log_nodes))

        value: Any = 0
        by_x: Any = 0
        by_alpha: Any = 0
        for node in range(len(power.re)):
            row = slice(node, node + 1)
            shifted = power[row] + x
            inverse = shifted.conj() * fusion_barrier(1 / shifted.abs2())
            square = inverse * inverse
            value += (weighted[row] * inverse).re
            by_x -= (weighted[row] * square).re
            by_alpha += (with_log[row] * square).re
        return Relaxation(*fusion_barrier((value, x * by_x, x * by_alpha)))
