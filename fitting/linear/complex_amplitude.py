"""S = A0 e^(iφ) e^(2πi f t) · curve: the linear part of a fit that uses the phase.

For a curve c and data s, the squared error at the best complex amplitude is  Σw|s|² − |m(f)|² / Σw|c|²,  where

    m(f) = Σ w c̄ s e^(−2πi f t).

So the best frequency is the peak of the periodogram |m|² (Rife and Boorstyn, 1974). That has many peaks. The highest
is found on a grid by one matrix product, and is then refined by Newton's method. Since this is done for every curve
that the optimiser tries, the search over f is global, and needs no unwrapping.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtemper.arithmetic import Split, angle, cos_sin

from ..common.arrays import Curves, Jacobian, Lanes, clamp, from_parts, namespace, real_rows, with_precision
from ..common.parameter import Parameter
from ..dictionary import Dictionary, Scores, products
from ..likelihoods import WeightedSignal
from ..runtime.fusion import fusion_barrier, stacked, total, total_of_product
from .amplitude_and_offset import AmplitudeAndOffset
from .base import Coefficients, Evaluation, LinearLimits, LinearPart, Scale, draw_between

_TURN, _TINY = 2 * math.pi, 1e-30
# Points of the grid for each 1/(the train's span). With two, Newton's method always starts within the peak.
_OVERSAMPLING = 2
# Only so many samples of a long train are used for the grid.
_MOST_SAMPLES, _MOST_FREQUENCIES = 256, 4096
# Echo times are often rounded, so in spacings they may be this far from even.
_EVENNESS = 0.02


def bandwidth(times: Any) -> float:
    """The width of the band of frequencies that these times can tell apart: 1 over their closest spacing."""
    gaps = np.diff(np.unique(times))
    return float(1 / max(gaps.min(), np.median(gaps) / 4)) if len(gaps) else 0.0


def period(times: np.ndarray) -> float:
    """The frequency that these times cannot tell from 0, if they lie on an even grid. Otherwise it is 0."""
    elapsed = np.unique(times) - times.min()
    steps = np.round(elapsed * bandwidth(times))
    frequency = steps[-1] / (elapsed[-1] or 1)
    return frequency if abs(elapsed * frequency - steps).max() < _EVENNESS else 0.0


class ComplexAmplitude(LinearPart):
    """`at` fills in the fields.

    Attributes:
        times: In seconds.
        grid: The frequencies that are tried first, in Hz.
        transform: The real matrix that gives m's real and imaginary parts on the grid.
        period: That of the frequency, if it may wrap round. Otherwise it is 0.
    """

    declared: ClassVar[Mapping[str, Parameter]] = {
        "A0": AmplitudeAndOffset.declared["A0"],
        "frequency": Parameter(-math.inf, math.inf, "Hz", symbol="f"),
        "phase": Parameter(-math.pi, math.pi, "rad", symbol="φ"),
    }

    times: Float[Any, "samples 1"] = None
    grid: Float[Any, "frequencies 1"] = None
    transform: Float[Any, "2*frequencies 2*samples"] = None
    period: Float[Any, ""] = None

    def at(self, echo_times: Any, limits: Mapping[str, tuple[Any, Any]] | None = None) -> Self:
        if limits is None:
            return type(self)(echo_times.reshape(-1, 1))
        (low, high), first = map(float, limits["frequency"]), echo_times[:_MOST_SAMPLES]
        # Two for each sample is enough for even trains, so that those of one length share their programs.
        count = _OVERSAMPLING * len(first)
        count *= max(1, math.ceil((high - low) * np.ptp(first) / len(first)))
        grid = low + (high - low) * (np.arange(min(count, _MOST_FREQUENCIES))[:, None] + 0.5) / min(
            count, _MOST_FREQUENCIES
        )
        cos, sin = np.cos(_TURN * grid * first), np.sin(_TURN * grid * first)
        alias = period(echo_times)
        wraps = abs(high - low - alias) < 2 * _EVENNESS * alias
        return type(self)(echo_times[:, None], grid, np.block([[cos, sin], [-sin, cos]]), np.float64(alias * wraps))

    def default_limits(self, scale: Scale, faintest: float, echo_times: np.ndarray) -> LinearLimits:
        half = np.float64(period(echo_times) or bandwidth(echo_times)) / 2
        amplitudes = 0 * scale.peak, self.declared["A0"].high * scale.peak / faintest
        return {"A0": amplitudes, "frequency": (-half, half), "phase": (np.float64(-math.pi), np.float64(math.pi))}

    def unwrapped(self, draws: dict[str, Float[np.ndarray, "draws voxels"]]) -> dict[str, np.ndarray]:
        if not self.period:
            return {"phase": draws["phase"] - _whole_turns(draws["phase"], -math.pi, _TURN)}
        shifts = _whole_turns(draws["frequency"], self._grid_ends()[0], self.period)
        # Two aliases agree at the echoes, and so not at t = 0.
        phases = draws["phase"] + _TURN * shifts * float(self.times[0, 0])
        return {"frequency": draws["frequency"] - shifts, "phase": phases - _whole_turns(phases, -math.pi, _TURN)}

    def signal(self, coefficients: Coefficients, curve: Curves) -> Curves:
        return _joined(self._carrier(coefficients) * _split(curve) * coefficients["A0"][None])

    def jacobian(
        self, coefficients: Coefficients, curve: Curves, curve_jacobian: Jacobian
    ) -> tuple[Jacobian, dict[str, Curves | float]]:
        carrier, amplitude = _joined(self._carrier(coefficients)), coefficients["A0"][None]
        by_phase = 1j * amplitude * carrier * curve
        by_coefficient = {"A0": carrier * curve, "frequency": _TURN * self.times * by_phase, "phase": by_phase}
        return [amplitude * carrier * column for column in curve_jacobian], by_coefficient

    def solve(self, curve: Curves, data: WeightedSignal, limits: LinearLimits) -> Coefficients:
        weighted = _split(curve) * data.root_weights
        terms = weighted.conj() * _split(data.values)
        frequency = self._best_frequency(terms, limits)
        overlap = _total(terms * _turn(-_TURN * self.times * frequency[None]))
        amplitude = overlap.abs2() ** 0.5 / total(weighted.abs2()).clip(_TINY)
        return {"A0": clamp(amplitude, *limits["A0"]), "frequency": frequency, "phase": _angle(overlap)}

    def project(self, curve: Curves, jacobian: Jacobian, data: WeightedSignal, limits: LinearLimits) -> Evaluation:
        """The data are turned back by the best f and φ. The gradient is then A0 Re(Jᴴr), for the residual r and the
        curve's Jacobian J. The curvature is A0² Re(JᴴJ), less what A0, φ and f would absorb (Kaufman, 1975): those act
        along c, ic and i(t − t̄)c, which are orthogonal."""
        weighted, values = fusion_barrier((_split(curve) * data.root_weights, _split(data.values)))
        frequency = self._best_frequency(weighted.conj() * values, limits)
        turned = fusion_barrier(values * _turn(-_TURN * self.times * frequency[None]))
        overlap, power = _total(weighted.conj() * turned), weighted.abs2()
        # A curve that has underflowed must still turn the data by a unit phasor, or it would leave no residual.
        overlap = Split(overlap.re + _TINY**0.5, overlap.im)
        size, norm = jnp.sqrt(overlap.abs2()), total(power).clip(_TINY)
        amplitude, back = fusion_barrier((clamp(size / norm, *limits["A0"]), overlap.conj() * (1 / size)))
        residual = weighted * amplitude[None] - turned * back[None]

        centred = self.times - fusion_barrier(total(self.times * power) / norm)[None]
        is_free = {
            name: (x > limits[name][0]) & (x < limits[name][1])
            for name, x in (("A0", amplitude), ("frequency", frequency))
        }
        absorbers = [(weighted, is_free["A0"] / norm)]
        if jnp.iscomplexobj(curve):
            per_frequency = is_free["frequency"] / total(centred**2 * power).clip(_TINY)
            absorbers += [(weighted.times_i(), 1 / norm), (weighted.times_i() * centred, per_frequency)]

        def rows(column: Split) -> Curves:
            """A real curve's Jacobian has no imaginary part."""
            return jnp.concatenate([column.re, column.im]) if jnp.iscomplexobj(curve) else column.re

        count = len(jacobian)
        columns = [*(_split(column) * data.root_weights for column in jacobian), residual, *(a for a, _ in absorbers)]
        stack = stacked(list(map(rows, columns)))
        sums = fusion_barrier(total_of_product(stack[:count, None], stack[None]))
        curvature = sums[:, :count]
        for place, (_, per_norm) in enumerate(absorbers, count + 1):
            curvature -= per_norm[None, None] * sums[:, None, place] * sums[None, :, place]
        gradient, curvature = amplitude[None] * sums[:, count], amplitude[None, None] ** 2 * curvature
        return Evaluation(0.5 * total(residual.abs2()), *fusion_barrier((gradient, curvature)))

    def standard_form(self, curves: Curves, root_weights: Curves) -> Coefficients:
        """They take each curve's best straight line out of its phase. A signal and the curve that fits it then agree
        but for a real amplitude."""
        if not np.iscomplexobj(curves) and curves.min() >= 0:
            return super().standard_form(curves, root_weights)
        # A dictionary is kept in float32, in which NumPy's sines take a tenth of the time.
        rough, curves, root_weights = with_precision((self, curves, root_weights), np.float32)
        limits = {"A0": (0, np.inf), "frequency": rough._grid_ends()}
        line = rough.solve(abs(curves), WeightedSignal(root_weights * curves, root_weights), limits)
        return {
            "A0": np.ones(curves.shape[1], curves.real.dtype),
            "frequency": -line["frequency"],
            "phase": -line["phase"],
        }

    def dictionary_rows(self, signals: Curves, root_weights: Curves) -> Curves:
        standard = self.standard_form(np.nan_to_num(signals), root_weights)
        return real_rows(self.signal(standard, signals))

    def match(self, dictionary: Dictionary, data: WeightedSignal, limits: LinearLimits, has_gaps: bool) -> Scores:
        norms = dictionary.squared_norms
        if has_gaps:
            norms = products(jnp.sign(data.root_weights), dictionary.curves**2) + 1e-6 * norms
        overlaps = products(data.values, dictionary.curves)
        amplitudes = clamp(overlaps / norms, *(end[:, None] for end in limits["A0"]))
        decrease = 0.0 if has_gaps else dictionary.tangent_decrease(data.values, amplitudes)
        return total(data.values**2)[:, None] - amplitudes * (2 * overlaps - amplitudes * norms) - decrease

    def draw(
        self, curve: Curves, data: WeightedSignal, limits: LinearLimits, precision: Lanes, uniforms: Array
    ) -> tuple[Coefficients, Lanes]:
        """About the periodogram's peak, A0, f and the phase at the signal's mean time t̄ are nearly independent."""
        weighted = fusion_barrier(_split(curve) * data.root_weights)
        terms, power = weighted.conj() * _split(data.values), weighted.abs2()
        peak = self._best_frequency(terms, limits)
        overlap, norm = _total(terms * _turn(-_TURN * self.times * peak[None])), total(power).clip(_TINY)
        mean_time = fusion_barrier(total(self.times * power) / norm)
        spread = total((self.times - mean_time[None]) ** 2 * power) / norm

        unbounded, curvature = jnp.sqrt(overlap.abs2()) / norm, precision * norm
        centre, flat = clamp(unbounded, *limits["A0"]), jnp.zeros_like(norm)
        amplitude, density = draw_between(
            centre, curvature, curvature * (unbounded - centre), limits["A0"], uniforms[0]
        )
        curvature *= amplitude * unbounded
        # A frequency that wraps round may leave the band here. The summaries bring it back.
        (low, high), half = limits["frequency"], self.period / 2
        band = jnp.where(half > 0, peak - half, low), jnp.where(half > 0, peak + half, high)
        frequency, frequency_density = draw_between(peak, curvature * _TURN**2 * spread, flat, band, uniforms[1])
        turn, phase_density = draw_between(flat, curvature, flat, (flat - math.pi, flat + math.pi), uniforms[2])
        phase = _angle(overlap) + turn - _TURN * (frequency - peak) * mean_time
        drawn = {"A0": amplitude, "frequency": frequency, "phase": phase}
        return fusion_barrier(drawn), -jnp.log(density * frequency_density * phase_density)

    def _carrier(self, coefficients: Coefficients) -> Split:
        frequency = coefficients["frequency"][None]
        times = self.times.reshape(-1, *[1] * (frequency.ndim - 1))
        if isinstance(frequency, np.ndarray) and frequency.dtype == np.float32:
            times = times.astype(np.float32)
        return _turn(coefficients["phase"][None] + _TURN * times * frequency)

    def _grid_ends(self) -> tuple[Any, Any]:
        half_step = (self.grid[1, 0] - self.grid[0, 0]) / 2
        return self.grid[0, 0] - half_step, self.grid[-1, 0] + half_step

    def _best_frequency(self, terms: Split, limits: LinearLimits) -> Lanes:
        """For `terms` = w c̄ s."""
        if isinstance(terms.re, np.ndarray) and terms.re.dtype == np.float64:
            # NumPy's sines are ten times as fast in float32, and one step then gives the remaining digits.
            rough, rough_terms, rough_limits = with_precision((self, terms, limits), np.float32)
            return self._newton_step(terms, rough._best_frequency(rough_terms, rough_limits).astype(float), limits)

        xp, terms, length = namespace(terms.re), fusion_barrier(terms), self.transform.shape[1] // 2
        stack = xp.concatenate([terms.re[:length], terms.im[:length]])
        spectrum = _product(self.transform, stack)
        power = fusion_barrier(spectrum[: len(self.grid)] ** 2 + spectrum[len(self.grid) :] ** 2)
        frequency = xp.where(power >= power.max(0)[None], self.grid, self.grid[0, 0]).max(0)

        # The peak narrows as more of a long train is taken in.
        lengths = [*(length * 4**n for n in range(math.ceil(math.log(len(self.times) / length, 4))))]
        for length in lengths + [len(self.times)] * (2 if terms.re.dtype == np.float32 else 3):
            frequency = self._newton_step(terms[:length], frequency, limits)
        return frequency

    def _newton_step(self, terms: Split, frequency: Lanes, limits: LinearLimits) -> Lanes:
        """On log|m|, which is closer to a parabola than |m|² is."""
        xp, (low, high), times = namespace(terms.re), limits["frequency"], self.times[: len(terms.re)]
        turned = fusion_barrier(terms * _turn(-_TURN * times * frequency[None]))
        powers = xp.concatenate([times.T**n for n in range(3)])
        moments = Split(_product(powers, turned.re), _product(powers, turned.im))
        m, first, second = (moments[n] for n in range(3))
        inverse = m.conj() * (1 / (m.abs2() + _TINY))
        first, second = first * inverse, second * inverse
        step, most = first.im / (_TURN * (second - first * first).re.clip(_TINY)), self.grid[1, 0] - self.grid[0, 0]
        frequency = frequency + clamp(step, -most, most)
        frequency = frequency - self.period * xp.floor((frequency - low) / (self.period + (self.period == 0)))
        return fusion_barrier(clamp(frequency, low, high))


def _whole_turns(draws: Float[np.ndarray, "draws voxels"], start: float, period: float) -> np.ndarray:
    """What takes each draw to within half a period of their circular mean, and their median into the first period."""
    period = float(period)
    some = _TURN / period * draws[:: max(1, len(draws) // 16)]
    mean = period / _TURN * np.arctan2(np.sin(some).sum(0), np.cos(some).sum(0))
    shifts = period * np.rint((draws - mean) / period)
    return shifts + period * np.floor((np.median(draws - shifts, axis=0) - float(start)) / period)


def _product(matrix: Any, curves: Curves) -> Curves:
    """A GPU's default precision would be too coarse."""
    return matrix @ curves if isinstance(curves, np.ndarray) else jnp.matmul(matrix, curves, precision="highest")


def _split(curves: Curves) -> Split:
    return Split(curves.real, curves.imag)


def _joined(curves: Split) -> Curves:
    return from_parts(curves.re, curves.im)


def _total(curves: Split) -> Split:
    return Split(total(curves.re), total(curves.im))


def _turn(angles: Curves) -> Split:
    """e^(i · angles)"""
    return Split(np.cos(angles), np.sin(angles)) if isinstance(angles, np.ndarray) else Split(*cos_sin(angles))


def _angle(value: Split) -> Lanes:
    return np.arctan2(value.im, value.re) if isinstance(value.re, np.ndarray) else angle(value.re, value.im)
