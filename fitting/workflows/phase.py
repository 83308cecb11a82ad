"""What follows a fit with the phase: finding fat, checking the magnitudes' precession, and doubts about the data."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..execution.passes import Fitted, fit_voxels
from ..execution.resources import Resources
from ..likelihoods import ComplexGaussian
from ..linear import Scale
from ..models.starts import evenly_chosen
from ..phase import fat
from ..phase.planes import FEWEST_VOXELS, MOST_ECHOES, bright_voxels
from ..planning.choices import Choices
from ..planning.plan import Plan
from ..results import FitResult
from ..results.fits import decays_of

NO_PLANES = f"the scanner's phase was left in: that needs {FEWEST_VOXELS} bright voxels, and 3 to {MOST_ECHOES} echoes"

_SAMPLE_SIZE = 400
# The magnitudes suggest precession if they give an ω above 0 in this share of the voxels. The phase supports it if, in
# most voxels, it lowers χ² from that with a straight phase by more than this, which is more than chance would.
_SUGGESTED, _SUPPORTED = 0.25, 6.0
# Filtered phase stays this close to 0, as the mean of its cosine, at every echo.
_FILTERED = 0.9
# Phase whose residual has this many times the variance of the magnitude's has more in it than noise.
_NOISY = 10.0
# Phase singularities for each thousand bright voxels, at the same places in the first two echoes.
_SINGULAR = 0.25

Signals = Complex[np.ndarray, "voxels echoes"]


def doubts_about_phase(signals: Signals, places: np.ndarray | None) -> list[str]:
    """Warnings from the data as they were read. `places` are the voxels' indices, if there is an image."""
    bright = bright_voxels(signals)
    if places is None or len(bright) < FEWEST_VOXELS:
        return []
    sample = signals[bright]
    if (sample.real.sum(0) / abs(sample).sum(0) > _FILTERED)[: max(2, len(sample.T) // 2)].all():
        return [
            "the phase is near 0 everywhere, as if it had been high-pass filtered, as for SWI; that removes the field "
            "and much of the precession, so export the unfiltered phase"
        ]
    if (count := _singularities(signals[:, :2], places)) > max(1, _SINGULAR * len(signals) / 1000):
        return [
            f"the phase has {count} singularities in bright tissue, where fringes end, as if the coils had been badly "
            "combined; ask for adaptive combination, or for phase-preserving reconstruction"
        ]
    return []


def _singularities(signals: Signals, places: np.ndarray) -> int:
    """Squares of four bright voxels round which the phase makes a whole turn, in both of two echoes."""
    count, threshold = 0, 0.6 * np.nanquantile(abs(signals), 0.75, axis=0)
    for number in np.unique(places[:, 2]):
        inside = places[:, 2] == number
        image = np.zeros((*places[:, :2].max(0) + 1, 2), signals.dtype)
        image[tuple(places[inside, :2].T)] = np.nan_to_num(signals[inside])
        corners = [image[:-1, :-1], image[1:, :-1], image[1:, 1:], image[:-1, 1:]]
        is_bright = (abs(np.array(corners)) > threshold).all((0, 3))
        corners = [corner[is_bright] for corner in corners]
        turn = sum(np.angle(b * a.conj()) for a, b in zip(corners, [*corners[1:], corners[0]], strict=True))
        count += int(np.count_nonzero(np.all(abs(turn) > np.pi, axis=1)))
    return count


def study_phase(
    plan: Plan, signals: Signals, fitted: Fitted, resources: Resources, field_strength: float | None
) -> tuple[dict[str, Any], list[str]]:
    """The summary's account of the phase, and warnings. Voxels that hold fat are marked in the maps."""
    is_fat = _find_fat(plan, signals, fitted.maps, resources, field_strength)
    bright = bright_voxels(signals)
    sample = evenly_chosen(bright if is_fat is None else bright[~is_fat[bright]], _SAMPLE_SIZE)
    result, warnings = FitResult.of_plan(fitted.maps, plan), []
    if fitted.planes and fitted.planes.is_by_slice:
        warnings.append(
            "each slice's phase has had planes of its own taken out by the scanner; they were undone, but the "
            "frequency is known only within a slice, and a precession that the whole slice shares is lost"
        )
    if len(sample) >= FEWEST_VOXELS:
        expected = result[min(result, key=lambda label: np.nanmedian(result[label].mse[sample]))].predict(
            result.te, sample
        )
        residual = (signals[sample] - expected) * np.exp(-1j * np.angle(expected))
        along, across = (np.nanmedian(np.mean(part**2, axis=1)) for part in (residual.real, residual.imag))
        if across > _NOISY * along + 1e-8 * np.nanmedian(abs(expected[:, 0])) ** 2:
            warnings.append(
                f"the phase scatters {np.sqrt(across / along):.0f} times as much as the magnitude, as if the coils had "
                "been badly combined or the phase were in another unit; the fits may be worse than from magnitudes"
            )
    record = {
        "planes": fitted.planes and fitted.planes._asdict(),
        "fat_share": None if is_fat is None else is_fat.mean(),
        "precession": _precession(plan, signals[sample], result, sample, resources) if len(sample) else None,
    }
    return record, warnings


def _find_fat(
    plan: Plan, signals: Signals, maps: dict[str, np.ndarray], resources: Resources, field_strength: float | None
) -> np.ndarray | None:
    """None if it cannot be looked for."""
    real, precessing = (fat.lowest_mse(plan, maps, is_complex) for is_complex in (False, True))
    if not field_strength or real is None or len(np.unique(plan.axis.positions)) < 4:
        return None
    choices = Choices([fat.water_and_fat], fix={"field_strength": field_strength}, use_phase=True)
    fat_plan = dataclasses.replace(Plan.checked(plan.axis, choices), ceilings=plan.ceilings)
    # Where a real decay leaves only noise, fat has nothing to explain.
    suspects = np.flatnonzero(real > maps["noise"] ** 2)
    is_fat = np.zeros(len(signals), bool)
    for voxels in np.array_split(suspects, -(-len(suspects) // 2**18)) if len(suspects) else ():
        errors = fit_voxels(fat_plan, signals[voxels], resources, np.float32, with_noise=False).maps[
            "water_and_fat_mse"
        ]
        is_fat[voxels] = fat.holds_fat(plan, real[voxels], (real if precessing is None else precessing)[voxels], errors)
    # Fat whose spectrum is not quite this one shows as a misfit.
    fat.mark_misfits(plan, maps, is_fat | (maps["misfit"] > 0))
    return is_fat


def _precession(
    plan: Plan, signals: Signals, result: FitResult, sample: np.ndarray, resources: Resources
) -> dict[str, Any] | None:
    """The largest model with precession is fitted to a sample's magnitudes. Its curves are then compared with the
    complex data twice: with the phase that they predict, turning either way, and with a straight phase."""
    tasks = [task for label, task in plan.reported.items() if task.model.turns_with and label == task.model.name]
    if not tasks or len(np.unique(plan.axis.positions)) <= tasks[-1].model.dimensions() + 1:
        return None
    label, bounds, _ = tasks[-1]
    plain = Plan.checked(plan.axis, Choices([label], fix={"C": 0}))
    fit = FitResult.of_plan(fit_voxels(plain, abs(signals), resources, np.float64).maps, plain)[label]
    order, omega = plan.axis.order, fit.params[str(bounds.model.turns_with)]
    curves = decays_of(bounds.model, fit.params, result.te, were_fitted=True)[order]

    linear, data = bounds.linear_part(plan.axis.increasing), signals.T[order].astype(complex)
    weighted, limits = (
        ComplexGaussian(np.ones((len(data), 1))).weigh(data),
        bounds.linear_limits(Scale(*[abs(data).max(0)] * 2)),
    )

    def mse(curves: np.ndarray) -> np.ndarray:
        return np.mean(abs(linear.signal(linear.solve(curves, weighted, limits), curves) - data) ** 2, axis=0) / 2

    straight, predicted = mse(abs(curves)), np.fmin(mse(curves), mse(curves.conj()))
    for other in (fit for name, fit in result.items() if not plan.reported[name].bounds.shape.is_complex):
        straight = np.fmin(straight, other.mse[sample])
    with np.errstate(all="ignore"):
        ratios = [np.nanmedian(errors / straight) for errors in (predicted, result[label].mse[sample])]
    return {
        "model": label,
        "is_suggested": np.mean(omega > 0) > _SUGGESTED,
        "is_supported": 2 * len(data) * np.log(max(ratios[1], 1e-30)) < -_SUPPORTED,
        "omega_from_magnitudes": np.nanmedian(omega),
        "predicted_over_straight": ratios[0],
        "complex_over_straight": ratios[1],
    }
