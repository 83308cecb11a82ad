"""What every fit runs, prints and records, whether of a volume or of curves."""

import platform
import time
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from ..common.messages import InputError, counted, log
from ..common.status import is_fitted, screen
from ..execution.passes import Fitted, fit_voxels
from ..io.store.folder import OutputFolder
from ..models.records import record
from ..noise.clipping import clipped_counts
from ..planning.plan import Plan
from ..report.findings import about_the_phase
from ..results import FitResult
from ..results.comparison import compare, comparison_rows
from .advice import posterior_suggestion
from .options import FitOptions


def run(
    plan: Plan, signals: np.ndarray, options: FitOptions, folder: OutputFolder, floats: type, **about: Any
) -> tuple[Fitted, float]:
    """The fit, and the seconds that it took. `about` are further arguments of `fit_voxels`."""
    blocks = (signals[start : start + 4096].T for start in range(0, len(signals), 4096))
    if not any(is_fitted(screen(block, plan.is_signed)).any() for block in blocks):
        raise InputError("there is nothing to fit: every signal is constant, not finite, or never positive")
    resources, started = options.resources, time.perf_counter()
    log.info(f"Fitting {', '.join(plan.labels)} on {resources.scheduler or resources.platform()}")
    fitted = fit_voxels(plan, signals, resources, floats, progress=True, resume_folder=folder.resume, **about)
    return fitted, time.perf_counter() - started


def summarise(
    result: FitResult,
    plan: Plan,
    options: FitOptions,
    source: dict[str, Any],
    notes: Sequence[str],
    warnings: Sequence[str],
    seconds: float,
) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("jax", "optax", "equinox", "numpy")}
    summary = {
        "versions": versions | {"python": platform.python_version()},
        "input": source | plan.axis.record(),
        "options": options.record(plan),
        "definitions": {label: record(model, max(plan.axis.positions)) for label, model in plan.models.items()},
        "best_model_codes": {code: label for label, code in result.codes.items()},
        "models": compare(result),
        "notes": notes,
        "warnings": warnings,
        "fit_seconds": seconds,
    }
    if result.priors and result.noise is not None and result.misfit is not None:
        noise = {"median_noise": np.median(result.noise), "misfit_share": result.misfit.mean()}
        summary["posterior"] = {name: result.priors[name] for name in ("prior", "noise", "methods")} | noise
    return summary


def conclude(summary: dict[str, Any], thing: str, folder: OutputFolder) -> None:
    log.info(f"\n{format_table(comparison_rows(summary['models']))}\n")
    for sentence in about_the_phase(summary["phase"], f"{thing}s") if "phase" in summary else ():
        log.info(sentence)
    for warning in summary["warnings"]:
        log.info(f"Warning: {warning}")
    if suggestion := posterior_suggestion(summary, thing):
        log.info(suggestion)
    status, seconds = [*summary["models"].values()][-1]["status"], summary["fit_seconds"]
    count = status.get("converged", 0) + status.get("step_limit", 0)
    log.info(f"Fitted {counted(count, thing)} in {seconds:.1f} s; the results are in {folder.path}")


def clipping(plan: Plan, signals: np.ndarray, thing: str) -> tuple[np.ndarray, list[str]]:
    """Which signals have a clipped sample, and a warning if any has."""
    clipped = clipped_counts(signals, plan.ceilings) > 0
    if not plan.ceilings or not clipped.any():
        return clipped, []
    levels = sorted({f"{level:g}" for level in plan.ceilings if level < np.inf})
    where = levels[0] if len(levels) == 1 else f"their {plan.axis.sample}'s ceiling"
    verb = "is" if clipped.sum() == 1 else "are"
    return clipped, [f"{counted(int(clipped.sum()), thing)} {verb} clipped at {where}; those samples were left out"]


def format_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(row) for row in aligned)
