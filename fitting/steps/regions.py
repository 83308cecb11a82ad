"""Fit each region's mean curve. Averaging is how the larger models reach a useful SNR."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.messages import InputError
from ..common.status import is_fitted, screen
from ..data.data import Noise
from ..likelihoods import Gaussian
from ..noise.clipping import clipped_counts, is_clipped
from ..planning.plan import Plan
from ..results import ModelFit
from ..results.comparison import Regions, members_of
from .derived import derive_maps
from .least_squares import fit_least_squares
from .noise import estimate_noise
from .planes import allow_for_the_planes
from .posterior import sample_posterior
from .run import Run
from .spectrum import fit_spectrum

_VOXELS_AT_ONCE, _MOST_REGIONS = 2**15, 10_000


def check_labels(run: Run) -> Run:
    """Name the labels that the mask leaves out, and those that the table of names does."""
    if run.image is None or run.image.labels is None:
        return run
    inside, everywhere = (set(np.unique(data.labels).tolist()) - {0} for data in (run.data, run.image))
    if len(inside) > _MOST_REGIONS:
        raise InputError(
            f"there are {len(inside):,} labels, above the limit of {_MOST_REGIONS:,}; is it a label image?"
        )
    if outside := sorted(everywhere - inside):
        run = run.noting(f"these labels have no voxel in the mask: {', '.join(map(str, outside[:20]))}")
    return run.warning(*filter(None, [mismatch(run.data.label_names, inside)]))


def fit_regions(run: Run) -> Run:
    """A region's known maps are the means of its voxels' too, and so is its loss to a field gradient.

    Voxels that were pooled with their neighbours are not independent, so the mean is of the curves as they were before.
    """
    if run.data.labels is None or not (members := members_of(run.data.labels)):
        return run
    data = run.borrowing.alone if run.borrowing and run.borrowing.alone else run.data
    plan = dataclasses.replace(run.plan, choices=dataclasses.replace(run.plan.choices, neighbours=False))
    averaged = [_worth_averaging(run, voxels) for voxels in members.values()]
    first_fit = next(iter(run.result().values()))
    curves = np.array([_mean_curve(plan, data.signals, voxels, first_fit) for voxels in averaged])
    known = {
        name: np.array([values[voxels].mean() if len(voxels) else np.nan for voxels in averaged])
        for name, values in data.known.items()
    }
    loss = None if data.loss is None else np.array([_mean_loss(data.loss, voxels, first_fit) for voxels in averaged])
    if not plan.choices.posterior:
        fitted = estimate_noise(fit_least_squares(run.aside(plan, curves, known=known, loss=loss)))
    else:
        # A mean of magnitudes keeps their floor, but its noise is smaller, and normal.
        noise: Any = data.noise.level if run.borrowing else run.maps["noise"]
        levels = np.array([np.linalg.norm(noise[voxels]) / len(voxels) if len(voxels) else 1.0 for voxels in averaged])
        normal = plan if plan.likelihood.is_unbiased else dataclasses.replace(plan, likelihood=Gaussian())
        clipped = is_clipped(curves, plan.ceilings) if plan.ceilings else False
        without_floor = np.where(clipped, curves, plan.likelihood.signal_with_mean(curves))
        fitted = run.aside(normal, without_floor, known=known, loss=loss, noise=Noise(levels))
        fitted = sample_posterior(estimate_noise(fit_least_squares(fitted)))
        if normal is not plan:
            fitted = fit_least_squares(fitted.replace(plan=plan).with_data(signals=curves))
    fitted = derive_maps(allow_for_the_planes(fit_spectrum(fitted).replace(doubts=run.doubts)))
    return run.replace(regions=Regions(members, data.label_names, curves, fitted.result()))


def _blocks(voxels: np.ndarray) -> list[np.ndarray]:
    return np.split(voxels, range(_VOXELS_AT_ONCE, len(voxels), _VOXELS_AT_ONCE))


def _worth_averaging(run: Run, voxels: np.ndarray) -> np.ndarray:
    """Those that can be fitted. Clipped ones are left out, unless they are most of the region."""
    plan, signals = run.plan, run.data.signals
    usable = np.concatenate([is_fitted(screen(signals[block].T, plan.is_signed)) for block in _blocks(voxels)])
    usable &= np.isfinite([values[voxels] for values in run.data.known.values()]).all(0)
    whole = usable & np.concatenate([clipped_counts(signals[block], plan.ceilings) == 0 for block in _blocks(voxels)])
    return voxels[whole if 2 * whole.sum() > usable.sum() else usable]


def _mean_loss(loss: np.ndarray, voxels: np.ndarray, fit: ModelFit) -> np.ndarray:
    """A voxel counts by its amplitude, as it does in the mean curve."""
    amplitudes = np.nan_to_num(fit.params["A0"][voxels])
    return amplitudes @ loss[voxels] / amplitudes.sum() if amplitudes.sum() > 0 else np.ones_like(loss[0])


def _mean_curve(plan: Plan, signals: np.ndarray, voxels: np.ndarray, fit: ModelFit) -> np.ndarray:
    """An echo at which any of the voxels is clipped counts as clipped. Complex signals would cancel, so each is first
    brought to a φ of 0 and to the region's median frequency, by its `fit`."""
    if not len(voxels):
        return np.full(len(plan.protocol), np.nan, np.result_type(signals, float))
    median_frequency = np.nanmedian(fit.params["frequency"][voxels]) if plan.choices.use_phase else 0

    def aligned(block: np.ndarray) -> np.ndarray:
        if not plan.choices.use_phase:
            return signals[block].astype(float)
        turns = np.outer(fit.params["frequency"][block] - median_frequency, plan.protocol.echo_times)
        return signals[block] * np.exp(-1j * np.nan_to_num(fit.params["phase"][block, None] + 2 * np.pi * turns))

    mean = np.sum([aligned(block).sum(0) for block in _blocks(voxels)], axis=0) / len(voxels)
    if not plan.ceilings:
        return mean
    clipped = np.any([is_clipped(signals[block], plan.ceilings).any(0) for block in _blocks(voxels)], axis=0)
    return np.where(clipped, plan.ceilings, mean)


def mismatch(names: Mapping[int, str], labels: set[int]) -> str | None:
    """A warning, if a table of names seems to belong to another image. A table may well name more than is there."""
    if not names or not (unnamed := sorted(labels - {0} - names.keys())):
        return None
    warning = f"the table of names does not match the labels: label {', '.join(map(str, unnamed[:10]))} has no name"
    if 0 in names and all(label - 1 in names for label in labels - {0}):
        warning += f", and 0 has one ({names[0]}); if the table counts from 0, every name is one label out"
    return warning
