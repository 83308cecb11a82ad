"""The time at which a fitted decay first falls to 1/e."""

from typing import Any

import numpy as np

from ..coordinates import NEUTRAL, Coordinates, Parameters
from ..kernels import Contour, Curves, Lanes
from ..models import SignalModel
from .batch import in_blocks
from .compiled import compiled
from .objective import Objective

_WINDOW = np.geomspace(0.25, 1, 32)
_MOST_SHIFTS = 100
_LEVEL = np.exp(-1)


def decay_time(model: type[SignalModel], values: Parameters, lanes: int) -> np.ndarray:
    """Samples the curve in a window round an estimate, and shifts the window until it holds the crossing."""
    if model.dimensions() == 1:
        return values["tau"]
    kernel = Contour.final(_WINDOW)
    result, ends = np.full(len(values["tau"]), np.nan), 2.2 * _estimate({**NEUTRAL, **values})
    pending = np.flatnonzero(np.isfinite(ends))

    for _ in range(_MOST_SHIFTS):
        if not len(pending):
            break
        x = Coordinates(ends[pending]).encode({name: v[pending] for name, v in values.items()}, model.dimensions())
        curves = in_blocks(
            lambda x, end: _decay(Objective(model, kernel, Coordinates(end)), x), lanes, x, ends[pending]
        )
        after = (curves <= _LEVEL).argmax(0)
        found = after > 0
        # These axes make a stretched exponential a straight line.
        around = curves[np.stack([after - 1, after])[:, found], np.flatnonzero(found)]
        early, late = np.log(-np.log(around))
        position = after[found] - late / (late - early)
        result[pending[found]] = ends[pending[found]] * _WINDOW[0] * (_WINDOW[1] / _WINDOW[0]) ** position
        ends[pending] *= np.where(curves[0] <= _LEVEL, 0.3, 1 / 0.3)
        pending = pending[~found]
    return result


def _estimate(values: dict[str, Any]) -> np.ndarray:
    """From the real part of the transform's pole, which dominates the early decay."""
    k, alpha = 1 / values["T2prime"] + 1j * values["omega"], values["alpha"]
    direction = np.minimum((np.pi - np.angle(k)) / alpha, np.pi)
    return 1 / (values["rho"] - abs(k) ** (1 / alpha) * np.cos(direction))


@compiled
def _decay(objective: Objective, x: Lanes) -> Curves:
    return objective.decay(tuple(x))[0]
