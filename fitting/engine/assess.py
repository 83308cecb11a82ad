"""From an optimum in scaled coordinates to parameters, errors and uncertainties in the user's units."""

from typing import Any

import numpy as np

from ..bounds import Bounds
from ..coordinates import Coordinates, Parameters, with_both_times
from ..rician import expected_magnitude
from ..statistics import unit_covariance
from .objective import Voxels
from .search import Optimum

# In peaks per unit of a coordinate: smaller slopes are the kernel's rounding error.
_LEAST_SLOPE = 1e-6


def prediction(optimum: Optimum, voxels: Voxels) -> tuple[np.ndarray, Any]:
    """The expected data, and their derivative by the noise-free signal."""
    signal = optimum.x[-2] * optimum.curve + optimum.x[-1]
    return expected_magnitude(signal, voxels.sigma) if voxels.sigma.any() else (signal, 1.0)


def squared_error(optimum: Optimum, voxels: Voxels) -> np.ndarray:
    residual = prediction(optimum, voxels)[0] - voxels.signal
    return np.einsum("ev,ev->v", residual, residual)


def parameters(x: np.ndarray, bounds: Bounds, coordinates: Coordinates, peak: np.ndarray) -> Parameters:
    decoded = coordinates.decode(x[:-2]) | {"A0": x[-2] * peak, "C": x[-1] * peak}
    decoded["T2"] = decoded["tau"]
    # Clipping undoes the rounding of the round trip, so that a fixed value comes back as it was given.
    return with_both_times({name: decoded[name].clip(*ends) for name, ends in bounds.resolve(peak).items()})


def uncertainty(
    optimum: Optimum, voxels: Voxels, bounds: Bounds, coordinates: Coordinates, peak: np.ndarray, variance: np.ndarray
) -> Parameters:
    """`<parameter>_sd`, and the bit masks `at_bound` and `unidentified`, whose parameters have no deviation.

    A parameter at a bound stays in the covariance, because the truth may lie off the bound: treating it as known
    would make the others look surer than they are.
    """
    x, gain, size = optimum.x, prediction(optimum, voxels)[1], len(optimum.slopes)
    columns = [
        *(gain * x[-2] * slope for slope in optimum.slopes),
        gain * optimum.curve,
        gain * np.ones_like(optimum.curve),
    ]
    width = voxels.upper - voxels.lower
    covariance, undetermined = unit_covariance(columns, width == 0, _LEAST_SLOPE)
    covariance *= variance
    undetermined |= np.einsum("iiv->iv", covariance) > width**2
    on_bound = np.minimum(x - voxels.lower, voxels.upper - x) <= 1e-9 * np.minimum(width, 1)

    slopes = coordinates.gradients(x[:-2]) | {"A0": {size: peak}, "C": {size + 1: peak}}
    slopes["T2"] = slopes["tau"]
    maps = {flags: np.zeros(len(peak), np.uint8) for flags in ("at_bound", "unidentified")}
    for bit, name in enumerate(bounds.model.reported()):
        slope, own = slopes[name], min(slopes[name])
        spread = sum(a * b * covariance[i, j] for i, a in slope.items() for j, b in slope.items())
        unidentified = undetermined[list(slope)].any(0)
        maps[f"{name}_sd"] = np.where(on_bound[own] | unidentified, np.nan, np.sqrt(abs(spread)))
        maps["at_bound"] |= on_bound[own].astype(np.uint8) << bit
        maps["unidentified"] |= unidentified.astype(np.uint8) << bit
    return maps
