"""A built-in model's decays, as (times, voxels), by programs that its fit has compiled already.

The model's plain form can take seconds to compile.
"""

import numpy as np

from ..models import ModelClass
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from ..runtime.shapes import Batch
from .decay_time import WINDOW, in_windows
from .objective import Decay

_LANES = Batch.sized_for("cpu", samples=16).block


def decays_at_echoes(model: ModelClass, values: Parameters, te: np.ndarray) -> np.ndarray:
    """At the times that were fitted."""
    order, bounds = np.argsort(te), Bounds(model, {}, te.max())
    block = Batch.sized_for("cpu", len(te)).block
    curves = Decay.exact(bounds, te[order]).curves(bounds.coordinates.encode(values), block)
    return curves[np.argsort(order)]


def decays_at(model: ModelClass, values: Parameters, times: np.ndarray) -> np.ndarray:
    """At any times from 0 on, by the program that finds the 1/e time."""
    distinct, places = np.unique(times, return_inverse=True)
    voxels, later = len(next(iter(values.values()))), distinct > 0
    rows = np.ones((len(distinct), voxels), complex if model.uses_phase else float)
    if later.any():
        evaluate = _in_a_lane_each if rows.size <= _LANES else _window_by_window
        rows[later] = evaluate(model, values, voxels, distinct[later])
    return rows[places]


def _in_a_lane_each(model: ModelClass, values: Parameters, voxels: int, times: np.ndarray) -> np.ndarray:
    """For a few voxels. Each time is the end of a window of its own."""
    repeated = {name: np.tile(lanes, len(times)) for name, lanes in values.items()}
    coordinates = Bounds(model, {}, times[-1]).coordinates
    return in_windows(model, coordinates, repeated, WINDOW, times.repeat(voxels), _LANES)[-1].reshape(-1, voxels)


def _window_by_window(model: ModelClass, values: Parameters, voxels: int, times: np.ndarray) -> np.ndarray:
    parts = []
    while len(times):
        inside = times[times <= times[0] / WINDOW[0]][: len(WINDOW)]
        window = np.pad(inside / inside[-1], (0, len(WINDOW) - len(inside)), "edge")
        coordinates = Bounds(model, {}, inside[-1]).coordinates
        parts.append(in_windows(model, coordinates, values, window, np.full(voxels, inside[-1]), _LANES)[: len(inside)])
        times = times[len(inside) :]
    return np.concatenate(parts)
