"""The posterior maps of one chunk of voxels."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.status import Status
from ..engine.chunk import ChunkFitter, record_type
from ..engine.objective import Decay, Voxels
from ..likelihoods import Gaussian
from ..linear import Scale
from ..models.coordinates import Parameters
from ..noise.magnitude import expected_magnitude, log_likelihood, without_floor
from ..planning.bounds import Bounds
from ..planning.maps import posterior_maps
from .library import decays, reported_values
from .mixture import Mixture, Priors
from .sampler import Draws, Effort, Observed, Sampler
from .space import Space

# A learned prior's own error is larger than that of a few hundred draws. The flat prior is exact, and gets more.
EFFORTS = {"image": Effort(draws=256, effective=50, particles=256), "flat": Effort(1024, 400, 1024)}
_ROUGH = Effort(draws=32, effective=30, particles=0)
_DRAWS_AT_ONCE = 2**17
# In peaks: an open end would leave the evidence undefined.
_WIDEST = 100.0
# The normal law that guides the draws of a Rician fit is made wider than the noise, so that it covers the true one.
_GUIDE_WIDENING = 1.2


class Settings(NamedTuple):
    """`prior` is "image" or "flat", and `priors` has each model's. The noise is known with so many
    `degrees_of_freedom`."""

    prior: str
    priors: Mapping[str, Priors]
    degrees_of_freedom: float


def starting_priors(bounds: Bounds, prior: str) -> Priors:
    """Before any learning."""
    start = Space(bounds).flat_prior() if prior == "flat" else Space(bounds).wide_prior()
    return Priors(start, start)


def posterior_records(
    fitter: ChunkFitter, signals: Float[np.ndarray, "voxels echoes"], noise: np.ndarray, settings: Settings
) -> np.ndarray:
    """The fields of `posterior_maps`, for each voxel."""
    maps = posterior_maps(fitter.plan.models, fitter.plan.choices.cross_validate)
    records = np.zeros(len(signals), record_type(maps))
    for name in (output.name for output in maps if output.dtype is None):
        records[name] = np.nan
    effort = EFFORTS[settings.prior]
    for batch in _batches(fitter, signals, noise, settings, effort):
        for label in fitter.plan.labels:
            measures = _measures(batch, label, batch.draw(label, effort))
            if fitter.plan.choices.cross_validate:
                measures["posterior_loo_mse"] = _left_out_error(batch, label)
            for measure, values in measures.items():
                records[f"{label}_{measure}"][batch.rows] = values
    return records


def training_draws(fitter: ChunkFitter, signals: np.ndarray, noise: np.ndarray, settings: Settings) -> Parameters:
    """For each model, a few draws of z for each voxel that can be fitted, as (voxels, draws, axes)."""
    draws: dict[str, list[np.ndarray]] = {label: [] for label in fitter.plan.labels}
    for batch in _batches(fitter, signals, noise, settings, _ROUGH):
        for label, found in draws.items():
            found.append(batch.draw(label, _ROUGH, "z").values["z"])
    return {label: np.concatenate(found) for label, found in draws.items() if found}


def credible_bands(fitter: ChunkFitter, signals: np.ndarray, noise: np.ndarray, settings: Settings) -> Parameters:
    """For each model, the ends of the central 95% of the expected data, as (voxels, 2, echoes in order)."""
    bands = {label: np.full((len(signals), 2, len(fitter.positions)), np.nan) for label in fitter.plan.labels}
    effort = EFFORTS[settings.prior]
    for batch in _batches(fitter, signals, noise, settings, effort):
        for label, band in bands.items():
            band[batch.rows] = np.quantile(batch.expected(label, effort), [0.025, 0.975], axis=1).swapaxes(0, 1)
    return bands


class _Batch(NamedTuple):
    """Some voxels of a chunk, as (echoes in order, voxels), with NaN for samples that have no weight."""

    fitter: ChunkFitter
    settings: Settings
    rows: np.ndarray
    signals: np.ndarray
    noise: np.ndarray
    scale: Scale

    def draw(self, label: str, effort: Effort, wanted: str = "parameters") -> Draws:
        """A0 and C are in peaks."""
        choices, observed = self.fitter.plan.choices, self.observed(label)
        if choices.sigma is None:
            return self._sampler(label, effort)(observed, wanted)

        # A rough pass finds the signal, and the guide is then the normal law with the true law's slope there.
        data, sigma, channels = observed.voxels.signal, observed.voxels.sigma, choices.channels
        rough = Observed(dataclasses.replace(observed.voxels, signal=without_floor(data, sigma, channels)))
        level = _signals(self._sampler(label, _ROUGH)(rough, "curve")).mean(1).T
        above, below = (log_likelihood(data, level + step * sigma, sigma, channels) for step in (0.01, -0.01))
        width = _GUIDE_WIDENING * sigma
        guide = dataclasses.replace(observed.voxels, signal=level + sigma * (above - below) / 0.02, sigma=width)
        return self._sampler(label, effort)(Observed(guide, data, channels, widening=_GUIDE_WIDENING), wanted)

    def expected(self, label: str, effort: Effort) -> Float[np.ndarray, "voxels draws echoes"]:
        """The data that each draw expects, in the input's unit."""
        signals, choices = _signals(self.draw(label, effort, "curve")), self.fitter.plan.choices
        signals = signals * self.scale.peak[:, None, None]
        return signals if choices.sigma is None else expected_magnitude(signals, choices.sigma, choices.channels)[0]

    def observed(self, label: str) -> Observed:
        lower, upper, limits = self.fitter.plan.reported[label].bounds.box(self.scale)
        for name, ends in limits.items():
            low, high = np.nan_to_num(ends, neginf=-_WIDEST, posinf=_WIDEST)
            limits[name] = low, np.maximum(low, high)
        voxels = Voxels(self.signals / self.scale.peak, lower, upper, limits, self.noise / self.scale.peak)
        return Observed(voxels, degrees_of_freedom=self.settings.degrees_of_freedom)

    def _sampler(self, label: str, effort: Effort) -> Sampler:
        bounds = self.fitter.plan.reported[label].bounds
        likelihood = Gaussian(self.fitter.plan.likelihood.root_weights)
        return Sampler(bounds, self.fitter.positions, likelihood, self.settings.priors[label], effort)


def _batches(
    fitter: ChunkFitter, signals: np.ndarray, noise: np.ndarray, settings: Settings, effort: Effort
) -> Iterator[_Batch]:
    ordered, status = fitter.prepared(signals)
    usable = np.flatnonzero((status == Status.CONVERGED) & (noise > 0))
    size = max(1, min(_DRAWS_AT_ONCE // effort.draws, 2**24 // (effort.draws * len(ordered))))
    # These settings belong to the thread, and hold for the caller while it has a batch.
    with fitter.settings():
        for start in range(0, len(usable), size):
            rows = usable[start : start + size]
            chosen = ordered.take(rows, axis=1)
            yield _Batch(fitter, settings, rows, chosen, noise[rows].astype(float), fitter.scale(chosen))


def _signals(draws: Draws) -> np.ndarray:
    return draws.values["A0"][..., None] * draws.values["curve"] + draws.values["C"][..., None]


def _measures(batch: _Batch, label: str, draws: Draws) -> Parameters:
    bounds, voxels = batch.fitter.plan.reported[label].bounds, batch.observed(label).voxels
    limits = bounds.limits | bounds.linear_limits(batch.scale)
    widths = _prior_widths(bounds, batch.settings.priors[label].start, tuple(batch.fitter.positions.tolist()))
    spans = {name: 0.95 * (high - low) * batch.scale.peak for name, (low, high) in voxels.linear_limits.items()}
    widths = widths | spans

    measures = {"log_evidence": draws.log_evidence, "unresolved": ~draws.resolved}
    for name, values in draws.values.items():
        ends = _interval(values) * (batch.scale.peak if name in spans else 1)
        low, median, high = ends.clip(*limits[name]) if name in limits else ends
        narrowing = np.nan_to_num(_width(bounds, name, low, high) / widths[name], nan=1.0)
        summary = {"median": median, "low": low, "high": high, "information": (1 - narrowing).clip(0, 1)}
        measures |= {f"{name}_{statistic}": found for statistic, found in summary.items()}
    return measures


def _interval(draws: Float[np.ndarray, "voxels draws"]) -> Float[np.ndarray, "3 voxels"]:
    """The 2.5%, 50% and 97.5% points."""
    ordered = np.sort(draws, axis=1)
    places = np.array([0.025, 0.5, 0.975]) * draws.shape[1] - 0.5
    below, above = (ordered[:, np.floor(places).astype(int) + step].astype(float) for step in (0, 1))
    return np.where(np.isfinite(above), below + (places % 1) * (above - below), above).T


def _width(bounds: Bounds, name: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    is_log = name == "decay_time" or bounds.model.declaration(name).log
    return np.log(high / low) if is_log else high - low


@functools.lru_cache(maxsize=32)
def _prior_widths(bounds: Bounds, start: Mixture, te: tuple[float, ...]) -> Parameters:
    """Of the starting prior's central 95%."""
    space = Space(bounds)
    z = start.points(4096 if len(te) <= 4096 else 256)
    z = z[:, space.is_allowed(space.coordinates(z))]
    curves = decays(Decay.exact(bounds, np.array(te), pad=False), space.coordinates(z))
    widths = {}
    for name, values in reported_values(space, z, curves, np.array(te)).items():
        low, _, high = _interval(values[None])
        widths[name] = _width(bounds, name, low, high)
    return widths


def _left_out_error(batch: _Batch, label: str) -> np.ndarray:
    """Each echo is predicted by the posterior mean, given the others."""
    errors = np.empty_like(batch.signals)
    for echo, measured in enumerate(batch.signals):
        others, scale = batch.fitter.without_sample(batch.signals, echo)
        fold = batch._replace(signals=others, scale=scale)
        errors[echo] = (fold.expected(label, _ROUGH._replace(draws=256))[..., echo].mean(1) - measured) ** 2
    return np.nanmean(errors, axis=0)
