"""How a voxel's fit ended."""

import enum

import numpy as np
from jaxtyping import Float, UInt8


class Status(enum.IntEnum):
    """How a voxel's fit ended. From NOT_FINITE on, it has no fit and its maps hold NaN. CLIPPED means that too few
    samples were below the scanner's ceiling."""

    OUTSIDE_MASK = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    NOT_FINITE = 3
    NO_SIGNAL = 4
    CONSTANT = 5
    FAILED = 6
    CLIPPED = 7


def screen(signals: Float[np.ndarray, "samples voxels"], is_signed: bool = False) -> UInt8[np.ndarray, " voxels"]:
    """Why each voxel cannot be fitted, or CONVERGED if it can. Only a model that `is_signed` fits negative data."""
    signals = abs(signals) if np.iscomplexobj(signals) else signals
    most, least = signals.max(0), signals.min(0)
    has_no_signal = (most == 0) & (least == 0) if is_signed else most <= 0
    faults = [~(np.isfinite(most) & np.isfinite(least)), has_no_signal, most == least]
    return np.select(faults, [Status.NOT_FINITE, Status.NO_SIGNAL, Status.CONSTANT], Status.CONVERGED).astype(np.uint8)


def is_fitted(status: np.ndarray) -> np.ndarray:
    """Where the maps hold a fit."""
    return (status == Status.CONVERGED) | (status == Status.STEP_LIMIT)
