"""From a voxel's draws to its medians, intervals, prior dependence and information.

Moving the prior's centre by ε moves the posterior mean of θ by  Cov(θ, z) Σ⁻¹ ε,  where Σ is the prior's covariance
(Giordano, Broderick and Jordan, 2018). The prior dependence d is the most that a move of one prior deviation can do, in
posterior deviations. It is 1 for a parameter that the data do not see, and it is near 1 too for one that has a narrow
interval only because the prior of another cuts a valley short.

If that centre is itself uncertain by one deviation, the posterior's variance grows by the factor 1 + d².
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..common.arrays import Lanes, with_precision
from ..linear import LinearLimits, Scale
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from .sampler import Draws, Sampler

_DRAWS_FOR_DEPENDENCE = 128
# Of the prior's interval. Whatever shifts a much narrower one is too small to matter in a map.
_NARROW = 0.1


def summaries(sampler: Sampler, draws: Draws, scale: Scale, linear_limits: LinearLimits, doubt: float) -> Parameters:
    """One model's maps, without its name. The `draws` and the `linear_limits` are for signals with a peak of 1.
    With a `doubt` above 0, the intervals allow for an error in the prior's centre."""
    bounds = sampler.bounds
    unwrapped = sampler.linear_part.unwrapped(draws.coefficients)
    values = with_precision(bounds.coordinates, draws.x.dtype).decode(draws.x) | draws.coefficients | unwrapped
    if sampler.has_times:
        values["decay_time"] = values[bounds.model.decay_time_is] if bounds.model.decay_time_is else draws.decay_time
    limits, units = bounds.limits | bounds.linear_limits(scale), sampler.linear_part.units(scale.peak)
    limits |= {name: bounds.model.declared[name].domain for name in bounds.model.declared if name not in limits}
    widths = _prior_widths(sampler) | {
        name: 0.95 * (high - low) * units[name] for name, (low, high) in linear_limits.items()
    }

    measures = {"log_evidence": draws.log_evidence, "unresolved": ~draws.is_resolved}
    dependences = _prior_dependence(sampler, draws, values)
    measures |= {f"{name}_prior_dependence": dependences[name] for name in bounds.model.declared}
    for name, drawn in values.items():
        ends = _interval(drawn.T) * units.get(name, 1)
        if doubt:
            ends = _widened(ends, np.sqrt(1 + doubt * dependences[name] ** 2), _is_log(bounds, name))
        low, median, high = ends.clip(*limits[name]) if name in limits and name not in unwrapped else ends
        narrowing = np.nan_to_num(_width(bounds, name, low, high) / widths[name], nan=1.0)
        information = (1 - narrowing).clip(0, 1) * (1 - dependences[name] * np.minimum(narrowing / _NARROW, 1) ** 2)
        summary = {
            "median": median,
            "low": low,
            "high": high,
            "information": information,
        }
        measures |= {f"{name}_{statistic}": found for statistic, found in summary.items()}
    return measures


def _prior_dependence(sampler: Sampler, draws: Draws, values: Parameters) -> Parameters:
    space, count = sampler.space, draws.x.shape[1]
    # The draws lie on a lattice, so evenly spaced ones would be correlated.
    some: Any = np.random.default_rng(0).permutation(count)[:_DRAWS_FOR_DEPENDENCE]
    some = some if count > _DRAWS_FOR_DEPENDENCE else slice(None)
    chosen = {name: np.ascontiguousarray(drawn[some].T, np.float32) for name, drawn in values.items()}

    def centred(rows: Float[np.ndarray, "rows voxels draws"]) -> Float[np.ndarray, "voxels rows draws"]:
        return (rows - rows.mean(2, keepdims=True)).swapaxes(0, 1)

    quantities = centred(np.array([np.log(x) if _is_log(space.bounds, name) else x for name, x in chosen.items()]))
    voxels, _, used = quantities.shape
    z = centred(space.positions_of({name: drawn.ravel() for name, drawn in chosen.items()}).reshape(-1, voxels, used))
    spreads = np.sqrt(np.diag(sampler.priors.start.covariances[0]))
    moves = np.linalg.norm(quantities @ z.swapaxes(1, 2) * (space.is_free / spreads / used), axis=2)
    deviations = np.sqrt(np.einsum("vqd,vqd->vq", quantities, quantities) / used)
    return dict(zip(values, np.nan_to_num(moves / deviations, nan=1.0).clip(0, 1).T, strict=True))


def _widened(ends: Float[np.ndarray, "3 voxels"], factor: Lanes, is_log: bool) -> Float[np.ndarray, "3 voxels"]:
    """About the median."""
    widened = ends[1] * (ends / ends[1]) ** factor if is_log else ends[1] + factor * (ends - ends[1])
    return np.where(np.isnan(widened), ends, widened)


def _is_log(bounds: Bounds, name: str) -> bool:
    return name == "decay_time" or bounds.model.declaration(name).log


def _interval(draws: Float[np.ndarray, "voxels draws"]) -> Float[np.ndarray, "3 voxels"]:
    """The 2.5%, 50% and 97.5% points."""
    ordered = np.array(draws, np.float32, order="C")
    ordered.sort(axis=1)
    places = np.array([0.025, 0.5, 0.975]) * draws.shape[1] - 0.5
    below, above = (ordered[:, np.floor(places).astype(int) + step].astype(float) for step in (0, 1))
    return np.where(np.isfinite(above), below + (places % 1) * (above - below), above).T


def _width(bounds: Bounds, name: str, low: Lanes, high: Lanes) -> Lanes:
    return np.log(high / low) if _is_log(bounds, name) else high - low


@functools.lru_cache(maxsize=32)
def _prior_widths(sampler: Sampler) -> Parameters:
    """Of the starting prior's central 95%."""
    x = sampler.space.coordinates(sampler.priors.start.points(4096 if sampler.samples <= 4096 else 256))
    x = x[:, sampler.space.is_allowed(x)]
    values = sampler.bounds.coordinates.decode(x) | (
        {"decay_time": sampler.decay_times(x, {})} if sampler.has_times else {}
    )
    return {name: _width(sampler.bounds, name, *_interval(drawn[None])[::2]) for name, drawn in values.items()}
