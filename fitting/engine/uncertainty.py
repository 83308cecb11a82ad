"""From an optimum to parameters in the user's units, their deviations, and the information criteria."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..common.arrays import Lanes, inverted, real_rows
from ..linear import LinearPart, Scale
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from ..planning.maps import bit_mask_type
from .multistart import Optimum
from .objective import Voxels

# Residuals below this fraction of the peak are rounding, and must not choose between models.
_RESOLUTION = 1e-7
# A variance this many times what it would be with the other parameters known means that they are confounded.
_CONFOUNDED = 1e9

# In peaks per unit of a coordinate: smaller derivatives are the kernel's rounding error.
_LEAST_DERIVATIVE = 1e-6


def information_criteria(mse: Lanes, peak: Lanes, samples: Lanes, free: Lanes | int) -> tuple[Lanes, Lanes]:
    """AICc = n log(MSE) + 2k + 2k(k + 1)/(n − k − 1) (Hurvich and Tsai, 1989), and BIC = n log(MSE) + k log n.

    The noise variance counts among the k parameters, so AICc is infinite unless n > free + 2.
    """
    k = free + 1
    misfit = samples * np.log(np.maximum(mse, (_RESOLUTION * peak) ** 2))
    correction = np.where(samples > k + 1, 2 * k * (k + 1) / (samples - k - 1), np.inf)
    return misfit + 2 * k + correction, misfit + k * np.log(samples)


def best_by_aicc(maps: Mapping[str, np.ndarray], codes: Mapping[str, int]) -> np.ndarray:
    """In each voxel, the code of the model with the lowest AICc, or 0 if none has a fit."""
    scores = np.stack([maps[f"{label}_aicc"] for label in codes])
    # An infinite score is still better than none.
    best = np.array(list(codes.values()))[
        np.nan_to_num(scores, nan=np.inf, posinf=np.finfo(scores.dtype).max).argmin(0)
    ]
    return np.where(np.isnan(scores).all(0), 0, best).astype(np.uint8)


def range_information(variance: Lanes, width: Lanes) -> Lanes:
    """What it adds to JᵀJ to know that a parameter lies in a range: a uniform spread has the variance width²/12."""
    return np.nan_to_num(12 * variance / np.maximum(width, 1e-12) ** 2)


def unit_covariance(
    columns: Sequence[Float[np.ndarray, "samples voxels"]],
    fixed: Bool[np.ndarray, "parameters voxels"],
    least: float,
    known: Mapping[int, Lanes],
) -> tuple[Float[np.ndarray, "parameters parameters voxels"], Bool[np.ndarray, "parameters voxels"]]:
    """(JᵀJ)⁻¹ over the parameters that are not fixed, and which of those the data do not determine.

    A column shorter than `least` has no effect on the signal. Fixed and ineffective parameters get zeros.
    `known` is added to the information of the parameters at its keys.
    """
    size = len(columns)
    matrix = np.empty((size, size, columns[0].shape[1]))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        matrix[i, j] = matrix[j, i] = np.einsum("ev,ev->v", columns[i], columns[j])
    for i, information in known.items():
        matrix[i, i] += information
    diagonal = np.arange(size)
    lengths = np.sqrt(matrix[diagonal, diagonal])
    idle = fixed | ~(lengths > least)
    scale = np.where(idle, 0, 1 / np.where(idle, 1, lengths))
    scale = scale[:, None] * scale[None]
    matrix *= scale
    # The ridge keeps a confounded pair from spoiling the variances of the others.
    matrix[diagonal, diagonal] = 1 + 1e-12
    inflation = inverted(matrix)[diagonal, diagonal]
    return matrix * scale, ~fixed & (idle | ~((inflation > 0) & (inflation < _CONFOUNDED)))


def parameters(optimum: Optimum, bounds: Bounds, scale: Scale) -> Parameters:
    """Every reported parameter."""
    units = bounds.model.linear_part.units(scale.peak)
    decoded = bounds.coordinates.decode(optimum.x) | {name: optimum.coefficients[name] * units[name] for name in units}
    # Clipping undoes the rounding of the round trip, so that a fixed value comes back as it was given.
    limits = bounds.limits | bounds.linear_limits(scale)
    return bounds.model.with_all_forms({name: decoded[name].clip(*ends) for name, ends in limits.items()})


def uncertainty(
    optimum: Optimum,
    voxels: Voxels,
    bounds: Bounds,
    linear: LinearPart,
    peak: Lanes,
    variance: Lanes,
    limited: Sequence[str],
) -> Parameters:
    """`<parameter>_sd`, and the bit masks `at_bound` and `unidentified`, whose parameters have no deviation.

    The covariance is  variance · (JᵀJ)⁻¹,  carried over to the reported parameters by the delta method. A parameter at
    a bound stays in it, because the truth may lie off the bound: treating it as known would make the others look surer
    than they are. A limit on the offset that came from the data does count as knowledge.

    Args:
        optimum: The fit.
        voxels: Its data and limits.
        bounds: The model and its coordinates.
        linear: Its linear part, at the samples.
        peak: What the data were divided by.
        variance: That of the scaled residuals.
        limited: The offsets whose upper limit came from the data.
    """
    model = bounds.model
    by_coordinate, by_coefficient = linear.jacobian(optimum.coefficients, optimum.curve, optimum.jacobian)
    columns = [real_rows(optimum.by_signal * column) for column in (*by_coordinate, *by_coefficient.values())]
    names = [*model.nonlinear_parameters(), *by_coefficient]
    values = np.vstack([optimum.x, *(optimum.coefficients[name] for name in by_coefficient)])
    lower = np.vstack([voxels.lower, *(voxels.linear_limits[name][0] for name in by_coefficient)])
    upper = np.vstack([voxels.upper, *(voxels.linear_limits[name][1] for name in by_coefficient)])

    width = upper - lower
    known = {i: range_information(variance, width[i]) for i in map(names.index, limited)}
    covariance, is_undetermined = unit_covariance(columns, width == 0, _LEAST_DERIVATIVE, known)
    covariance *= variance
    is_undetermined |= np.einsum("iiv->iv", covariance) > width**2
    is_on_bound = np.minimum(values - lower, upper - values) <= 1e-9 * np.minimum(width, 1)

    gradients = bounds.coordinates.gradients(optimum.x)
    gradients |= {name: {names.index(name): np.asarray(unit)} for name, unit in linear.units(peak).items()}
    mask_type = bit_mask_type(model)
    maps = {flags: np.zeros(len(peak), mask_type) for flags in ("at_bound", "unidentified")}
    for bit, name in enumerate(model.reported()):
        gradient = gradients[name]
        if name in model.derived_parameters:
            at_bound = is_on_bound[list(gradient)].all(0)
        else:
            at_bound = is_on_bound[names.index(model.declaration(name).instead_of or name)]
        unidentified = np.any([is_undetermined[i] & (entry != 0) for i, entry in gradient.items()], axis=0)
        spread = sum(a * b * covariance[i, j] for i, a in gradient.items() for j, b in gradient.items())
        maps[f"{name}_sd"] = np.where(at_bound | unidentified, np.nan, np.sqrt(abs(spread)))
        maps["at_bound"] |= at_bound.astype(mask_type) << bit
        maps["unidentified"] |= unidentified.astype(mask_type) << bit
    return maps
