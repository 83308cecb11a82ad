"""The spectra of one chunk of voxels, and their maps."""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..common.arrays import Curves, Lanes, take
from ..common.status import Status
from ..data.known import Known
from ..engine.chunk import Chunk, ChunkFitter, empty_records
from ..engine.prediction import interpolated_decay_time
from ..engine.uncertainty import information_criteria
from ..models.builtin.spectrum import FEWEST_ECHOES, Spectrum
from ..planning.bounds import Bounds
from ..planning.maps import spectrum_maps
from ..runtime.shapes import in_blocks
from .basis import basis_of
from .nnls import linearised
from .search import Estimate, Search

# Each takes the noise floor out of the data by the last fit's curves.
_PASSES_WITH_A_FLOOR = 3
FOLDS = 5


def spectrum_records(fitter: ChunkFitter, chunk: Chunk, bounds: Bounds) -> np.ndarray:
    """One record for each voxel."""
    signals, known, status = fitter.prepared(chunk)
    status[(status == Status.CONVERGED) & (np.count_nonzero(~np.isnan(signals), 0) < FEWEST_ECHOES)] = Status.CLIPPED
    records = empty_records(spectrum_maps(bounds, fitter.plan.choices.cross_validate), status)
    usable = np.flatnonzero(status == Status.CONVERGED)
    with fitter.settings():
        for start in range(0, len(usable), fitter.batch.voxels):
            rows = usable[start : start + fitter.batch.voxels]
            given = take((signals, known), rows)
            maps = _Spectra(fitter, bounds, *given).maps()
            if fitter.plan.choices.cross_validate:
                each_echo = np.arange(len(signals))[:, None]
                maps["loo_mse"] = _left_out_error(fitter, given[0], each_echo, _predictor(fitter, bounds, given[1]))
            for name, values in maps.items():
                records[f"{Spectrum.name}_{name}"][rows] = values
    return records


def compared_at_left_out_echoes(
    fitter: ChunkFitter, chunk: Chunk, bounds: Bounds, labels: Sequence[str]
) -> dict[str, Lanes]:
    """The error of the spectrum, and of the plan's models with these `labels`, at echoes that no fit has seen.

    The first and the last echo always stay, since predicting them would be an extrapolation.
    """
    signals, known, _ = fitter.prepared(chunk)
    folds = [np.arange(1 + first, len(signals) - 1, FOLDS) for first in range(FOLDS)]

    def by_the_models(others: Curves) -> Curves:
        scale = fitter.scale(others)
        fits = fitter.fit_all(others, scale, known)
        return np.stack([fits[label].optimum.expected * scale.peak for label in labels])

    with fitter.settings():
        errors = _left_out_error(fitter, signals, folds, by_the_models)
        spectrum = _left_out_error(fitter, signals, folds, _predictor(fitter, bounds, known))
    return dict(zip(labels, errors, strict=True)) | {Spectrum.name: spectrum}


def _predictor(fitter: ChunkFitter, bounds: Bounds, known: Known) -> Callable[[Curves], Curves]:
    return lambda signals: _Spectra(fitter, bounds, signals, known).expected


def _left_out_error(
    fitter: ChunkFitter, signals: Curves, folds: Iterable[np.ndarray], predict: Callable[[Curves], Curves]
) -> Lanes:
    """The mean squared error in predicting the samples of each fold, by a whole fit of the others."""
    errors = []
    for fold in folds:
        others = signals.copy()
        others[fold] = np.nan
        errors.append((fitter.plan.weighted_likelihood.root_weights * (predict(others) - signals))[..., fold, :])
    return np.nanmean(np.concatenate(errors, axis=-2) ** 2, axis=-2)


class _Spectra:
    """The fit of some voxels, whose samples are in order, and are NaN where they do not count."""

    def __init__(self, fitter: ChunkFitter, bounds: Bounds, signals: Curves, known: Known) -> None:
        self.model: type[Spectrum] = bounds.model  # type: ignore[assignment]
        self.first_echo = fitter.positions[0]
        self.signals, self.peak, self.likelihood = (
            signals,
            np.fmax.reduce(abs(signals)),
            fitter.plan.weighted_likelihood,
        )
        self.basis, self.lanes = basis_of(self.model, tuple(fitter.positions)), fitter.batch.lanes_for_descents(True)
        angles = (known.values["angle"],) * 2 if "angle" in known.values else bounds.limits["angle"]
        self.cosines = tuple(np.cos(np.radians(end)) + 0 * self.peak for end in angles[::-1])

        data, sigma, bias = signals / self.peak, (self.likelihood.sigma or 0.0) / self.peak, 0.0
        for _ in range(1 if self.likelihood.is_unbiased else _PASSES_WITH_A_FLOOR):
            weighted = self.likelihood.weigh(data - bias)
            factors = known.attenuated(weighted.root_weights + np.zeros(signals.shape))
            search = Search(self.basis, weighted.values, factors, self.cosines, self.lanes)
            self.estimate: Estimate = search.estimate(self.model.constants["weight"])
            curves = known.attenuated(self.basis.curves(self.estimate.amplitudes, self.estimate.problem.cosine))
            bias = self.likelihood.mean(curves, sigma)[0] - curves
        self.expected = self.peak * (curves + bias)

    def maps(self) -> dict[str, np.ndarray]:
        """By their measures."""
        (problem, x, converged), T2, is_myelin = self.estimate, self.model.grid(), self.model.is_myelin()
        A0, (least, most) = x.sum(0), self.cosines
        mwf, log_T2 = is_myelin @ x / A0, np.log(T2) @ x / A0
        values = {
            "A0": A0 * self.peak,
            "mwf": mwf,
            "T2": np.exp(log_T2),
            "angle": np.degrees(np.arccos(problem.cosine)),
        }

        # A fraction of 0 is not certain, so there the middle of myelin's range counts as free.
        is_free = x > 0
        is_free[is_myelin.sum() // 2] |= mwf == 0
        gradients = np.stack([self.peak + 0 * x, (is_myelin[:, None] - mwf) / A0, (np.log(T2)[:, None] - log_T2) / A0])
        gradients[2] *= values["T2"]
        given_the_angle, turns, information, count = in_blocks(
            functools.partial(linearised, self.basis), self.lanes, problem, x, is_free.astype(float), gradients
        )
        of_cosine = np.where(least < most, 1 / information, 0)
        variances = np.vstack(
            [given_the_angle + turns**2 * of_cosine, of_cosine * np.degrees(1) ** 2 / (1 - problem.cosine**2)]
        )

        samples, free = np.count_nonzero(~np.isnan(self.signals), 0), count + (least < most)
        mse = np.nansum((self.likelihood.root_weights * (self.expected - self.signals)) ** 2, axis=0) / samples
        noise_variance = np.where(samples > free + 0.5, mse / self.peak**2 * samples / (samples - free), np.nan)
        deviations = dict(zip(values, np.sqrt(variances.clip(0) * noise_variance), strict=True))
        is_at_bound = (problem.cosine <= least) | (problem.cosine >= most)
        deviations["angle"][is_at_bound] = np.nan
        bits = {name: 1 << bit for bit, name in enumerate(self.model.reported())}
        sees_myelin = self.model.sees_myelin(self.first_echo)
        if not sees_myelin:
            values["mwf"] = deviations["mwf"] = np.full_like(mwf, np.nan)

        times = np.geomspace(T2[0] / 2, 2 * T2[-1], 64)[:, None]
        maps = values | {f"{name}_sd": deviation for name, deviation in deviations.items()}
        maps["aicc"], maps["bic"] = information_criteria(mse, self.peak, samples, free)
        return maps | {
            "amplitudes": (x * self.peak).T,
            "weight": problem.weight,
            "mse": mse,
            "decay_time": interpolated_decay_time(np.exp(-times / T2) @ x / A0, times),
            "status": np.select([~(A0 > 0), converged], [Status.FAILED, Status.CONVERGED], Status.STEP_LIMIT),
            "at_bound": is_at_bound * bits["angle"],
            "unidentified": np.full(len(A0), 0 if sees_myelin else bits["mwf"]),
        }
