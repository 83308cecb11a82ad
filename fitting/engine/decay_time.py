"""A fitted decay away from the echoes: when it first falls to 1/e, and its value at any times."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..kernels import Curves
from ..models import Kind
from ..models.coordinates import Coordinates, Parameters
from ..planning.bounds import Bounds
from .batch import in_blocks
from .compiled import compiled
from .objective import Objective

_WINDOW = np.geomspace(0.25, 1, 32)
_SHIFT = 0.3
_MOST_SHIFTS = 20
_LEVEL = np.exp(-1)


def decay_times(bounds: Bounds, values: Parameters, curves: np.ndarray, te: np.ndarray, lanes: int) -> np.ndarray:
    """For these values, whose decays at the increasing times `te` are `curves`."""
    model = bounds.model
    if model.decay_time_is:
        return values[model.decay_time_is]
    guess = model.guess_decay_time(values)
    if guess is None:
        below = (curves <= _LEVEL) & (te[:, None] > 0)
        guess = np.where(below.any(0), te[below.argmax(0)], te[-1])
    return decay_time(model, bounds.coordinates, values, guess, lanes)


def decay_time(model: Kind, coordinates: Coordinates, values: Parameters, guess: np.ndarray, lanes: int) -> np.ndarray:
    """Samples the curve in a window that ends at `guess`, and shifts the window until it holds the crossing.

    NaN for a decay that never gets there.
    """
    kernel = model.solvers["contour"].final(_WINDOW)

    def window(x: np.ndarray, ends: np.ndarray) -> Any:
        return _decay(Objective(model, kernel, dataclasses.replace(coordinates, t_max=ends)), x)

    result, ends = np.full(len(guess), np.nan), guess.copy()
    pending = np.flatnonzero(np.isfinite(ends))
    for _ in range(_MOST_SHIFTS):
        if not len(pending):
            break
        stretched = dataclasses.replace(coordinates, t_max=ends[pending])
        x = stretched.encode({name: own[pending] for name, own in values.items()})
        curves = in_blocks(window, lanes, x, ends[pending])
        after = (curves <= _LEVEL).argmax(0)
        found = after > 0
        # These axes make a stretched exponential a straight line.
        around = curves[np.stack([after - 1, after])[:, found], np.flatnonzero(found)]
        early, late = np.log(-np.log(around.clip(1e-12, 1 - 1e-12)))
        position = after[found] - late / (late - early)
        result[pending[found]] = ends[pending[found]] * _WINDOW[0] * (_WINDOW[1] / _WINDOW[0]) ** position
        ends[pending] *= np.where(curves[0] <= _LEVEL, _SHIFT, 1 / _SHIFT)
        pending = pending[~found & np.isfinite(curves).all(0)]
    return result


def decays_at(model: Kind, values: Parameters, times: np.ndarray, lanes: int) -> np.ndarray:
    """At times from 0 on, for a built-in model. Its plain form can take seconds to compile, so the
    times are cut into windows for the program that finds the 1/e time."""
    distinct, places = np.unique(times, return_inverse=True)
    rows = np.ones((len(distinct), len(next(iter(values.values())))))
    first = np.count_nonzero(distinct == 0)
    while first < len(distinct):
        candidates = distinct[first : first + len(_WINDOW)]
        window = candidates[candidates <= candidates[0] / _WINDOW[0]]
        kernel = model.solvers["contour"].final(np.pad(window / window[-1], (0, len(_WINDOW) - len(window)), "edge"))
        coordinates = Bounds(model, {}, window[-1]).coordinates
        objective = Objective(model, kernel, dataclasses.replace(coordinates, t_max=np.full(lanes, window[-1])))
        curves = in_blocks(functools.partial(_decay, objective), lanes, coordinates.encode(values))
        rows[first : first + len(window)] = curves[: len(window)]
        first += len(window)
    return rows[places]


@compiled
def _decay(objective: Objective, x: Any) -> Curves:
    return objective.decay(tuple(x))[0]
