"""The verdict: whether a fractional model, where it wins, also beats the ordinary explanations of its kind of scan."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ..common.messages import InputError, log
from ..common.status import is_fitted
from ..models import BUILT_IN, ModelClass
from ..models.builtin.spectrum import Spectrum
from ..models.coordinates import evenly_chosen
from ..planning.bounds import Bounds
from ..planning.maps import MISFIT, MOST_PROBABLE, model_codes
from ..planning.plan import Plan
from ..runtime.memory import release_freed_memory
from ..spectrum.chunk import FOLDS, compared_at_left_out_echoes
from .advice import are_gradient_echoes, kind_of_echoes
from .fat import WATER_FAT, field_strength, fits_fat
from .least_squares import fit_least_squares
from .run import Run
from .spectrum import settled_spectrum

FRACTIONAL = ("fractional", "tempered", "precessing", "stretched", "qdi", "ctrw", "subdiffusion", "stretched_adc")
_RIVALS = {"gradient echo": ("sinc", "gaussian", WATER_FAT), "spin echo": ("epg", "biexp"), "diffusion": ("powder",)}
_SAMPLE_SIZE = 256
# A rival is beaten at these odds, since a tie would go either way by chance.
_ODDS, _ODDS_OF_THE_SPECTRUM = 3, 20
_FEWEST_TO_LEAVE_OUT = 12


def try_rivals(run: Run) -> Run:
    """The summary's verdict. Bare arrays have no summary."""
    plan, codes = run.plan, model_codes(run.plan.models)
    claims = [label for label in codes if label in FRACTIONAL and not plan.models[label].has_user_code]
    if not (run.data.source and claims and (names := _names(run))):
        return run
    verdict: dict[str, Any] = {"fractional": claims, "rivals": names, "was_tried": plan.choices.posterior}
    spectrum = _spectrum(run)
    if not plan.choices.posterior:
        if spectrum and plan.spectrum:
            verdict["spectrum"] = _against(run, spectrum, claims, np.arange(len(run.data.signals)))[0]
        return run.replace(verdict=verdict)

    has_fit, wins = (
        run.maps[MOST_PROBABLE.name] > 0,
        np.isin(run.maps[MOST_PROBABLE.name], [codes[one] for one in claims]),
    )
    rivals, skipped = _rivals(run, names)
    sample = evenly_chosen(np.flatnonzero(wins), _SAMPLE_SIZE if rivals else 0)
    verdict |= {"rivals": [model.name for model in rivals], "skipped": skipped}
    verdict |= {"share": wins.sum() / max(has_fit.sum(), 1), "sample": len(sample), "surviving": None, "lost_to": {}}
    if len(sample):
        release_freed_memory()
        log.info(f"Trying {', '.join(verdict['rivals'])} where a fractional model wins")
        theirs = _evidence(run, rivals, sample)
        ours = [
            np.where(run.maps[f"{label}_probability"] > 0, run.maps[f"{label}_log_evidence"], -np.inf)
            for label in claims
        ]
        best = np.nan_to_num([np.fmax.reduce(ours)[sample] - np.log(_ODDS), *theirs], nan=-np.inf).argmax(0)
        verdict["lost_to"] = {model.name: np.mean(best == place) for place, model in enumerate(rivals, 1)}
        # Where no model fits, the winner is only the least wrong.
        survives = (best == 0) & (run.maps[MISFIT.name][sample] == 0)
        if spectrum:
            verdict["spectrum"], is_beaten = _against(run, spectrum, claims, sample)
            survives &= ~np.isin(sample, is_beaten)
        verdict |= {"surviving": survives.mean(), "supported": verdict["share"] * survives.mean()}
    return run.replace(verdict=verdict)


def _spectrum(run: Run) -> Bounds | None:
    """The run's own, or else the usual one, if these may be spin echoes and there are enough to leave some out."""
    plan = run.plan
    if "epg" not in _names(run) or plan.choices.use_phase or plan.protocol.is_new.sum() < _FEWEST_TO_LEAVE_OUT:
        return None
    if are_gradient_echoes(run) and not plan.spectrum:
        return None
    return plan.spectrum or settled_spectrum(run, _plan(run, [BUILT_IN["mono"], Spectrum]).all_bounds[Spectrum.name])[0]


def _against(run: Run, spectrum: Bounds, claims: list[str], voxels: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """How the fractional models fare against the spectrum in a sample of the `voxels`, and those in which it wins.

    A regularised fit has no evidence, so all are judged by their error at left-out echoes. A fractional decay is itself
    a spectrum, so here a tie goes to the fractional model.
    """
    fitted = np.all([is_fitted(run.maps[f"{label}_status"][voxels]) for label in claims], axis=0)
    if not len(sample := evenly_chosen(voxels[fitted], _SAMPLE_SIZE)):
        return {}, sample
    with run.workers(warm_up=False) as workers:
        errors = workers.joined(compared_at_left_out_echoes, [run.voxels().rows(sample)], spectrum, claims)
    ratios = {label: errors[label] / errors[Spectrum.name] for label in claims}
    log_odds = (len(run.plan.protocol) - 2) / 2 * np.log(np.fmin.reduce(list(ratios.values())))
    wins = log_odds > np.log(_ODDS_OF_THE_SPECTRUM)
    account = {"sample": len(sample), "folds": FOLDS, "wins": wins.mean()}
    return account | {"error_ratio": {label: np.nanmedian(ratio) for label, ratio in ratios.items()}}, sample[wins]


def _names(run: Run) -> list[str]:
    """If the kind of echo is unknown, the rivals of both are tried."""
    if run.shells:
        return list(_RIVALS["diffusion"])
    if not run.plan.protocol.is_echo_train:
        return []
    kind = kind_of_echoes(run)
    return [name for each in ([kind] if kind else ["gradient echo", "spin echo"]) for name in _RIVALS[each]]


def _plan(run: Run, models: list[ModelClass]) -> Plan:
    """With the run's own likelihood, and its bounds on the linear part."""
    plan, bounds = run.plan, run.plan.tasks[0].bounds
    ranges = {name: ends for name, ends in bounds.ranges.items() if name in bounds.model.linear_part.declared}
    choices = dataclasses.replace(
        plan.choices,
        models=models,
        bounds=ranges,
        fix=None,
        solver="contour",
        optimizer="lm",
        procedure="global",
        attribute=False,
        cross_validate=False,
    )
    checked = Plan.checked(plan.protocol, choices, train=run.data.source and run.data.source.echo_times)
    return dataclasses.replace(checked, likelihood=plan.likelihood, ceilings=plan.ceilings)


def _rivals(run: Run, names: list[str]) -> tuple[list[ModelClass], dict[str, str]]:
    """Those that can be fitted, and why each of the others cannot."""
    rivals, skipped, strength = [], {}, field_strength(run.choices, run.settings)
    for name in names:
        model = BUILT_IN[name]
        if name == WATER_FAT and fits_fat(run.plan):
            model = run.plan.models[name]
        elif name == WATER_FAT and not strength:
            skipped[name] = "the field strength is unknown"
            continue
        elif name == WATER_FAT:
            model = model.given(field_strength=strength, sign=run.phase.get("fat_sign") or 1)
        skipped[name] = "it cannot describe these samples"
        with contextlib.suppress(InputError):
            _plan(run, [model])
            rivals.append(model)
            del skipped[name]
    return rivals, skipped


def _evidence(run: Run, rivals: list[ModelClass], sample: np.ndarray) -> list[np.ndarray]:
    """Each one's, at the noise level at which the run's own models were compared."""
    from ..posterior.chunk import Settings, log_evidence  # SciPy is slow to import
    from ..posterior.diagnostics import noise_for_rivals

    loss = None if run.data.loss is None else run.data.loss[sample]
    aside = fit_least_squares(run.aside(_plan(run, rivals), run.data.signals[sample], loss=loss))
    noise = noise_for_rivals(aside.plan, aside.data.signals, aside.maps, run.noise, sample)
    with aside.workers() as workers:
        settings = Settings.of(aside.plan, noise.degrees_of_freedom)
        found = workers.by_model(log_evidence, aside.plan.labels, aside.voxels(), noise.used, settings)
    shifts = dict(zip(aside.plan.labels, noise.evidence_shift.T, strict=True))
    return [
        np.where(is_fitted(aside.maps[f"{name}_status"]), found[name] + shifts[name], np.nan)
        for name in (model.name for model in rivals)
    ]
