"""Fit a table of decay curves."""

from pathlib import Path
from typing import Any

import numpy as np

from ..common.messages import counted, log
from ..common.status import Status, is_fitted
from ..io.reading import Overlays, table_data
from ..io.store.folder import OutputFolder
from ..io.store.results import SUMMARY
from ..io.tables.curves import read_curves
from ..io.tables.text import write_json, write_table
from ..report import Contents, choose_examples, write_report
from ..report.curves import curves_figure
from ..results import FitResult, ModelFit
from ..steps.posterior import credible_bands
from ..steps.run import Run
from .fit import FitOptions, conclude, fitted, summarise

_MOST_PLOTTED = 6


def fit_curves(path: Path, out: Path, options: FitOptions, overlays: Overlays) -> None:
    folder = OutputFolder(out, SUMMARY, options.overwrite)
    curves = read_curves(path, options.choices.use_phase)
    data, how = table_data(curves, options.wanted, overlays)

    names = list(data.source.names) if data.source else []

    def announce(run: Run) -> None:
        folder.protect([path, *options.files])
        folder.require_free(["parameters.csv", *["curves.png", "report.html"] * options.report])
        folder.require_free(["prior.json"] * options.choices.posterior + ["spectrum.csv"] * bool(run.plan.spectrum))
        protocol, kind = run.plan.protocol, "times" if "te" in run.plan.protocol.varying else "settings"
        positions = f"{'b-values' if run.shells else kind} in {curves.time_heading!r}"
        log.info(f"Input:  {path.name}, with {counted(len(names), 'curve')} and the {positions}")
        log.info(f"{protocol.leading.samples.capitalize()}: {len(protocol):,}, at {protocol.describe()} ({how})")

    with fitted(data, options, folder, announce) as (run, seconds):
        result, signals = run.result(), run.data.signals
        source = {"table": str(path.absolute()), "curves": names, "timing": how}
        summary = summarise(run, result, options, source, seconds)
        write_table(folder.staging / "parameters.csv", _rows(result, names))
        if run.plan.spectrum:
            write_table(folder.staging / "spectrum.csv", _spectrum_rows(result["spectrum"], names))
        if result.priors:
            write_json(folder.staging / "prior.json", result.priors)
        shown = np.flatnonzero(is_fitted(next(iter(result.values())).status))[:_MOST_PLOTTED]
        if len(shown):
            curves_figure(result, [(i, names[i], signals[i]) for i in shown]).savefig(folder.staging / "curves.png")
        if options.report:
            bands = credible_bands(run, list(choose_examples(result, np.arange(len(signals)))))
            write_report(folder.staging / "report.html", summary, Contents(result, signals, bands, names=names))
        folder.publish(summary)
    conclude(summary, "curve", folder)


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


def _spectrum_rows(fit: Any, names: list[str]) -> list[dict[str, Any]]:
    return [
        {"curve": name, "T2": time, "amplitude": amplitude}
        for name, amplitudes in zip(names, fit.amplitudes, strict=True)
        for time, amplitude in zip(fit.grid, amplitudes, strict=True)
    ]


def _posterior_columns(result: FitResult, fit: ModelFit, i: int) -> dict[str, Any]:
    numbers = {"probability": fit.probability, "noise": result.noise, "posterior_loo_mse": fit.posterior_loo_mse}
    columns = {name: values[i] for name, values in numbers.items() if values is not None}
    flags = {"misfit": result.misfit, "unresolved": fit.unresolved}
    columns |= {name: "yes" if values[i] else "no" for name, values in flags.items() if values is not None}
    for name, posterior in (fit.posterior or {}).items():
        columns |= {f"{name}_{statistic}": values[i] for statistic, values in posterior._asdict().items()}
    return columns
