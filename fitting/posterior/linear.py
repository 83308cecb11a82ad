"""Integrating A0 and C out of the likelihood. NumPy or JAX.

With the curve written as  mean + spread · direction,  the squared error is

    unexplained + (A0 · spread − overlap)² + samples · (A0 · mean + C − level)²,

a normal law in A0 and C that their bounds cut to a box. Its integral is approximated in closed form to choose among
curves. Then A0 and C are drawn, with a weight that makes up for the approximation.
"""

import math
from typing import Any, NamedTuple

from ..common.arrays import clamp
from ..linear import amplitude_and_offset
from ..linear.amplitude_and_offset import CurveMoments, DataMoments

# A logistic law of this scale is close to the standard normal one, and has heavier tails.
_LOGISTIC_SCALE = 0.58


class Signal(NamedTuple):
    """What the integral needs of a voxel whose peak is 1. `level` is its mean, and `variation` the sum of squares
    about that."""

    samples: Any
    level: Any
    variation: Any
    least_amplitude: Any
    most_amplitude: Any
    least_offset: Any
    most_offset: Any


class Shape(NamedTuple):
    """What it needs of a curve, over the samples that count. `overlap` is its direction's product with the signal."""

    mean: Any
    spread: Any
    overlap: Any


class Best(NamedTuple):
    amplitude: Any
    offset: Any
    squared_error: Any


def squared_error(shape: Shape, signal: Signal, amplitude: Any, offset: Any) -> Any:
    along, across = amplitude * shape.spread - shape.overlap, amplitude * shape.mean + offset - signal.level
    return signal.variation - shape.overlap**2 + along**2 + signal.samples * across**2


def best(shape: Shape, signal: Signal) -> Best:
    """The optimum within the bounds."""
    limits = {"A0": (signal.least_amplitude, signal.most_amplitude), "C": (signal.least_offset, signal.most_offset)}
    found = amplitude_and_offset.best_coefficients(*_moments(shape, signal), limits)
    return Best(found["A0"], found["C"], squared_error(shape, signal, found["A0"], found["C"]))


def _moments(shape: Shape, signal: Signal) -> tuple[CurveMoments, DataMoments]:
    curve = CurveMoments(shape.mean, shape.spread**2, shape.spread * shape.overlap)
    return curve, DataMoments(signal.samples, signal.level, signal.variation)


def rough_share(shape: Shape, signal: Signal, precision: Any) -> Any:
    """The part of `share_of_box` that differs most between curves: a faint one leaves A0 more room."""
    xp = precision.__array_namespace__()
    reach = (signal.most_amplitude - signal.least_amplitude) * xp.sqrt(precision / (2 * math.pi))
    return 1 / (1 + reach * shape.spread + reach * xp.sqrt(signal.samples) * abs(shape.mean))


def share_of_box(shape: Shape, signal: Signal, at: Best, precision: Any) -> Any:
    """Roughly the likelihood's mean over the box, over its value at the optimum. `precision` is 1/σ²."""
    amplitude_width = signal.most_amplitude - signal.least_amplitude
    offset_width = signal.most_offset - signal.least_offset
    narrowing: Any = 1.0
    for width, (curvature, slope) in zip(
        (amplitude_width, offset_width), _falls(shape, signal, at, precision), strict=True
    ):
        narrowing *= 1 + width**2 * (curvature / (2 * math.pi) + slope**2)
    return 1 / narrowing.__array_namespace__().sqrt(narrowing)


def draw(shape: Shape, signal: Signal, precision: Any, uniforms: Any) -> tuple[Best, Any]:
    """A0 and C for two rows of `uniforms`, and the logarithm of a weight whose mean is exactly the box's share."""
    xp, at = shape.overlap.__array_namespace__(), best(shape, signal)
    (curvature, _), offset_fall = _falls(shape, signal, at, precision)
    offset, offset_odds = _logistic(at.offset, *offset_fall, signal.least_offset, signal.most_offset, uniforms[0])
    unbounded = amplitude_and_offset.amplitude_for(offset, *_moments(shape, signal))
    centre = clamp(unbounded, signal.least_amplitude, signal.most_amplitude)
    amplitude, amplitude_odds = _logistic(
        centre, curvature, curvature * (unbounded - centre), signal.least_amplitude, signal.most_amplitude, uniforms[1]
    )
    # The unexplained part cancels, and is left out so that its rounding does too.
    rest = signal._replace(variation=shape.overlap**2)
    rise = squared_error(shape, rest, amplitude, offset) - squared_error(shape, rest, at.amplitude, at.offset)
    return Best(amplitude, offset, at.squared_error + rise), -precision * rise / 2 - xp.log(
        offset_odds * amplitude_odds
    )


def _falls(shape: Shape, signal: Signal, at: Best, precision: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """The log-likelihood's curvature and slope along A0, and along C with A0 following as far as its range allows."""
    flat_part = signal.samples * shape.mean**2
    offset_slope = precision * signal.samples * (at.amplitude * shape.mean + at.offset - signal.level)
    amplitude_slope = (
        precision * shape.spread * (at.amplitude * shape.spread - shape.overlap) + shape.mean * offset_slope
    )
    held = 12 / ((signal.most_amplitude - signal.least_amplitude) ** 2 + 1e-12) + amplitude_slope**2
    direct = precision * shape.spread**2 + held
    offset_curvature = precision * signal.samples * direct / (direct + precision * flat_part)
    return (precision * (shape.spread**2 + flat_part), amplitude_slope), (offset_curvature, offset_slope)


def _logistic(centre: Any, curvature: Any, slope: Any, low: Any, high: Any, uniform: Any) -> tuple[Any, Any]:
    """A draw between the bounds, and its density over that of the uniform law there."""
    xp = centre.__array_namespace__()
    scale = 1 / (xp.sqrt(curvature) / _LOGISTIC_SCALE + 0.8 * abs(slope) + 1e-6)
    # A range that is narrow beside the scale is stretched, which keeps the differences below from vanishing.
    scale = xp.minimum(scale, 10 * (high - low) + 1e-30)
    start, end = xp.minimum((low - centre) / scale, 0), xp.maximum((high - centre) / scale, 0.1 * (high <= low))
    first, last = xp.tanh(start / 2), xp.tanh(end / 2)
    drawn = (first + uniform * (last - first)).clip(-0.999999, 0.999999)
    value = centre + scale * xp.log((1 + drawn) / (1 - drawn))
    return clamp(value, low, high), (1 - drawn**2) / 2 * (end - start) / (last - first)
