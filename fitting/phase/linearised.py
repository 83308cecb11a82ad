"""How a voxel's fit responds to a small change in the phase of each echo."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.arrays import Lanes, real_rows
from ..engine.chunk import Chunk, ChunkFitter, Fitted
from ..engine.multistart import count_samples
from ..models.coordinates import Parameters


class Linearised(NamedTuple):
    """How each voxel's squared error depends on a small change δ in the phase of its echoes, with its own parameters
    following: it falls by  2 gradient · δ − δᵀ (diag(stiffness) − absorbed absorbedᵀ) δ.

    `values` are the fit's parameters. `mse` is its error, and `first_mse` that of the plan's first model. `criterion`
    is the AIC of the best model, and `real_criterion` that of the best one with a real decay.
    """

    gradient: Float[np.ndarray, "voxels echoes"]
    stiffness: Float[np.ndarray, "voxels echoes"]
    absorbed: Float[np.ndarray, "voxels echoes parameters"]
    values: Parameters
    mse: Lanes
    first_mse: Lanes
    criterion: Lanes
    real_criterion: Lanes

    @property
    def log_error(self) -> float:
        """The mean of log MSE, by which fits of the same voxels are compared."""
        return float(np.nanmean(np.log(self.mse + 1e-300)))


def linearised(fitter: ChunkFitter, chunk: Chunk, label: str) -> Linearised:
    """About the fit of the model `label`. The results have the echoes in order of time."""
    with fitter.settings():
        ordered, known, _ = fitter.prepared(chunk)
        scale = fitter.scale(ordered)
        fits = fitter.fit_all(ordered, scale, known, up_to=label)
        fit, samples = fits[label], count_samples(fits[label].voxels)
        tasks = [task for task in fitter.plan.tasks if task.label in fits]
        criteria = [samples * np.log(fits[task.label].optimum.squared_error) + 2 * task.free for task in tasks]
        real = [aic for aic, task in zip(criteria, tasks, strict=True) if not task.bounds.shape.is_complex]
        weights, expected = fit.optimum.by_signal, fit.optimum.expected
        gradient = np.nan_to_num(weights**2 * (expected.conj() * fit.voxels.signal).imag)

        variance = fit.optimum.squared_error / samples
        jacobian, information = _free_columns(fit, variance)
        overlaps = ((1j * weights * expected).conj() * jacobian).real.T
        information = information + np.einsum("arv,brv->vab", *[np.stack(list(map(real_rows, jacobian)))] * 2)
        variances, axes = np.linalg.eigh(np.nan_to_num(information))
        absorbed = overlaps @ axes / np.sqrt(variances.clip(1e-12))[:, None]
    power = scale.peak**2
    gradient, stiffness = (np.nan_to_num(power * part).T for part in (gradient, abs(weights * expected) ** 2))
    absorbed = np.nan_to_num(scale.peak[:, None, None] * absorbed)
    errors = power * variance, power * fits[tasks[0].label].optimum.squared_error / samples
    best = np.fmin.reduce(criteria), np.fmin.reduce(real or criteria)
    return Linearised(gradient, stiffness, absorbed, fit.values, *errors, *best)


def _free_columns(fit: Fitted, variance: Lanes) -> tuple[np.ndarray, Float[np.ndarray, "voxels columns columns"]]:
    """The signal's Jacobian by the parameters that are not on a bound, and what their bounds add to JᵀJ."""
    optimum, voxels = fit.optimum, fit.voxels
    by_coordinate, by_coefficient = fit.linear_part.jacobian(optimum.coefficients, optimum.curve, optimum.jacobian)
    is_free = (optimum.x > voxels.lower) & (optimum.x < voxels.upper)
    columns = [column * free for column, free in zip(by_coordinate, is_free, strict=True)]
    columns += [column * np.less(*voxels.linear_limits[name]) for name, column in by_coefficient.items()]
    ridges = np.full((len(variance), len(columns)), 1e-12)
    ridges[:, : len(is_free)] += (12 * variance / (voxels.upper - voxels.lower).clip(1e-6) ** 2).T
    return optimum.by_signal * np.array(columns), ridges[..., None] * np.eye(len(columns))
