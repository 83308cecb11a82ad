"""From an optimum in scaled coordinates to parameters and standard deviations in the user's units."""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Lanes, real_rows
from ..linear import LinearPart, Scale
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from ..planning.maps import bit_mask_type
from .multistart import Optimum
from .objective import Voxels
from .statistics import range_information, unit_covariance

# In peaks per unit of a coordinate: smaller derivatives are the kernel's rounding error.
_LEAST_DERIVATIVE = 1e-6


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
