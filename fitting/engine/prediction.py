"""A fitted model's curve at any samples, in float64, and the time at which it first falls to 1/e."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Inexact

from ..common.arrays import Curves, Lanes, Points, moduli, namespace
from ..data.protocol import Protocol
from ..models import SignalModel
from ..models.columns import Samples, named_columns
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from ..runtime.compiled import compiled
from ..runtime.shapes import Batch, in_blocks
from .objective import Decay

# The times at which a curve is sampled, as fractions of the window's end, and the factor by which a window moves.
_WINDOW = np.geomspace(0.25, 1, 32)
_SHIFT = 0.3
_MOST_SHIFTS = 20
_LEVEL = np.exp(-1)

_LANES = Batch.sized_for("cpu", samples=16).block
_VOXELS_AT_ONCE, _MOST_SAMPLES = 256, 4096


def decay_times(bounds: Bounds, values: Parameters, curves: np.ndarray, lanes: int) -> np.ndarray:
    """For these values of the parameters and of any known maps, whose decays at the echoes are `curves`."""
    model, te = bounds.model, bounds.protocol.positions
    if model.decay_time_is:
        return values[model.decay_time_is]
    guess = model.guess_decay_time(values)
    if guess is None:
        below = (moduli(curves) <= _LEVEL) & (te[:, None] > 0)
        guess = np.where(below.any(0), te[below.argmax(0)], te[-1])
    return decay_time(bounds, values, guess, lanes)


def decay_time(bounds: Bounds, values: Parameters, guess: np.ndarray, lanes: int) -> np.ndarray:
    """Samples the curve in a window that ends at `guess`, and shifts the window until it holds the crossing.

    NaN for a decay that never gets there.
    """
    result, ends = np.full(len(guess), np.nan), guess.copy()
    pending = np.flatnonzero(np.isfinite(ends))
    for _ in range(_MOST_SHIFTS):
        if not len(pending):
            break
        remaining = {name: all_of_them[pending] for name, all_of_them in values.items()}
        curves = moduli(in_windows(bounds, remaining, ends[pending], lanes))
        after = (curves <= _LEVEL).argmax(0)
        found = after > 0
        # log(−log curve) is interpolated linearly in log t, which is exact for a stretched exponential.
        around = curves[np.stack([after - 1, after])[:, found], np.flatnonzero(found)]
        early, late = np.log(-np.log(around.clip(1e-12, 1 - 1e-12)))
        position = after[found] - late / (late - early)
        result[pending[found]] = ends[pending[found]] * _WINDOW[0] * (_WINDOW[1] / _WINDOW[0]) ** position
        ends[pending] *= np.where(curves[0] <= _LEVEL, _SHIFT, 1 / _SHIFT)
        pending = pending[~found & np.isfinite(curves).all(0)]
    return result


def interpolated_decay_time(curves: Curves, times: Curves) -> Lanes:
    """An estimate from the samples alone, on the same axes, which are extrapolated beyond the ends. NumPy or JAX."""
    xp, usable = namespace(curves), times > 0
    first, last = xp.where(usable, times, np.inf).min(), times.max()
    second = xp.where(times > first, times, last).min()
    after = xp.maximum(xp.where(curves <= _LEVEL, times, last).min(0), second)[None]
    before = xp.where(times < after, times, 0).max(0)[None]
    early, late = (xp.where(times == time, curves, 0).max(0) for time in (before, after))
    early, late = (xp.log(-xp.log(value.clip(1e-6, 1 - 1e-6))) for value in (early, late))
    return after[0] * (before[0] / after[0]) ** (late / (late - early))


def in_windows(bounds: Bounds, values: Parameters, ends: np.ndarray, lanes: int) -> np.ndarray:
    """Each voxel's decay in a window that reaches its own time in `ends`. Only the leading column may vary."""
    model, protocol = bounds.model, bounds.protocol
    others = [name for name in named_columns(model, protocol) if name != protocol.names[0]]
    columns = {name: np.full(len(_WINDOW), protocol[name][0]) for name in others}
    decay = Decay(model, model.solvers["contour"].final(_WINDOW), bounds.coordinates, columns)
    x = dataclasses.replace(bounds.coordinates, t_max=ends).encode(values)
    known = {name: values[name] for name in model.known_maps if name in values}
    return in_blocks(functools.partial(_decay, decay), lanes, x, ends, known)


@compiled
def _decay(decay: Decay, x: Points, ends: Lanes, known: Parameters) -> Curves:
    stretched = dataclasses.replace(decay.coordinates, t_max=ends)
    return dataclasses.replace(decay, coordinates=stretched)(x, known)[0]


def evaluate(model: SignalModel, te: np.ndarray | Protocol) -> Inexact[np.ndarray, "... samples"]:
    """`model(te)`, by programs that any number of voxels share. A protocol must be led as the model needs."""
    samples = Samples.of(model, te) if isinstance(te, Protocol) else Samples(te, {}, te)
    kind = model.for_protocol(te) if isinstance(te, Protocol) else type(model)
    kind, shape, values = kind.for_echoes(samples.positions), *_flattened(model)
    if not np.prod(shape):
        return np.empty((*shape, len(te)))
    size = 1 if np.prod(shape) == 1 or len(te) > _MOST_SAMPLES else _VOXELS_AT_ONCE
    with jax.enable_x64(True):
        signals = in_blocks(lambda block: _signals(kind(**block), samples).T, size, values)
    return signals.T.reshape(*shape, len(te))


@compiled
def _signals(model: SignalModel, samples: Samples) -> Curves:
    return model(samples)


def predict(model: SignalModel, protocol: Protocol, were_fitted: bool) -> Inexact[np.ndarray, "... samples"]:
    """The same by the programs that a fit has compiled already, since the plain form can take seconds to compile."""
    (shape, values), positions = _flattened(model), protocol.positions
    is_usual = 0 < len(protocol) <= _MOST_SAMPLES and positions.min() >= 0 and 0 < positions.max() < np.inf
    if not is_usual or not np.prod(shape):
        return evaluate(model, protocol)
    bounds = Bounds(type(model).for_echoes(positions), {}, protocol.in_order)
    curves = decays(bounds, values, were_fitted)[np.argsort(protocol.order)]
    return model.linear_part.at(protocol.echo_times).signal(values, curves).T.reshape(*shape, len(protocol))


def decays(bounds: Bounds, values: dict[str, np.ndarray], were_fitted: bool = True) -> Curves:
    """At the rows of the bounds' protocol, for values of the parameters and of any known maps."""
    model, times, voxels = bounds.model, bounds.protocol.positions, len(values["A0"])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        values = model.with_all_forms(values)
        if were_fitted or model.has_user_code or not bounds.protocol.is_decay or voxels * len(times) > _LANES:
            known = {name: values[name] for name in model.known_maps if name in values}
            block = Batch.sized_for("cpu", len(times)).block
            return Decay.exact(bounds).curves(bounds.coordinates.encode(values), block, known)[: len(times)]
        # For a plot, the program that finds the 1/e time serves: each time is the end of a window of its own.
        repeated = {name: np.tile(lanes, len(times)) for name, lanes in values.items()}
        curves = in_windows(bounds, repeated, times.repeat(voxels), _LANES)[-1].reshape(-1, voxels)
    return np.where(times[:, None] > 0, curves, 1)


def _flattened(model: SignalModel) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The shape of its values, and each of them as one row."""
    fields = model.field_values()
    arrays = np.broadcast_arrays(*fields.values())
    return arrays[0].shape, {name: array.astype(float).ravel() for name, array in zip(fields, arrays, strict=True)}
