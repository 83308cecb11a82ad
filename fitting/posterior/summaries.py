"""From a voxel's draws to its medians, intervals and information."""

import functools

import numpy as np
from jaxtyping import Float

from ..common.arrays import Lanes
from ..linear import LinearLimits, Scale
from ..models.coordinates import Parameters
from ..planning.bounds import Bounds
from .sampler import Draws, Sampler


def summaries(sampler: Sampler, draws: Draws, scale: Scale, linear_limits: LinearLimits) -> Parameters:
    """One model's maps, without its name. The `draws` and the `linear_limits` are for signals with a peak of 1."""
    bounds = sampler.bounds
    unwrapped = sampler.linear_part.unwrapped(draws.coefficients)
    values = bounds.coordinates.decode(draws.x) | draws.coefficients | unwrapped
    if sampler.has_times:
        values["decay_time"] = values[bounds.model.decay_time_is] if bounds.model.decay_time_is else draws.decay_time
    limits, units = bounds.limits | bounds.linear_limits(scale), sampler.linear_part.units(scale.peak)
    widths = _prior_widths(sampler) | {
        name: 0.95 * (high - low) * units[name] for name, (low, high) in linear_limits.items()
    }

    measures = {"log_evidence": draws.log_evidence, "unresolved": ~draws.is_resolved}
    for name, drawn in values.items():
        ends = _interval(drawn.T) * units.get(name, 1)
        low, median, high = ends.clip(*limits[name]) if name in limits and name not in unwrapped else ends
        narrowing = np.nan_to_num(_width(bounds, name, low, high) / widths[name], nan=1.0)
        summary = {"median": median, "low": low, "high": high, "information": (1 - narrowing).clip(0, 1)}
        measures |= {f"{name}_{statistic}": found for statistic, found in summary.items()}
    return measures


def _interval(draws: Float[np.ndarray, "voxels draws"]) -> Float[np.ndarray, "3 voxels"]:
    """The 2.5%, 50% and 97.5% points."""
    ordered = np.array(draws, np.float32, order="C")
    ordered.sort(axis=1)
    places = np.array([0.025, 0.5, 0.975]) * draws.shape[1] - 0.5
    below, above = (ordered[:, np.floor(places).astype(int) + step].astype(float) for step in (0, 1))
    return np.where(np.isfinite(above), below + (places % 1) * (above - below), above).T


def _width(bounds: Bounds, name: str, low: Lanes, high: Lanes) -> Lanes:
    is_log = name == "decay_time" or bounds.model.declaration(name).log
    return np.log(high / low) if is_log else high - low


@functools.lru_cache(maxsize=32)
def _prior_widths(sampler: Sampler) -> Parameters:
    """Of the starting prior's central 95%."""
    x = sampler.space.coordinates(sampler.priors.start.points(4096 if len(sampler.positions) <= 4096 else 256))
    x = x[:, sampler.space.is_allowed(x)]
    values = sampler.bounds.coordinates.decode(x) | (
        {"decay_time": sampler.decay_times(x)} if sampler.has_times else {}
    )
    return {name: _width(sampler.bounds, name, *_interval(drawn[None])[::2]) for name, drawn in values.items()}
