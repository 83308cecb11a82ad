"""Fit each region's mean curve. Averaging is how the larger models reach a useful SNR."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.status import is_fitted, screen
from ..execution.passes import fit_voxels
from ..execution.resources import Resources
from ..noise.clipping import clipped_counts, is_clipped
from ..noise.magnitude import signal_with_mean
from ..planning.plan import Plan
from ..results import FitResult
from ..results.regions import Regions

_VOXELS_AT_ONCE = 2**15


def fit_regions(
    plan: Plan,
    signals: np.ndarray,
    members: dict[int, np.ndarray],
    names: Mapping[int, str],
    noise: np.ndarray | None,
    resources: Resources,
) -> Regions:
    """`noise` is each voxel's level, if there is to be a posterior."""
    averaged = [_worth_averaging(plan, signals, voxels) for voxels in members.values()]
    curves = np.array([_mean_curve(plan, signals, voxels) for voxels in averaged])

    def maps_of(curves: np.ndarray, **changes: Any) -> dict[str, np.ndarray]:
        changed = dataclasses.replace(plan, choices=dataclasses.replace(plan.choices, **changes))
        return fit_voxels(changed, curves, resources, np.float64).maps

    if noise is None:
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


def _mean_curve(plan: Plan, signals: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """An echo at which any of the voxels is clipped counts as clipped."""
    if not len(voxels):
        return np.full(len(plan.axis), np.nan)
    mean = np.sum([signals[block].sum(0, dtype=float) for block in _blocks(voxels)], axis=0) / len(voxels)
    if not plan.ceilings:
        return mean
    clipped = np.any([is_clipped(signals[block], plan.ceilings).any(0) for block in _blocks(voxels)], axis=0)
    return np.where(clipped, plan.ceilings, mean)
