"""A model's signals for given values, in float64."""

import jax
import numpy as np
from jaxtyping import Inexact

from ..common.arrays import Curves
from ..data.protocol import Protocol
from ..models import SignalModel
from ..models.columns import Samples
from ..planning.bounds import Bounds
from ..runtime.compiled import compiled
from ..runtime.shapes import Batch, in_blocks
from .decay_time import in_windows
from .objective import Decay

_LANES = Batch.sized_for("cpu", samples=16).block
_VOXELS_AT_ONCE, _MOST_SAMPLES = 256, 4096


def evaluate(model: SignalModel, te: np.ndarray | Protocol) -> Inexact[np.ndarray, "... samples"]:
    """`model(te)`, by programs that any number of voxels share. A protocol must be led as the model needs."""
    samples = Samples.of(model, te) if isinstance(te, Protocol) else Samples(te, {}, te)
    kind, shape, values = type(model).for_echoes(samples.positions), *_flattened(model)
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
