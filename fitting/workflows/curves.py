"""Fit a table of decay curves."""

from pathlib import Path
from typing import Any

import numpy as np

from ..axes import Axis, EchoTimes
from ..axes.b_values import find_shells
from ..common.messages import InputError, counted, log
from ..common.status import Status, is_fitted
from ..io.scan.selection import chosen_echoes
from ..io.store.folder import OutputFolder
from ..io.store.results import SUMMARY
from ..io.tables import b_values
from ..io.tables.curves import Curves, read_curves
from ..io.tables.echo_times import in_seconds
from ..io.tables.text import write_json, write_table
from ..noise.repeats import Repeats, has_a_floor, repeats_in
from ..report import Contents, choose_examples, write_report
from ..report.curves import curves_figure
from ..results import FitResult, ModelFit
from .advice import warnings_about
from .options import FitOptions
from .phase import study_phase
from .summary import clipping, conclude, run, summarise

_MOST_PLOTTED = 6


def fit_curves(path: Path, out: Path, options: FitOptions) -> None:
    folder = OutputFolder(out, SUMMARY, options.overwrite)
    if options.noise == "rician" and options.choices.sigma is None:
        raise InputError("a table has no background from which to estimate the noise; give it with --sigma")
    curves = read_curves(path, options.choices.use_phase)
    axis, acquired, signals, repeats, how = _samples(curves, options)
    plan = options.plan(axis, acquired).for_signals(signals)
    if options.noise is None and has_a_floor(curves.signals[:, curves.times.values.argmax()]):
        plan = plan.with_floor_from(signals, repeats)
    folder.protect([path, *options.files])
    folder.require_free(["parameters.csv", "curves.png", "report.html"] if options.report else ["parameters.csv"])
    folder.require_free(["prior.json"] if plan.choices.posterior else [])

    positions = f"{'times' if axis.is_time else 'b-values'} in {curves.time_heading!r}"
    log.info(f"Input:  {path.name}, with {counted(len(signals), 'curve')} and the {positions}")
    log.info(f"{axis.samples.capitalize()}: {len(axis):,}, at {plan.axis.describe()} ({how})")
    notes = [*curves.notes, *plan.notes]
    for note in notes:
        log.info(f"Note:   {note}")

    def examples(result: FitResult) -> dict[int, str]:
        return choose_examples(result, np.arange(len(signals)))

    with folder.open():
        fitted, seconds = run(plan, signals, options, folder, np.float64, examples=examples, repeats=repeats)
        phase, doubts = (
            study_phase(plan, signals, fitted, options.resources, None) if plan.choices.use_phase else (None, [])
        )
        result = FitResult.of_plan(fitted.maps, plan, fitted.posterior)
        source = {"table": str(path.absolute()), "curves": curves.names, "timing": how, "voxels": len(signals)}
        warnings = (
            curves.warnings + warnings_about(plan, result, signals, "curve") + clipping(plan, signals, "curve")[1]
        )
        summary = summarise(result, plan, options, source, notes, warnings + doubts, seconds)
        summary |= {"phase": phase} if phase else {}
        write_table(folder.staging / "parameters.csv", _rows(result, curves.names))
        if result.priors:
            write_json(folder.staging / "prior.json", result.priors)
        shown = np.flatnonzero(is_fitted(result[plan.labels[0]].status))[:_MOST_PLOTTED]
        if len(shown):
            curves_figure(result, [(i, curves.names[i], signals[i]) for i in shown]).savefig(
                folder.staging / "curves.png"
            )
        if options.report:
            write_report(
                folder.staging / "report.html", summary, Contents(result, signals, fitted.bands, names=curves.names)
            )
        folder.publish(summary)
    conclude(summary, "curve", folder)


def _samples(curves: Curves, options: FitOptions) -> tuple[Axis, list[float], np.ndarray, Repeats | None, str]:
    """The axis, all the table's positions, the signals along that axis, any repeats, and how the unit was known."""
    if b_values.is_heading(curves.time_heading):
        shells = find_shells(curves.times.values, options.max_b)
        curves.notes.extend(shells.notes)
        repeats = repeats_in(curves.signals[:, list(shells.unweighted)]) if shells.unweighted else None
        return shells.axis, list(shells.axis.positions), shells.means(curves.signals), repeats, "in s/mm²"
    if options.along == "b":
        raise InputError("for a diffusion fit, the table's first column must hold the b-values, under the heading b")
    te, how = in_seconds(curves.times, options.te_unit, imaging=False)
    kept = np.argsort(te, kind="stable")[chosen_echoes(np.sort(te).tolist(), options.skip_echoes, options.echoes)]
    return EchoTimes.checked(te[kept]), te.tolist(), curves.signals[:, kept], None, how


def _rows(result: FitResult, names: list[str]) -> list[dict[str, Any]]:
    rows = []
    for i, name in enumerate(names):
        for label, fit in result.items():
            row = {"curve": name, "model": label, "status": Status(fit.status[i]).name.lower()}
            row["best_by_aicc"] = "yes" if result.codes.get(label) == result.best_model[i] else "no"
            row |= {measure: getattr(fit, measure)[i] for measure in ("mse", "aicc", "bic")}
            if fit.decay_time is not None:
                row["decay_time"] = fit.decay_time[i]
            if fit.loo_mse is not None:
                row["loo_mse"] = fit.loo_mse[i]
            for column, flags in (("at_bound", fit.at_bound), ("unidentified", fit.unidentified)):
                row[column] = " ".join(parameter for parameter in flags if flags[parameter][i])
            for parameter, values in fit.params.items():
                row |= {parameter: values[i], f"{parameter}_sd": fit.sd[parameter][i]}
            if fit.posterior:
                row |= _posterior_columns(result, fit, i)
            rows.append(row)
    return rows


def _posterior_columns(result: FitResult, fit: ModelFit, i: int) -> dict[str, Any]:
    numbers = {"probability": fit.probability, "noise": result.noise, "posterior_loo_mse": fit.posterior_loo_mse}
    columns = {name: values[i] for name, values in numbers.items() if values is not None}
    flags = {"misfit": result.misfit, "unresolved": fit.unresolved}
    columns |= {name: "yes" if values[i] else "no" for name, values in flags.items() if values is not None}
    for name, posterior in (fit.posterior or {}).items():
        columns |= {f"{name}_{statistic}": values[i] for statistic, values in posterior._asdict().items()}
    return columns
