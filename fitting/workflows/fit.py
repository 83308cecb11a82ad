"""What `fit` and `bids` share: taking data through the pipeline into a locked folder, and the summary of that."""

import contextlib
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import InputError, counted, log
from ..common.status import Status, screen
from ..data.data import Data
from ..execution.chunks import Progress
from ..execution.resources import Resources
from ..io.readers import Wanted
from ..io.store.folder import OutputFolder
from ..linear import offset_limit
from ..models.lookup import record
from ..pipeline import FITTING, PREPARATION, through
from ..planning.choices import Choices
from ..report.explanations import about_other_explanations, details_of_the_verdict
from ..results import FitResult
from ..results.comparison import compare, comparison_rows
from ..results.findings import findings_of
from ..steps.advice import are_gradient_echoes, posterior_suggestion
from ..steps.run import Run


class FitOptions(NamedTuple):
    """How to read, what to fit and on which hardware. `files` are those that the options name."""

    wanted: Wanted
    choices: Choices
    resources: Resources
    files: list[Path]
    report: bool
    overwrite: bool
    maps: str = "all"


@contextlib.contextmanager
def fitted(
    data: Data, options: FitOptions, folder: OutputFolder, announce: Callable[[Run], None]
) -> Iterator[tuple[Run, float]]:
    """The finished run, and the seconds that its fit took. The folder stays locked until the context ends.

    `announce` is called once everything has been read and checked. It may still refuse to go on.
    """
    started, told = 0.0, 0

    def take_the_folder(run: Run) -> Run:
        nonlocal started, told
        announce(run)
        told, signals = _tell(run.notes), run.data.signals
        blocks = (signals[start : start + 4096].T for start in range(0, len(signals), 4096))
        if not any((screen(block, run.plan.is_signed) == Status.CONVERGED).any() for block in blocks):
            raise InputError("there is nothing to fit: every signal is constant, not finite, or never positive")
        held.enter_context(folder.open())
        log.info(f"Fitting {', '.join(run.plan.all_models)} on {run.resources.scheduler or run.resources.platform()}")
        started = time.perf_counter()
        return run

    with contextlib.ExitStack() as held:
        first = Run.of(data, options.choices, options.resources, Progress(bars=True), folder.resume)
        run = through(first, (*PREPARATION, take_the_folder, *FITTING))
        _tell(run.notes[told:])
        yield run, time.perf_counter() - started


def _tell(notes: tuple[str, ...]) -> int:
    for note in notes:
        log.info(f"Note:   {note}")
    return len(notes)


def summarise(
    run: Run, result: FitResult, options: FitOptions, source: dict[str, Any], seconds: float
) -> dict[str, Any]:
    """`source` describes the input."""
    plan, wanted, likelihood = run.plan, options.wanted, run.plan.likelihood
    versions = {name: metadata.version(name) for name in ("jax", "optax", "equinox", "numpy")}
    decided = {
        "models": list(plan.all_models),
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
    summary: dict[str, Any] = {
        "versions": versions | {"python": platform.python_version()},
        "input": source | {"voxels": len(run.data.signals)} | plan.protocol.record(),
        "options": vars(plan.choices) | decided,
        "definitions": {label: record(model, plan.protocol) for label, model in plan.all_models.items()},
        "best_model_codes": {code: label for label, code in result.codes.items()},
        "models": compare(result),
        "findings": findings_of(result, run.regions),
        "notes": list(run.notes),
        "warnings": list(run.warnings),
        "fit_seconds": seconds,
    }
    if are_gradient_echoes(run):
        for definition in summary["definitions"].values():
            if definition["built_in"] and (T2 := definition["parameters"].get("T2")):
                T2["symbol"] = f"{T2['symbol'] or 'T2'}*"
    summary |= {"phase": run.phase} if run.phase else {}
    summary |= {"field_gradient": run.field_gradient} if run.field_gradient else {}
    summary |= {"neighbours": run.borrowing.account} if run.borrowing else {}
    summary |= {"verdict": run.verdict} if run.verdict else {}
    if result.priors and result.noise is not None and result.misfit is not None:
        noise = {"median_noise": np.median(result.noise), "misfit_share": result.misfit.mean()}
        summary["posterior"] = {name: result.priors[name] for name in ("prior", "noise", "methods")} | noise
    return summary


def conclude(summary: dict[str, Any], thing: str, folder: OutputFolder) -> None:
    log.info(f"\n{format_table(comparison_rows(summary['models']))}\n")
    for sentence in [*about_other_explanations(summary, f"{thing}s"), *details_of_the_verdict(summary)]:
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
