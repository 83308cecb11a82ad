"""The posterior maps of one chunk of voxels."""

import dataclasses
import functools
import threading
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.arrays import Curves, Lanes, moduli, take
from ..common.status import Status
from ..data.known import Known
from ..engine.chunk import Chunk, ChunkFitter, record_type
from ..engine.objective import Voxels
from ..linear import Scale
from ..models.coordinates import Parameters
from ..planning.plan import Plan
from .priors import Learning, Priors, learn
from .sampler import Draws, Effort, Sampler
from .space import Space
from .summaries import summaries
from .weights import Observed

# A learned prior's own error is larger than that of a hundred draws. The flat prior is exact, and gets more.
EFFORTS = {
    "image": Effort(draws=128, attempts=((2**11, 128), (2**13, 256)), target_ess=32, least_ess=24, particles=64),
    "flat": Effort(
        draws=1024,
        attempts=((2**14, 2048), (2**15, 2048)),
        target_ess=800,
        least_ess=80,
        particles=256,
        least_entries=50,
    ),
}
_ROUGH = Effort(draws=32, attempts=((2**11, 128),), target_ess=20, least_ess=20, particles=0)
# With few entries, all the voxels of a tissue would draw from the same ones, and the prior would learn those.
_TRAINING = Effort(draws=256, attempts=((2**14, 256),), target_ess=50, least_ess=25, particles=0)
# Raised when the sampler changes, so that one run never mixes the chunks of two.
SAMPLER_VERSION = 4
_DRAWS_AT_ONCE = 2**17
# In peaks: an open end would leave the evidence undefined.
_WIDEST = 100.0
# In noise levels. A uniform C would stand in for the slow tail of a fractional decay, and so bias α and ω.
OFFSET_SCALE = 0.3
# In peaks: a scale at which the prior of C is uniform.
_UNIFORM_SCALE = 1e6
# The normal law that guides the draws under another likelihood is made wider than the noise, to cover the true one.
_GUIDE_WIDENING, _MOST_WEAKENING = 1.2, 8


class Settings(NamedTuple):
    """`prior` is "image" or "flat", and `priors` has each model's. The noise is known with so many
    `degrees_of_freedom`. Until `is_final`, the priors are still being learned."""

    prior: str
    priors: Mapping[str, Priors]
    degrees_of_freedom: float
    is_final: bool = False

    @classmethod
    def of(cls, plan: Plan, degrees_of_freedom: float) -> "Settings":
        """Before any learning."""
        name, spaces = plan.choices.prior, {label: Space(task.bounds) for label, task in plan.reported.items()}
        starts = {
            label: space.flat_prior() if name == "flat" else space.wide_prior() for label, space in spaces.items()
        }
        return cls(name, {label: Priors(start, start) for label, start in starts.items()}, degrees_of_freedom)


def posterior_records(fitter: ChunkFitter, chunk: Chunk, noise: np.ndarray, settings: Settings) -> np.ndarray:
    """The fields of `posterior_maps`, for each voxel. Here and below, `noise` has a column for each model."""
    maps = fitter.plan.posterior_maps
    records = np.zeros(len(noise), record_type(maps))
    for name in (output.name for output in maps if output.dtype is None):
        records[name] = np.nan
    effort = EFFORTS[settings.prior]
    for batch in _batches(fitter, chunk, noise, settings, effort):
        for label in fitter.plan.labels:
            measures = batch.summaries(label, effort)
            if fitter.plan.choices.cross_validate:
                measures["posterior_loo_mse"] = _left_out_error(batch, label)
            for measure, values in measures.items():
                records[f"{label}_{measure}"][batch.rows] = values
    return records


def learned_priors(fitter: ChunkFitter, label: str, chunk: Chunk, noise: np.ndarray, settings: Settings) -> Priors:
    """One model's, from these voxels."""
    priors = settings.priors[label]
    for _ in range(Learning.of(fitter.plan.choices).steps):
        effort, draws = _ROUGH if priors.is_learned else _TRAINING, []
        for batch in _batches(fitter, chunk, noise, settings._replace(priors={label: priors}), effort):
            x = batch.draw(label, effort).x.T
            z = batch.sampler(label).space.positions(x.reshape(-1, x.shape[2]).T.astype(float))
            draws.append(z.T.reshape(x.shape))
        priors = learn(np.concatenate(draws), priors)
    return priors


def log_evidence(fitter: ChunkFitter, label: str, chunk: Chunk, noise: np.ndarray, settings: Settings) -> Lanes:
    """One model's, without any of its other maps."""
    evidence, effort = np.full(len(noise), np.nan), EFFORTS[settings.prior]
    for batch in _batches(fitter, chunk, noise, settings, effort):
        evidence[batch.rows] = batch.draw(label, effort).log_evidence
    return evidence


def credible_bands(fitter: ChunkFitter, chunk: Chunk, noise: np.ndarray, settings: Settings) -> Parameters:
    """For each model, the ends of the central 95% of the expected magnitude, as (voxels, 2, echoes in order)."""
    bands = {label: np.full((len(noise), 2, len(fitter.positions)), np.nan) for label in fitter.plan.labels}
    effort = EFFORTS[settings.prior]
    for batch in _batches(fitter, chunk, noise, settings, effort):
        for label, band in bands.items():
            band[batch.rows] = np.quantile(moduli(batch.expected(label, effort)), [0.025, 0.975], axis=1).transpose(
                2, 0, 1
            )
    return bands


class _Batch(NamedTuple):
    """Some voxels of a chunk, as (echoes in order, voxels), with NaN for samples that have no weight."""

    fitter: ChunkFitter
    settings: Settings
    rows: np.ndarray
    signals: Curves
    known: Known
    noise: dict[str, Lanes]
    scale: Scale

    def summaries(self, label: str, effort: Effort) -> Parameters:
        """One model's maps, without its name."""
        sampler, limits = self.sampler(label), self._voxels(label).linear_limits
        doubt = Learning.of(self.fitter.plan.choices).doubt if self.settings.prior == "image" else 0
        return summaries(sampler, self.draw(label, effort), self.scale, limits, doubt)

    def draw(self, label: str, effort: Effort) -> Draws:
        """For signals with a peak of 1."""
        sampler, voxels, likelihood = self.sampler(label), self._voxels(label), self.fitter.plan.weighted_likelihood
        # C stands for the noise floor, so unless the user has bounded it, its prior has the scale of the noise.
        is_floor = self.settings.prior == "image" and self.fitter.plan.limits_offset
        scale = OFFSET_SCALE * voxels.sigma if is_floor else np.full_like(voxels.sigma, _UNIFORM_SCALE)
        shift = self._shift(label) if voxels.known.values and not sampler.bounds.model.limits_from_known else None
        if likelihood.is_unbiased:
            return sampler(Observed(voxels, scale, shift=shift), effort)

        # A rough pass finds the signal, and the guide is then the normal law with the true law's slope there.
        data, sigma = voxels.signal, self._noise_of_the_floor(label) / self.scale.peak
        repeats = (sigma / voxels.sigma) ** 2 if self.fitter.plan.choices.neighbours else None
        rough = Observed(dataclasses.replace(voxels, signal=likelihood.without_bias(data, sigma)), scale, shift=shift)
        drawn = sampler.signals(sampler(rough, _ROUGH), voxels.known)
        level, observed = drawn.mean(1), Observed(voxels, scale, data, sigma, shift, repeats)
        above, below = (observed.log_density(likelihood, level + step * sigma) for step in (0.01, -0.01))
        guide = level + voxels.sigma**2 / sigma * (above - below) / 0.02 / likelihood.root_weights**2 + 0 * data
        # Near the floor the mean hardly follows the signal, so the data say less than their noise suggests.
        spread = likelihood.root_weights**2 * drawn.var(1) + 1e-30
        weakening = spread.sum(0) / np.sum(spread * likelihood.mean(level, sigma)[1] ** 2, axis=0)
        widening = _GUIDE_WIDENING * np.nan_to_num(weakening, nan=1).clip(1, _MOST_WEAKENING)
        guided = dataclasses.replace(voxels, signal=guide, sigma=widening * voxels.sigma)
        return sampler(dataclasses.replace(observed, voxels=guided), effort)

    def _shift(self, label: str) -> Curves:
        """How rounding the known maps changes the least-squares curve. Unless the proposal allows for that, it misses
        the posterior of precise data."""
        fit = self.fitter.fit_all(self.signals, self.scale, self.known, up_to=label)[label]
        known = fit.voxels.known
        curves = known.attenuated(self.sampler(label).curves(fit.optimum.x, known.rounded)), fit.optimum.curve
        rounded, exact = (fit.linear_part.signal(fit.optimum.coefficients, curve) for curve in curves)
        return np.nan_to_num(rounded - exact, posinf=0, neginf=0)

    def expected(self, label: str, effort: Effort) -> Float[np.ndarray, "samples draws voxels"]:
        """The data that each draw expects, in the input's unit."""
        signals = self.sampler(label).signals(self.draw(label, effort), self._voxels(label).known)
        return self.fitter.plan.likelihood.mean(signals * self.scale.peak, self._noise_of_the_floor(label))[0]

    def _noise_of_the_floor(self, label: str) -> Lanes:
        """In the input's unit. Pooled curves have less noise, but keep the floor of one voxel."""
        plan, noise = self.fitter.plan, self.noise[label]
        return (
            np.full_like(noise, plan.likelihood.sigma) if plan.choices.neighbours and plan.likelihood.sigma else noise
        )

    def sampler(self, label: str) -> Sampler:
        settings = self.settings
        has_times = settings.is_final and self.fitter.plan.protocol.is_echo_train
        with _samplers_lock:
            return _sampler(self.fitter, label, settings.priors[label], settings.degrees_of_freedom, has_times)

    def _voxels(self, label: str) -> Voxels:
        bounds, peak = self.fitter.plan.reported[label].bounds, self.scale.peak
        known = self.known.only(bounds.model.known_maps)
        lower, upper, limits = bounds.box(self.scale, known.values)
        for name, ends in limits.items():
            low, high = np.nan_to_num(ends, neginf=-_WIDEST, posinf=_WIDEST)
            limits[name] = low, np.maximum(low, high)
        return Voxels(self.signals / peak, lower, upper, limits, self.noise[label] / peak, known)


_samplers_lock = threading.Lock()


@functools.lru_cache(maxsize=16)
def _sampler(fitter: ChunkFitter, label: str, priors: Priors, degrees_of_freedom: float, has_times: bool) -> Sampler:
    return Sampler(
        fitter.plan.reported[label].bounds, fitter.plan.weighted_likelihood, priors, degrees_of_freedom, has_times
    )


def _batches(
    fitter: ChunkFitter, chunk: Chunk, noise: np.ndarray, settings: Settings, effort: Effort
) -> Iterator[_Batch]:
    ordered, all_known, status = fitter.prepared(chunk)
    usable = np.flatnonzero((status == Status.CONVERGED) & (noise > 0).all(1))
    size = max(1, min(_DRAWS_AT_ONCE // effort.draws, 2**24 // (effort.draws * len(ordered))))
    # These settings belong to the thread, and hold for the caller while it has a batch.
    with fitter.settings():
        for start in range(0, len(usable), size):
            rows = usable[start : start + size]
            chosen, known = take((ordered, all_known), rows)
            levels = dict(zip(fitter.plan.labels, noise[rows].T.astype(float, order="C"), strict=True))
            yield _Batch(fitter, settings, rows, chosen, known, levels, fitter.scale(chosen))


def _left_out_error(batch: _Batch, label: str) -> np.ndarray:
    """Each sample is predicted by the posterior mean, given the others."""
    errors, likelihood = np.empty(batch.signals.shape), batch.fitter.plan.weighted_likelihood
    for sample, measured in enumerate(batch.signals):
        others, scale = batch.fitter.without_sample(batch.signals, sample)
        fold = batch._replace(signals=others, scale=scale)
        errors[sample] = abs(fold.expected(label, _ROUGH._replace(draws=64))[sample].mean(0) - measured) ** 2
    return np.nanmean(likelihood.root_weights**2 * errors, axis=0) / likelihood.values_per_sample
