"""Fit each region's mean curve. Averaging is how the larger models reach a useful SNR."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.status import is_fitted, screen
from ..execution.passes import fit_voxels
from ..execution.resources import Resources
from ..noise.clipping import clipped_counts, is_clipped
from ..noise.magnitude import signal_with_mean
from ..planning.plan import Plan
from ..results import FitResult, ModelFit
from ..results.regions import Regions

_VOXELS_AT_ONCE = 2**15


def fit_regions(
    plan: Plan,
    signals: np.ndarray,
    members: dict[int, np.ndarray],
    names: Mapping[int, str],
    result: FitResult,
    resources: Resources,
) -> Regions:
    """`result` is the fit of the voxels."""
    averaged = [_worth_averaging(plan, signals, voxels) for voxels in members.values()]
    curves = np.array([_mean_curve(plan, signals, voxels, next(iter(result.values()))) for voxels in averaged])

    def maps_of(curves: np.ndarray, **changes: Any) -> dict[str, np.ndarray]:
        return fit_voxels(plan.with_choices(**changes), curves, resources, np.float64).maps

    noise = result.noise
    if noise is None or not plan.choices.posterior:
        return Regions(members, names, curves, FitResult.of_plan(maps_of(curves), plan))

    levels = np.array([np.linalg.norm(noise[voxels]) / len(voxels) if len(voxels) else 1.0 for voxels in averaged])
    sigma, channels = plan.choices.sigma, plan.choices.channels
    if sigma is None:
        maps = maps_of(curves, noise_level=levels)
    else:
        # A mean of magnitudes keeps their floor, but its noise is smaller, and normal.
        clipped = is_clipped(curves, plan.ceilings) if plan.ceilings else False
        without_floor = np.where(clipped, curves, signal_with_mean(curves, sigma, channels))
        maps = maps_of(without_floor, sigma=None, channels=1, noise_level=levels)
        maps |= maps_of(curves, posterior=False, prior="image")
    return Regions(members, names, curves, FitResult.of_plan(maps, plan))


def _blocks(voxels: np.ndarray) -> list[np.ndarray]:
    return np.split(voxels, range(_VOXELS_AT_ONCE, len(voxels), _VOXELS_AT_ONCE))


def _worth_averaging(plan: Plan, signals: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Those that can be fitted. Clipped ones are left out, unless they are most of the region."""
    usable = np.concatenate([is_fitted(screen(signals[block].T, plan.is_signed)) for block in _blocks(voxels)])
    whole = usable & np.concatenate([clipped_counts(signals[block], plan.ceilings) == 0 for block in _blocks(voxels)])
    return voxels[whole if 2 * whole.sum() > usable.sum() else usable]


def _mean_curve(plan: Plan, signals: np.ndarray, voxels: np.ndarray, fit: ModelFit) -> np.ndarray:
    """An echo at which any of the voxels is clipped counts as clipped. Complex signals would cancel, so each is first
    brought to a φ of 0 and to the region's median frequency, by its `fit`."""
    if not len(voxels):
        return np.full(len(plan.axis), np.nan, np.result_type(signals, float))
    median_frequency = np.nanmedian(fit.params["frequency"][voxels]) if plan.choices.use_phase else 0

    def aligned(block: np.ndarray) -> np.ndarray:
        if not plan.choices.use_phase:
            return signals[block].astype(float)
        turns = np.outer(fit.params["frequency"][block] - median_frequency, plan.axis.positions)
        return signals[block] * np.exp(-1j * np.nan_to_num(fit.params["phase"][block, None] + 2 * np.pi * turns))

    mean = np.sum([aligned(block).sum(0) for block in _blocks(voxels)], axis=0) / len(voxels)
    if not plan.ceilings:
        return mean
    clipped = np.any([is_clipped(signals[block], plan.ceilings).any(0) for block in _blocks(voxels)], axis=0)
    return np.where(clipped, plan.ceilings, mean)
