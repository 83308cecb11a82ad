"""What follows a fit with the phase: checking the precession that the magnitudes suggest."""

from typing import Any

import numpy as np

from ..engine.prediction import decays
from ..likelihoods import ComplexGaussian
from ..linear import Scale
from ..models.coordinates import evenly_chosen
from ..phase.planes import FEWEST_VOXELS, bright_voxels
from ..planning.choices import Choices
from ..planning.plan import Plan
from ..results import FitResult
from .least_squares import fit_least_squares
from .run import Run

_SAMPLE_SIZE = 400
# The magnitudes suggest precession if they give an ω above 0 in this share of the voxels. The phase supports it if, in
# most voxels, it lowers χ² from that with a straight phase by more than this, which is more than chance would.
_SUGGESTED, _SUPPORTED = 0.25, 6.0
# Phase whose residual has this many times the variance of the magnitude's has more in it than noise.
_NOISY = 10.0


def check_precession(run: Run) -> Run:
    """The summary's account of the phase, and warnings about it. Bare arrays have no summary."""
    if not (run.plan.choices.use_phase and run.data.source):
        return run
    signals, is_fat, bright = run.data.signals, run.maps.get("fat"), bright_voxels(run.data.signals)
    sample = evenly_chosen(bright if is_fat is None else bright[is_fat[bright] == 0], _SAMPLE_SIZE)
    result, warnings = run.result(), []
    if run.planes and run.planes.is_by_slice:
        warnings.append(
            "each slice's phase has had planes of its own taken out by the scanner; they were undone, but the "
            "frequency is known only within a slice, and a precession that the whole slice shares is lost"
        )
    if len(sample) >= FEWEST_VOXELS:
        best = min(result, key=lambda label: np.nanmedian(result[label].mse[sample]))
        expected = result[best].predict(index=sample)
        residual = (signals[sample] - expected) * np.exp(-1j * np.angle(expected))
        along, across = (np.nanmedian(np.mean(part**2, axis=1)) for part in (residual.real, residual.imag))
        if across > _NOISY * along + 1e-8 * np.nanmedian(abs(expected[:, 0])) ** 2:
            warnings.append(
                f"the phase scatters {np.sqrt(across / along):.0f} times as much as the magnitude, as if the coils had "
                "been badly combined or the phase were in another unit; the fits may be worse than from magnitudes"
            )
    record = {
        **run.phase,
        "doubts": run.doubts,
        "planes": run.planes and run.planes._asdict(),
        "fat_share": None if is_fat is None else is_fat.mean(),
        "precession": _precession(run, result, sample) if len(sample) else None,
    }
    return run.replace(phase=record).warning(*warnings)


def _precession(run: Run, result: FitResult, sample: np.ndarray) -> dict[str, Any] | None:
    """The largest model with precession is fitted to a sample's magnitudes. Its curves are then compared with the
    complex data twice: with the phase that they predict, turning either way, and with a straight phase."""
    plan, protocol, signals = run.plan, run.plan.protocol, run.data.signals[sample]
    tasks = [task for label, task in plan.reported.items() if task.model.turns_with and label == task.model.name]
    if not tasks or not protocol.is_echo_train or protocol.is_new.sum() <= tasks[-1].model.dimensions() + 1:
        return None
    label, bounds, _ = tasks[-1]
    plain = Plan.checked(protocol, Choices([label], fix={"C": 0}))
    fit = fit_least_squares(run.aside(plain, abs(signals))).result()[label]
    omega, curves = fit.params[str(bounds.model.turns_with)], decays(bounds, fit.params)

    linear, data = bounds.linear_part(), signals.T[protocol.order].astype(complex)
    weighted = ComplexGaussian().weighted(np.ones(len(data))).weigh(data)
    limits = bounds.linear_limits(Scale(*[abs(data).max(0)] * 2))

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
