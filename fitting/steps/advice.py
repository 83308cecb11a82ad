"""Warnings about a finished fit, with advice that suits the scan."""

from typing import Any

import numpy as np

from ..common.arrays import moduli
from ..common.messages import counted
from ..common.status import Status, is_fitted
from ..models import BUILT_IN, ModelClass
from ..noise.magnitude import noise_floor
from ..planning.maps import FAT_SWAP
from ..planning.plan import Plan
from ..planning.spectrum import CLOSEST_SPIN_ECHOES
from ..results import FitResult
from .fat import WATER_FAT
from .run import Run

_FAULTS = {
    Status.NOT_FINITE: "hold NaN or infinity",
    Status.NO_SIGNAL: "have no positive value",
    Status.CONSTANT: "are constant",
    Status.FAILED: "gave no finite fit",
}
_STIMULATED_ECHO_MODEL = "epg"
_LEAST_SPIN_ECHO_FLIP, _USUAL_SPIN_ECHO_SPACING = 60, 0.006
_LEAST_RIPPLE = 0.02
_MANY_UNIDENTIFIED, _MANY_MISFITS, _MANY_UNRESOLVED, _MANY_SWAPS = 0.2, 0.1, 0.01, 0.02
_MANY_AT_A_BOUND, _MANY_NEAR_THE_FLOOR = 0.2, 0.1
# In noise levels. There, the floor raises a magnitude by a sixth.
_NEAR_THE_FLOOR = 2.0
# A floor is reported if it is so many times what the noise explains.
_HIDDEN, _FEWEST_FOR_A_FLOOR = 1.75, 100
# In s/mm². By this b-value, a D* of 0.01 has left a seventh of the blood's signal.
_LAST_B_OF_PERFUSION = 200


def give_advice(run: Run) -> Run:
    """Bare arrays get none, since programs fit them in loops."""
    if not run.data.source:
        return run
    plan, result, thing = run.plan, run.result(), run.thing
    counts = np.bincount([*result.values()][-1].status, minlength=len(Status))
    found = [
        f"{counts[code]:,} {thing}s {fault} and were not fitted" for code, fault in _FAULTS.items() if counts[code]
    ]
    for name, values in run.data.known.items():
        if missing := int(np.sum(~np.isfinite(values))):
            found.append(f"the known map {name} is NaN or infinite in {counted(missing, thing)}")
    too_few = {label: int(np.count_nonzero(fit.status == Status.CLIPPED)) for label, fit in result.items()}
    if any(too_few.values()):
        listed = ", ".join(f"{counted(count, thing)} for {label}" for label, count in too_few.items() if count)
        found.append(f"too few unclipped samples were left for a fit in {listed}")
    if run.shells and not (plan.rises or plan.is_signed):
        found += _about_the_shells(run) + _about_perfusion(plan)
    elif plan.decays:
        found += _about_the_shape(result, run.data.signals, kind_of_echoes(run))
    found += _about_the_bounds(plan, result, thing)
    if plan.choices.use_phase and run.settings.sequence == "spin echo" and "te" in plan.protocol.varying:
        found.append(
            "spin echoes refocus the precession, so their phase says nothing of it; it only removes the noise floor"
        )
    if len(result) > 1 and any(np.isinf(fit.aicc).any() for fit in result.values()):
        need = f"AICc needs three more {plan.protocol.leading.samples} than free parameters"
        found.append(f"{need}; a model with fewer is never chosen as the best")
    if (swaps := np.mean(run.maps.get(FAT_SWAP.name, 0))) > _MANY_SWAPS:
        cure = "" if plan.choices.use_phase else "; the phase would settle most"
        found.append(
            f"a swap of water and fat cannot be ruled out in {swaps:.0%} of the {thing}s (see the map fat_swap){cure}"
        )
    return run.warning(*found, *_about_the_posterior(result, thing))


def kind_of_echoes(run: Run) -> str | None:
    """That which the headers state. Otherwise a low flip angle, or an image's close echoes, mean gradient echoes."""
    spacing = np.median(np.diff(np.sort(run.plan.protocol.positions)))
    are_close = len(run.data.signals) >= 10 and spacing < CLOSEST_SPIN_ECHOES
    is_low = 0 < (run.settings.flip_angle or 0) < _LEAST_SPIN_ECHO_FLIP
    return run.settings.sequence or ("gradient echo" if are_close or is_low else None)


def are_gradient_echoes(run: Run) -> bool:
    """For naming T2*. Where nothing states the kind, an image's echoes are also judged by the usual spacings."""
    if not run.plan.protocol.is_echo_train:
        return False
    are_close = run.data.grid and np.median(np.diff(np.unique(run.plan.protocol.positions))) < _USUAL_SPIN_ECHO_SPACING
    return kind == "gradient echo" if (kind := kind_of_echoes(run)) else bool(are_close)


def posterior_suggestion(summary: dict[str, Any], thing: str) -> str | None:
    """If least squares left a parameter undetermined in many voxels, and no posterior was asked for."""
    share, parameter = max(
        (np.nan_to_num(figures["unidentified_share"]), f"{name} of {label}")
        for label, model in summary["models"].items()
        for name, figures in model["parameters"].items()
    )
    if "posterior" in summary or share < _MANY_UNIDENTIFIED:
        return None
    return (
        f"Least squares cannot identify {parameter} in {share:.0%} of the {thing}s. --posterior averages over all the "
        "values that fit, and gives intervals."
    )


def _about_the_posterior(result: FitResult, thing: str) -> list[str]:
    found = []
    if result.misfit is not None and result.misfit.mean() > _MANY_MISFITS:
        marked = ", and the map misfit marks them" if thing == "voxel" else ""
        found.append(f"no model fits {result.misfit.mean():.0%} of the {thing}s at the noise level{marked}")
        if result.priors:
            found[-1] += "; their intervals were widened, and their probabilities only say which model is least wrong"
    for label, fit in result.items():
        if fit.unresolved is not None and fit.unresolved.mean() > _MANY_UNRESOLVED:
            found.append(f"the posterior of {label} is not resolved in {fit.unresolved.mean():.0%} of the {thing}s")
    return found


def _about_the_bounds(plan: Plan, result: FitResult, thing: str) -> list[str]:
    """A bound at which a model becomes the one that it extends is an answer, and not a fault."""
    found = []
    for label, bounds in plan.all_bounds.items():
        fit, fitted = result[label], is_fitted(result[label].status)
        as_nested = _as_simpler_models(fit.kind) | {"angle": 180}
        for name, (low, high) in bounds.limits.items() if fitted.any() else ():
            values, at_bound = fit.params[name][fitted], fit.at_bound[name][fitted]
            unit = "" if fit.unit(name) == "1" else f" {fit.unit(name)}"
            is_low = abs(values - low) < abs(values - high)
            for side, end, is_there in (("lower", low, is_low), ("upper", high, ~is_low)):
                is_natural = end == as_nested.get(name) or (plan.protocol.is_echo_train and end in (0, 1))
                # Where other parameters can carry the whole decay, a τ without end is such an answer too.
                is_natural |= (
                    side == "upper" and name == "tau" and not fit.kind.has_user_code and len(bounds.limits) > 2
                )
                if low < high and not is_natural and (share := np.mean(at_bound & is_there)) > _MANY_AT_A_BOUND:
                    found.append(
                        f"{name} of {label} sits on its {side} bound, {end:.4g}{unit}, in {share:.0%} of the "
                        f"{thing}s, where its least-squares map shows the bound and not the tissue"
                    )
    return found


def _as_simpler_models(model: ModelClass) -> dict[str, float | str]:
    """The values at which it is the model that it extends, and at which that is the one before."""
    return {**_as_simpler_models(BUILT_IN[model.nested]), **model.contains[model.nested]} if model.nested else {}


def _about_the_shells(run: Run) -> list[str]:
    signals, thing, (_, repeats, _, has_floor, _) = run.data.signals, run.thing, run.data.noise
    order = run.plan.protocol.order
    if run.checked.has_outliers:  # they would be taken for noise, or for its floor
        return []
    if np.mean(signals[:, order[-1]] > signals[:, order[0]]) > 0.75:
        return ["the signal is higher in the last shell than in the first; check the order of the b-values"]
    sigma = run.plan.likelihood.sigma or (repeats.sigma() if repeats else None)
    if has_floor and (floor := _hidden_floor(run, sigma)):
        return [
            f"the signals level off at about {floor:.3g}, which is more than their noise explains; such a floor is "
            "left by denoising, or by several channels, and it mimics a fractional model; allow for it with "
            f"--noise-floor {floor:.3g}, or with the background's mean in the original images"
        ]
    if run.plan.likelihood.sigma or not has_floor or not sigma:
        return []
    if (share := np.mean(signals[:, order[-1]] < _NEAR_THE_FLOOR * sigma)) > _MANY_NEAR_THE_FLOOR:
        return [
            f"the last shell is near the noise floor in {share:.0%} of the {thing}s, which bends the curve as a "
            "fractional model does; add --noise rician, or leave that shell out with --max-b"
        ]
    return []


def _about_perfusion(plan: Plan) -> list[str]:
    b = plan.protocol["b"]
    if "ivim" not in plan.reported or np.any((b > b.min()) & (b <= _LAST_B_OF_PERFUSION)):
        return []
    return [
        f"ivim needs b-values between 0 and {_LAST_B_OF_PERFUSION} to see the blood; without them, its f and Dstar "
        "describe any bend of the curve, and not perfusion"
    ]


def _hidden_floor(run: Run, sigma: float | None) -> float | None:
    """One that is well above the floor of this noise level, if it explains the data as well as any model did."""
    protocol, signals, result = run.plan.protocol, run.data.signals, run.result()
    usable = np.flatnonzero(np.isfinite(signals).all(1) & (signals[:, protocol.order[0]] > 0))
    curved = [task for task in run.plan.tasks if task.label in result and 2 < task.free < len(protocol)]
    if not curved or protocol.varying != ("b",) or len(usable) < _FEWEST_FOR_A_FLOOR:
        return None
    from ..noise import floor  # SciPy is slow to import

    b, weights, some = protocol.in_order.positions, protocol.in_order.counts, usable[:: 1 + len(usable) // 256]
    variance = min(np.nanmean(result[task.label].mse[some]) / (1 - task.free / len(b)) for task in curved)
    level = floor.under_exponentials(signals[some][:, protocol.order].astype(float), b, weights, variance)
    level = level or floor.plateau(signals[usable[:: 1 + len(usable) // 20_000]][:, protocol.order], b) or 0
    expected = (sigma or np.sqrt(variance)) * noise_floor(getattr(run.plan.likelihood, "channels", 1))
    return level if level > max(_HIDDEN * expected, 0.004 * np.median(signals[some, protocol.order[0]])) else None


def _about_the_shape(result: FitResult, signals: np.ndarray, sequence: str | None) -> list[str]:
    te, sample = np.sort(result.te), moduli(signals[:: 1 + len(signals) // 10_000, np.argsort(result.te)])
    sample = sample[np.isfinite(sample).all(1) & (sample.max(1) > 0)]
    if not len(sample):
        return []
    shapes = sample / abs(sample).mean(1, keepdims=True)
    typical = np.median(shapes, axis=0)
    ripples = _ripples(te, shapes, typical)
    starts_low = typical[1] > 1.01 * typical[0] and len(te) < 1000
    if typical[-1] > typical[: min(2, len(te) - 1)].max() and not ripples:
        return ["the signal is higher at the last echo than at the first; check the order of the echo times"]
    has_angle = any("angle" in fit.params for fit in result.values())
    if (sequence or not has_angle) and sequence != "spin echo" and (ripples or (starts_low and sequence)):
        beats = (
            f"the signal beats, as fat and water do in a gradient echo; add {WATER_FAT} to --models, which describes "
            "that, or choose in-phase echoes with --echoes, or --echoes odd if the readout is bipolar"
        )
        if not sequence and np.median(np.diff(te)) >= _USUAL_SPIN_ECHO_SPACING:
            beats += f"; if these are spin echoes, add {_STIMULATED_ECHO_MODEL} instead"
        return [] if WATER_FAT in result else [beats]
    if (starts_low or ripples) and not has_angle:
        sign = "the first echo is lower than the second" if starts_low else "odd and even echoes differ"
        return [
            f"{sign}, as stimulated echoes make it in a spin-echo train; add {_STIMULATED_ECHO_MODEL} to --models, "
            "which describes them, or use --skip-echoes 1"
        ]
    return []


def _ripples(te: np.ndarray, shapes: np.ndarray, typical: np.ndarray) -> bool:
    """Whether, after its first echo, the typical curve swings about a smooth decay by more than noise would."""
    used = np.flatnonzero(typical > 0.1 * typical.max())[1:]
    if len(shapes) < 10 or len(np.unique(te[used])) < 5:
        return False
    logarithm = np.log(typical[used])
    swings = logarithm - np.polynomial.Polynomial.fit(te[used], logarithm, 2)(te[used])
    scatter = np.median(abs(shapes[:, used] / typical[used] - 1)) * 2 / np.sqrt(len(shapes))
    crossings = np.count_nonzero(np.diff(np.sign(swings)))
    bends_both_ways = np.diff(logarithm).max() > 0 or crossings > 3
    return bool(bends_both_ways and swings.std() > max(_LEAST_RIPPLE, 3 * scatter))
