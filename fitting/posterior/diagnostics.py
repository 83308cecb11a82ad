"""What is decided for the whole scan at once: the noise, the misfits and the models' odds, and their description."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..common.messages import InputError
from ..common.status import is_fitted
from ..noise import level
from ..noise.clipping import clipped_counts
from ..noise.estimates import Repeats
from ..noise.level import SMOOTHING
from ..planning.maps import model_codes
from ..planning.plan import Plan
from .chunk import OFFSET_SCALE, Settings
from .priors import COMPONENTS, LEAST_VARIANCE, MOST_TRAINING_VOXELS, RARE_VARIANCE, START_SHIFT, WIDE_SHARE, Learning
from .sampler import log_likelihood
from .space import FLAT_SHARE

FALSE_ALARMS = 1e-3
# In peaks. Simulated data may have none at all.
_LEAST_NOISE = 1e-5
# Times the largest χ² that passes the test. Such a model has no probability to speak of.
_HOPELESS = 4

SPACE = (
    "Each prior is a mixture of normal laws in z, where z is the normal quantile of a parameter's fraction of the way "
    "from its low to its high bound, on a logarithmic scale where log is true."
)

_SOURCES = {
    "components": "estimated from the signals' weakest principal components",
    "residuals": "estimated from the least-squares residuals",
    "repeats": "estimated from the differences between repeated volumes at b = 0",
    "differences": "estimated from the differences between adjacent voxels",
    "background": "estimated from the background",
    "lowered": "lowered as far as averaging with the neighbours had lowered the noise",
    "smoothed": f"smoothed in space by a Gaussian of {SMOOTHING:g} voxels",
    "pooled": "pooled over all curves",
}


class Noise(NamedTuple):
    """The noise levels of a scan's voxels.

    Attributes:
        level: As it was given or estimated. `source` says which, and it is known with so many `degrees_of_freedom`.
        common: That at which the models are compared. It is higher where none fits.
        used: That at which each model is sampled. Where a model does not fit at an estimated `level`, its residual
            takes that place, so that its intervals are not too narrow.
        evidence_shift: What brings each log-evidence to the common level.
        misfit: Where no model fits.
        can_train: Where every model has a least-squares fit.
    """

    level: Float[np.ndarray, " voxels"]
    common: Float[np.ndarray, " voxels"]
    used: Float[np.ndarray, "voxels models"]
    evidence_shift: Float[np.ndarray, "voxels models"]
    degrees_of_freedom: float
    misfit: Bool[np.ndarray, " voxels"]
    can_train: Bool[np.ndarray, " voxels"]
    source: str


def noise_of(
    plan: Plan,
    signals: np.ndarray,
    maps: Mapping[str, np.ndarray],
    given: Any,
    source: str | None,
    geometry: Any,
    repeats: Repeats | None,
) -> Noise:
    """From the data and their least-squares `maps`. `given` is the level if that is known already, and `source` is
    where it came from, unless from the user. For an image, `geometry` is its mask and voxel sizes."""
    samples, errors = _errors(plan, signals, maps)
    lowest_error = np.fmin.reduce(errors)
    fitted = np.isfinite(lowest_error)
    if given is not None:
        sigma, degrees_of_freedom, source = np.full(len(signals), given, float), np.inf, source or "given"
    elif not fitted.any():
        sigma, degrees_of_freedom, source = np.full(len(signals), np.nan), np.inf, "unknown"
    else:
        if repeats:
            variances, source = level.Variances(repeats.variances, repeats.degrees_of_freedom), "repeats"
        else:
            variances, source = _variances(
                plan, signals, maps, fitted & (clipped_counts(signals, plan.ceilings) == 0), samples
            )
        sigma, degrees_of_freedom, source = _estimated(plan, variances, source, geometry)
    sigma = np.maximum(sigma, _LEAST_NOISE * np.where(fitted, functools.reduce(np.maximum, map(abs, signals.T)), 0))

    spare, worst = _spare_and_worst(plan, samples)
    misfit = lowest_error > worst * sigma**2
    common = np.where(misfit, np.sqrt(lowest_error / spare), np.where(fitted, sigma, np.nan))
    # A level that the user gave holds for every model, unless none fits, or this one is hopeless.
    is_raised = errors > worst * sigma**2 * (_HOPELESS if source == "given" else 1)
    used = np.where(is_raised, np.sqrt(errors / spare), common)
    shift = _evidence_shift(plan, samples, errors, common, used, degrees_of_freedom)
    by_all = np.all([is_fitted(maps[f"{label}_status"]) for label in plan.labels], axis=0)
    return Noise(sigma, common, used.T, shift.T, degrees_of_freedom, misfit, by_all, source)


def noise_for_rivals(
    plan: Plan, signals: np.ndarray, maps: Mapping[str, np.ndarray], noise: Noise, voxels: np.ndarray
) -> Noise:
    """For other models in some `voxels` of a scan, so that their evidence can be compared with its own models'. They
    learn no prior, since the evidence is that under the starting one."""
    (samples, errors), common = _errors(plan, signals, maps), noise.common[voxels]
    spare, worst = _spare_and_worst(plan, samples)
    used = np.where(errors > worst * common**2, np.sqrt(errors / spare), common)
    shift = _evidence_shift(plan, samples, errors, common, used, noise.degrees_of_freedom)
    nowhere = np.zeros(len(voxels), bool)
    return Noise(common, common, used.T, shift.T, noise.degrees_of_freedom, nowhere, nowhere, noise.source)


def _errors(plan: Plan, signals: np.ndarray, maps: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """How many real numbers of each voxel count, and each model's sum of squares."""
    samples = plan.likelihood.values_per_sample * (len(plan.protocol) - clipped_counts(signals, plan.ceilings))
    return samples, np.array([maps[f"{label}_mse"] for label in plan.labels], float) * samples


def _spare_and_worst(plan: Plan, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The degrees of freedom, and the largest χ² that passes the test. A fit takes at least two from each part."""
    spare = np.maximum(samples - 2 * plan.likelihood.values_per_sample, 1)
    return spare, special.chdtri(np.arange(spare.max() + 1).clip(1), FALSE_ALARMS)[spare]


def _evidence_shift(
    plan: Plan, samples: np.ndarray, errors: np.ndarray, common: np.ndarray, used: np.ndarray, degrees_of_freedom: float
) -> np.ndarray:
    """By Laplace's approximation, the evidence goes as the best fit's likelihood, times σ for each free parameter."""
    free = np.array([[task.free] for task in plan.reported.values()])
    at_common, at_used = (log_likelihood(errors / each**2, samples, degrees_of_freedom) for each in (common, used))
    return np.where(used > common, at_common - at_used + free * np.log(common / used), 0).astype(np.float32)


def _variances(
    plan: Plan, signals: np.ndarray, maps: Mapping[str, np.ndarray], whole: np.ndarray, samples: np.ndarray
) -> tuple[level.Variances, str]:
    """Each voxel's own estimate, and where it came from."""
    residuals = []
    for label, task in plan.reported.items():
        spare = samples - task.free
        estimates = np.where(spare > 0, maps[f"{label}_mse"] * samples / spare.clip(1), np.nan)
        typical_spare = int(np.median(spare[np.isfinite(estimates)])) if np.isfinite(estimates).any() else 0
        residuals.append(level.Variances(estimates, typical_spare))
    if plan.choices.use_phase:  # without their frequencies, complex signals span few directions too
        angles = -2 * np.pi * np.nan_to_num(maps[f"{plan.labels[0]}_frequency"]).astype(signals.real.dtype)
        signals = np.array(
            [
                echo * np.exp(1j * angles * time)
                for echo, time in zip(signals.T, plan.protocol.echo_times.tolist(), strict=True)
            ]
        ).T
    if plan.protocol.weights:  # this gives every sample the noise of one measurement
        signals = signals * np.sqrt(plan.protocol.counts, dtype=signals.dtype)
    # Whatever is not noise can only raise an estimate, but the one that needs no model is preferred.
    times = plan.protocol.echo_times if plan.choices.use_phase and "te" in plan.protocol.varying else None
    residual, unmodelled = min(residuals, key=level.Variances.typical), level.outside_the_decays(signals, whole, times)
    return (residual, "residuals") if unmodelled.typical() > 1.1 * residual.typical() else (unmodelled, "components")


def _estimated(plan: Plan, variances: level.Variances, source: str, geometry: Any) -> tuple[np.ndarray, float, str]:
    """The voxels' estimates, smoothed in space or pooled."""
    if np.isinf(variances.typical()) and not plan.choices.posterior:
        return np.full(len(variances.values), np.nan), np.inf, "unknown"
    if np.isinf(variances.typical()):
        raise InputError(
            f"there are too few {plan.protocol.leading.samples} to estimate the noise; give it with --sigma "
            "(noise_level in Python)"
        )
    sigma, degrees_of_freedom = level.pooled(variances)
    if geometry is not None and np.isinf(degrees_of_freedom):
        return level.smooth_in_space(variances, *geometry), degrees_of_freedom, f"{source}, smoothed"
    return sigma, degrees_of_freedom, f"{source}, pooled"


def completed(
    plan: Plan, fitted: Mapping[str, np.ndarray], drawn: Mapping[str, np.ndarray], noise: Noise
) -> dict[str, np.ndarray]:
    """The maps that were `drawn`, with each model's probability, and blank wherever the model was not `fitted`."""
    maps = dict(drawn)
    for output in plan.posterior_maps:
        # Most voxels without a fit are blank already, and a copy of every map would double the memory.
        has_fit, blank = is_fitted(fitted[f"{output.label}_status"]), np.nan if output.dtype is None else 0
        if np.nan_to_num(maps[output.name][~has_fit]).any():
            maps[output.name] = np.where(has_fit, maps[output.name], blank)
    for label, shift in zip(plan.labels, noise.evidence_shift.T, strict=True):
        maps[f"{label}_log_evidence"] = maps[f"{label}_log_evidence"] + shift
    rivals = list(model_codes(plan.models))
    evidence = np.array([maps[f"{label}_log_evidence"] for label in rivals], float)
    odds = np.exp(evidence - np.fmax.reduce(evidence))
    with np.errstate(invalid="ignore"):
        probabilities = odds / np.nansum(odds, axis=0)
    floats = maps[f"{rivals[0]}_log_evidence"].dtype
    return maps | {f"{label}_probability": one.astype(floats) for label, one in zip(rivals, probabilities, strict=True)}


def record(plan: Plan, noise: Noise, settings: Settings) -> dict[str, Any]:
    """The noise and the priors as plain data, with the text that says what they are."""
    models = {}
    for label, (_, bounds, _) in plan.reported.items():
        axes = [
            {"name": name, "low": float(low), "high": float(high), "log": bounds.model.declared[name].log}
            for name, (low, high) in bounds.limits.items()
        ]
        priors = settings.priors[label]
        models[label] = {"axes": axes, "start": priors.start.record(), "used": priors.used.record()}
    return {
        "prior": settings.prior,
        "noise": noise.source,
        "methods": methods(plan, settings.prior, noise.source, FALSE_ALARMS),
        "space": SPACE,
        "models": models,
    }


def methods(plan: Plan, prior: str, noise_source: str, false_alarms: float) -> str:
    """Enough to repeat the analysis."""
    noise = " and ".join(_SOURCES.get(word, word) for word in noise_source.split(", "))
    linear = ", ".join(plan.tasks[0].model.linear_part.declared)
    unfit = "no model fitted" if noise_source == "given" else "a model did not fit"
    floor = (
        f", but for a density of C that fell as 1/(C + {OFFSET_SCALE:g}σ)²"
        if prior == "image" and plan.limits_offset
        else ""
    )
    sentences = [
        "Posterior medians and central 95% intervals were computed by importance sampling from a locally linear "
        f"mixture, and where that fell short by sequential Monte Carlo, with {linear} uniform within their "
        f"bounds{floor}.",
        f"The noise level was {noise}; where {unfit} a voxel at that level (χ² test, p < "
        f"{false_alarms:g}), the residual was used.",
        "The prior was uniform within the bounds, in the logarithm for times and diffusivities."
        if prior == "flat"
        else _learned(plan),
    ]
    if len(plan.labels) > 1:
        which = "prior" if prior == "flat" else "starting prior"
        sentences.append(f"Model probabilities come from the evidence under the {which}, with equal odds beforehand.")
    return " ".join(sentences)


def _learned(plan: Plan) -> str:
    declared, (steps, doubt) = [], Learning.of(plan.choices)
    for _, bounds, _ in plan.reported.values():
        for name in bounds.limits:
            parameter = bounds.model.declared[name]
            median, deviation = parameter.starting_prior
            if name not in bounds.ranges and (median, deviation) != (0.5, 1):
                declared.append(f"{median:g} and {deviation:g} for {parameter.symbol or name}")
    listed = [", ".join(dict.fromkeys(declared))] if declared else []
    return (
        "The prior was learned from the scan, in the space z = Φ⁻¹(u), where u is a parameter's fraction of the way "
        "between its bounds (in the logarithm for times and diffusivities). It started as independent normal laws "
        "in z, with a median u "
        f"and a standard deviation of {', otherwise '.join([*listed, '0.5 and 1'])}, mixed with {FLAT_SHARE:.0%} of "
        f"the uniform prior. A mixture of up to {COMPONENTS} normal laws "
        f"was then fitted to the pooled posteriors of up to {MOST_TRAINING_VOXELS:,} evenly chosen voxels, "
        f"under starts that lay {START_SHIFT:g} deviations to either side of that along every axis, which "
        "is one step of expectation–maximisation from each. Further steps followed from that mixture, to "
        f"{steps} in all. "
        f"A component of n voxels kept at least {LEAST_VARIANCE:g} + "
        f"{RARE_VARIANCE:g}/n of the start's variance in every direction, and at least "
        f"{WIDE_SHARE:.0%} of the starting prior was kept. To allow for doubt about the prior, each interval "
        f"was widened by the factor √(1 + {f'{doubt:g} ' * (doubt != 1)}d²), where d is the sensitivity of the "
        "posterior mean to the prior's centre (Giordano et al., 2018)."
    )
