"""Fat: its field strength and sign, swaps of water and fat, and the voxels that it explains."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..common.messages import InputError
from ..data.data import Settings
from ..linear.complex_amplitude import bandwidth
from ..models import find_model
from ..models.builtin import water_fat
from ..models.coordinates import evenly_chosen
from ..phase.planes import bright_voxels
from ..planning.choices import Choices
from ..planning.maps import BEST_MODEL, FAT, FAT_SWAP, MISFIT, model_codes
from ..planning.plan import Plan
from ..results import ModelFit
from .least_squares import fit_least_squares
from .run import Run

WATER_FAT = water_fat.name
_FEWEST_ECHOES, _SAMPLE_SIZE, _VOXELS_AT_ONCE = 4, 1024, 2**17
# Fat must lower χ² by this much, and explain this share of what the best model with precession explains.
_SIGNIFICANT, _SHARE_OF_THE_GAIN = 9.0, 0.6
# Two fractions that are closer than this are one solution.
_DISTINCT = 0.1
_GIVE_IT = "give it with --field-strength (field_strength in Python)"


def fits_fat(plan: Plan) -> bool:
    """Whether the built-in `water_fat` is among its models."""
    return WATER_FAT in plan.labels and issubclass(plan.models[WATER_FAT], water_fat)


def field_strength(choices: Choices, settings: Settings) -> float | None:
    """In tesla, if it is known."""
    return choices.field_strength or settings.field_strength


def set_field_strength(run: Run) -> Run:
    """For `water_fat`, unless the user has fixed it."""
    if not fits_fat(run.plan) or "field_strength" in (run.choices.fix or {}):
        return run
    if strength := field_strength(run.choices, run.settings):
        return _with_constants(run, field_strength=strength)
    if run.plan.models[WATER_FAT].constants["field_strength"] != water_fat.constants["field_strength"]:
        return run
    if run.data.source:
        raise InputError(f"water_fat needs the field strength, which the files do not state; {_GIVE_IT}")
    return run.warning(f"water_fat takes the field strength as {water_fat.constants['field_strength']:g} T; {_GIVE_IT}")


def _with_constants(run: Run, **constants: Any) -> Run:
    return run.replace(plan=run.plan.given(water_fat, **constants))


def find_fat_sign(run: Run) -> Run:
    """Vendors differ in the sign of the phase. It is found once for the scan, unless the user has fixed it."""
    if not (fits_fat(run.plan) and run.choices.use_phase) or "sign" in (run.choices.fix or {}):
        return run
    model = run.plan.models[WATER_FAT]
    sign = model.constants["sign"] * _better_sign(
        run, model, evenly_chosen(bright_voxels(run.data.signals), _SAMPLE_SIZE)
    )
    return _with_constants(run, sign=sign).noting(
        f"fat's phase {'falls behind' if sign > 0 else 'runs ahead of'} water's"
    )


def _better_sign(run: Run, model: Any, sample: np.ndarray) -> int:
    """−1 if the model fits the complex conjugate of these voxels better, and otherwise 1."""
    if not len(sample):
        return 1
    as_stored, mirrored = (_fitted(run, model, sample, sign).mse + 1e-300 for sign in (1, -1))
    return -1 if np.nansum(np.log(as_stored / mirrored)) > 0 else 1


def _fitted(run: Run, model: Any, voxels: Any, sign: int = 1, dominant: int = 0) -> ModelFit:
    """Of one model to some voxels, or with a `sign` of −1 to their complex conjugates."""
    model, data = find_model(model), run.data
    ranges = run.plan.tasks[0].bounds.ranges
    bounds = {name: ends for name, ends in ranges.items() if name in model.reported()} if fits_fat(run.plan) else {}
    signals, loss = data.signals[voxels], None if data.loss is None else data.loss[voxels]
    if sign < 0:
        signals, loss = signals.conj(), None if loss is None else loss.conj()
    known = {"dominant": np.full(len(signals), dominant)} if dominant else {}
    plan = Plan.checked(
        run.plan.protocol, Choices([model], bounds=bounds, use_phase=run.choices.use_phase), list(known)
    )
    plan = dataclasses.replace(plan, ceilings=run.plan.ceilings)
    return fit_least_squares(run.aside(plan, signals, known=known, loss=loss)).result()[model.name]


def settle_swaps(run: Run) -> Run:
    """Each voxel is fitted as mostly water and as mostly fat. With the phase, its neighbours' field helps to choose,
    and the choice becomes the known map `dominant`."""
    data, plan = run.data, run.plan
    if not fits_fat(plan) or "dominant" in data.known:
        return run
    from ..phase.swaps import settle  # SciPy is slow to import

    fits = [_fitted(run, plan.models[WATER_FAT], slice(None), dominant=side) for side in (-1, 1)]
    errors, fractions = np.array([fit.mse for fit in fits]), np.array([fit.params["fraction"] for fit in fits])
    lowest, values = np.fmin(*errors), len(plan.protocol) * plan.likelihood.values_per_sample
    if not np.isfinite(lowest).any():
        return run
    spare = max(values - plan.reported[WATER_FAT].free, 1)
    chi_squares = spare * errors / np.fmax(lowest, np.nanmedian(lowest) + 1e-300)

    is_smooth = run.choices.use_phase and data.grid is not None
    cycles = np.array([fit.params.get("frequency", 0) for fit in fits]) / bandwidth(plan.protocol["te"])
    geometry = (data.mask, np.linalg.norm(data.grid.affine[:3, :3], axis=0)) if is_smooth else (None, None)
    is_fat, is_unsure = settle(chi_squares, cycles, abs(data.signals).mean(1), *geometry)
    are_distinct = abs(fractions[0] - fractions[1]) > _DISTINCT
    run = run.with_maps({FAT_SWAP.name: (is_unsure & are_distinct).view(np.uint8)})
    if not is_smooth:
        return run
    # A bound beside the solution would only cut its interval short.
    dominant = np.where(is_fat, 1.0, -1.0) * (abs(np.where(is_fat, *fractions[::-1]) - 0.5) > _DISTINCT / 2)
    plan = dataclasses.replace(plan, known=tuple(sorted([*plan.known, "dominant"])))
    return run.replace(plan=plan).with_data(known={**data.known, "dominant": dominant})


def find_fat(run: Run) -> Run:
    """Where fat explains the signal, or nothing does, no precession is reported."""
    plan, maps, is_asked = run.plan, run.maps, fits_fat(run.plan)
    strength = field_strength(run.choices, run.settings)
    if not is_asked and not (run.choices.use_phase and "te" in plan.protocol.varying and (run.data.source or strength)):
        return run
    if not is_asked and not (plan.protocol.is_echo_train and plan.protocol.is_new.sum() >= _FEWEST_ECHOES):
        return run.noting(f"fat was not looked for: that needs a train of {_FEWEST_ECHOES} echoes")
    if not is_asked and not strength:
        return run.noting(f"fat was not looked for, since the files do not state the field strength; {_GIVE_IT}")

    bent = [label for label, task in plan.reported.items() if task.bounds.shape.is_complex or task.model.turns_with]
    plain = [label for label in plan.labels if label not in bent and not (is_asked and label == WATER_FAT)]
    without = np.fmin.reduce([maps[f"{label}_mse"] for label in plain] or [_fitted(run, "mono", slice(None)).mse])
    precessing = np.fmin.reduce([without, *(maps[f"{label}_mse"] for label in bent)])
    if is_asked:
        with_fat, sign = maps[f"{WATER_FAT}_mse"], plan.models[WATER_FAT].constants["sign"]
    else:
        with_fat, sign = _errors_with_fat(run, without, strength)
    with np.errstate(all="ignore"):
        gain = len(plan.protocol) * plan.likelihood.values_per_sample * np.log(without / with_fat)
    is_fat = (gain > _SIGNIFICANT) & (without - with_fat > _SHARE_OF_THE_GAIN * (without - precessing))
    if is_asked:  # pure fat may look like water, unless its neighbours tell
        is_fat |= run.data.known.get("dominant", 0) > 0
    run = run.with_maps({FAT.name: is_fat.view(np.uint8)})
    if not run.choices.use_phase:
        return run
    # Fat whose spectrum is not quite this one shows as a misfit.
    is_misfit = (maps[MISFIT.name] > 0) | (is_fat & (not is_asked))
    changed = _without_precession(plan, maps, is_fat | is_misfit, bent)
    run = run.replace(phase={**run.phase, "fat_sign": sign})
    return run.with_maps(changed | {MISFIT.name: is_misfit.view(np.uint8)})


def _errors_with_fat(run: Run, without: np.ndarray, strength: Any) -> tuple[np.ndarray, int]:
    """And their sign. Where a decay `without` fat leaves only noise, fat has nothing to explain, and is not tried."""
    model, errors = water_fat.given(field_strength=strength), np.full(len(without), np.inf)
    suspects = np.flatnonzero(without > run.maps["noise"] ** 2)
    sign = _better_sign(run, model, evenly_chosen(suspects, _SAMPLE_SIZE))
    for start in range(0, len(suspects), _VOXELS_AT_ONCE):
        voxels = suspects[start : start + _VOXELS_AT_ONCE]
        errors[voxels] = _fitted(run, model, voxels, sign).mse
    return errors, sign


def _without_precession(
    plan: Plan, maps: Mapping[str, np.ndarray], voxels: Bool[np.ndarray, " voxels"], bent: list[str]
) -> dict[str, np.ndarray]:
    """The maps that change once the `bent` models no longer compete in these voxels."""
    codes = model_codes(plan.models)
    if not (rivals := [label for label in codes if label not in bent]):
        return {}
    scores = np.nan_to_num([maps[f"{label}_aicc"][voxels] for label in rivals], nan=np.inf)
    there = {BEST_MODEL.name: np.array([codes[label] for label in rivals])[scores.argmin(0)]}
    if plan.choices.posterior:
        evidence = np.array([maps[f"{label}_log_evidence"][voxels] for label in rivals], float)
        odds = dict(zip(rivals, np.exp(evidence - np.fmax.reduce(evidence)), strict=True))
        there |= {f"{label}_probability": odds.get(label, 0) / np.nansum(list(odds.values()), 0) for label in codes}
    changed = {name: maps[name].copy() for name in there}
    for name, values in there.items():
        changed[name][voxels] = values
    return changed
