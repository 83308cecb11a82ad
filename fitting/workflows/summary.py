"""What every fit runs, prints and records, whether of a volume or of curves."""

import platform
import time
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.status import Status, is_fitted, screen
from ..common.words import counted
from ..execution import fit_in_chunks
from ..io.folder import OutputFolder
from ..models.records import record
from ..planning.plan import Plan
from ..results import FitResult
from ..results.comparison import compare, comparison_rows
from .options import FitOptions, Say

_FAULTS = {
    Status.NOT_FINITE: "hold NaN or infinity",
    Status.NO_SIGNAL: "have no positive value",
    Status.CONSTANT: "are constant",
    Status.FAILED: "gave no finite fit",
}


def run(
    plan: Plan, signals: np.ndarray, options: FitOptions, folder: OutputFolder, floats: type, say: Say
) -> tuple[dict[str, np.ndarray], float]:
    """The maps, and the seconds that they took."""
    blocks = (signals[start : start + 4096].T for start in range(0, len(signals), 4096))
    if not any(is_fitted(screen(block)).any() for block in blocks):
        raise InputError("there is nothing to fit: every signal is constant, not finite, or never positive")
    resources, started = options.resources, time.perf_counter()
    say(f"Fitting {', '.join(plan.labels)} on {resources.scheduler or resources.platform()}")
    maps = fit_in_chunks(plan, signals, resources, floats, progress=True, resume_folder=folder.resume, say=say)
    return maps, time.perf_counter() - started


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
    return {
        "versions": versions | {"python": platform.python_version()},
        "input": source | {"te": plan.te},
        "options": options.record(plan),
        "definitions": {label: record(model, max(plan.te)) for label, model in plan.models.items()},
        "best_model_codes": {code: label for label, code in result.codes.items()},
        "models": compare(result),
        "notes": notes,
        "warnings": warnings,
        "fit_seconds": seconds,
    }


def conclude(summary: dict[str, Any], thing: str, folder: OutputFolder, say: Say) -> None:
    say(f"\n{format_table(comparison_rows(summary['models']))}\n")
    for warning in summary["warnings"]:
        say(f"Warning: {warning}")
    status, seconds = [*summary["models"].values()][-1]["status"], summary["fit_seconds"]
    count = status.get("converged", 0) + status.get("step_limit", 0)
    say(f"Fitted {counted(count, thing)} in {seconds:.1f} s; the results are in {folder.path}")


def warnings_about(result: FitResult, signals: np.ndarray, things: str) -> list[str]:
    counts = np.bincount([*result.values()][-1].status, minlength=len(Status))
    found = [
        f"{counts[code]:,} {things} {fault} and were not fitted" for code, fault in _FAULTS.items() if counts[code]
    ]
    sample = signals[:: 1 + len(signals) // 10_000, np.argsort(result.te)]
    typical = np.median(sample[np.isfinite(sample).all(1)], axis=0) if np.isfinite(sample).all(1).any() else np.ones(2)
    if typical[-1] > typical[0]:
        found.append("the signal is higher at the last echo than at the first; check the order of the echo times")
    elif typical[1] > 1.01 * typical[0] and len(typical) < 1000:
        found.append("the first echo is lower than the second, as is common in spin echo; consider --skip-echoes 1")
    if len(result) > 1 and any(np.isinf(fit.aicc).any() for fit in result.values()):
        found.append(
            "AICc needs three more echoes than free parameters; a model with fewer is never chosen as the best"
        )
    return found


def describe_times(te: Sequence[float], most: int = 16) -> str:
    shown = [f"{1e3 * t:.6g}" for t in te]
    return ", ".join(shown if len(shown) <= most else [*shown[:6], "...", *shown[-2:]]) + " ms"


def format_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(row) for row in aligned)
