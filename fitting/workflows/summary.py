"""What a command records and prints about a fit, whether of a volume or of curves."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from ..common.messages import counted, log
from ..io.store.folder import OutputFolder
from ..linear import offset_limit
from ..models.records import record
from ..report.findings import about_the_phase
from ..results import FitResult
from ..results.comparison import compare, comparison_rows
from ..steps.advice import posterior_suggestion
from ..steps.run import Run
from .options import FitOptions


def summarise(
    run: Run, result: FitResult, options: FitOptions, source: dict[str, Any], seconds: float
) -> dict[str, Any]:
    """`source` describes the input."""
    plan, wanted, likelihood = run.plan, options.wanted, run.plan.likelihood
    versions = {name: metadata.version(name) for name in ("jax", "optax", "equinox", "numpy")}
    decided = {
        "models": plan.labels,
        "likelihood": likelihood.record(),
        "noise": "gaussian" if likelihood.is_unbiased else likelihood.name,
        "sigma": likelihood.sigma,
        "channels": getattr(likelihood, "channels", 1),
        "noise_level": None if likelihood.sigma else plan.choices.sigma,
        **({"skip_echoes": wanted.skip_echoes, "echoes": wanted.echoes} if plan.protocol.is_echo_train else {}),
        "known": plan.known,
        "limits": plan.limits,
        "offset_rule": offset_limit.RULE if plan.limits_offset else None,
        "ceilings": plan.ceilings,
    }
    summary = {
        "versions": versions | {"python": platform.python_version()},
        "input": source | {"voxels": len(run.data.signals)} | plan.protocol.record(),
        "options": vars(plan.choices) | decided,
        "definitions": {label: record(model, plan.protocol) for label, model in plan.models.items()},
        "best_model_codes": {code: label for label, code in result.codes.items()},
        "models": compare(result),
        "notes": list(run.notes),
        "warnings": list(run.warnings),
        "fit_seconds": seconds,
    }
    summary |= {"phase": run.phase} if run.phase else {}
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


def format_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(row) for row in aligned)
