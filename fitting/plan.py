"""Everything that decides a fit's result, checked once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import optax
from numpy.typing import ArrayLike

from . import optimizers
from .bounds import Bounds, Range, checked_ranges, free_parameters
from .errors import InputError
from .kernels import SOLVERS
from .models import MODELS, SignalModel

MAX_ECHOES = 200_000
ATTRIBUTIONS = {"tempered_rho0": "rho", "tempered_omega0": "omega"}


class Task(NamedTuple):
    """One model to fit. The optima of the `nested` tasks are among its starts, and it never does worse than they."""

    label: str
    bounds: Bounds
    nested: tuple[str, ...]

    @property
    def model(self) -> type[SignalModel]:
        return self.bounds.model

    @property
    def free(self) -> int:
        return free_parameters(self.model, self.bounds.ranges)


@dataclass(frozen=True)
class Plan:
    """`tasks` may include smaller models that are fitted only as starts; `labels` are those reported."""

    te: tuple[float, ...]
    tasks: tuple[Task, ...]
    labels: tuple[str, ...]
    solver: str
    optimizer: str | optax.GradientTransformation
    procedure: str
    sigma: float | None
    cross_validate: bool
    notes: tuple[str, ...]

    @property
    def reported(self) -> dict[str, Task]:
        return {task.label: task for task in self.tasks if task.label in self.labels}

    @classmethod
    def checked(
        cls,
        te: ArrayLike,
        models: Sequence[str] | None = None,
        *,
        solver: str = "contour",
        optimizer: str | optax.GradientTransformation = "lm",
        procedure: str = "global",
        bounds: Mapping[str, Range] | None = None,
        fix: Mapping[str, float] | None = None,
        sigma: float | None = None,
        attribute: bool = False,
        cross_validate: bool = False,
    ) -> "Plan":
        times = checked_times(te)
        names = list(MODELS) if models is None else [models] if isinstance(models, str) else list(models)
        for name in names or [""]:
            require_choice("model", name, MODELS)
        require_choice("solver", solver, SOLVERS)
        require_choice("procedure", procedure, ("global", "paper"))
        optimizers.resolve(optimizer)
        if sigma is not None and not 0 < sigma < math.inf:
            raise InputError(f"sigma must be positive; got {sigma}")
        ranges = checked_ranges(bounds or {}, fix or {}, names)

        notes = []
        echoes = len(np.unique(times)) - cross_validate
        if "C" not in ranges and sigma is not None:
            ranges["C"] = (0.0, 0.0)
            notes.append("C is fixed at 0, because the Rician model describes the noise floor; bound C to free it")
        if "C" not in ranges and "mono" in names and echoes <= free_parameters(MODELS["mono"], ranges):
            ranges["C"] = (0.0, 0.0)
            notes.append(f"C is fixed at 0, because {echoes} echoes are too few to fit it as well")
        names = _with_enough_echoes(names, ranges, echoes, None if models is not None else notes)
        if attribute and "tempered" not in names:
            raise InputError("attributing the gain needs the tempered model, and enough echoes for it")

        tasks = _tasks(names, ranges, float(times.max()), attribute)
        labels = tuple(task.label for task in tasks if task.label in (*names, *ATTRIBUTIONS))
        return cls(
            tuple(times.tolist()), tasks, labels, solver, optimizer, procedure, sigma, cross_validate, tuple(notes)
        )


def require_choice(what: str, choice: Any, choices: Any) -> None:
    if choice not in choices:
        raise InputError(f"unknown {what} {choice!r}; choose from {', '.join(choices)}")


def checked_times(te: ArrayLike) -> np.ndarray:
    times = np.asarray(te, float)
    if times.ndim != 1 or not 2 <= len(times) <= MAX_ECHOES:
        raise InputError(f"there must be between 2 and {MAX_ECHOES:,} echo times, in one list; got shape {times.shape}")
    if not (np.isfinite(times).all() and times.min() >= 0):
        raise InputError("echo times must be finite and not negative")
    if times.min() == times.max():
        raise InputError(f"every echo time is {times[0]:g} s, so there is no decay to fit")
    return times


def _with_enough_echoes(
    names: list[str], ranges: Mapping[str, Range], echoes: int, notes: list[str] | None
) -> list[str]:
    """Models that lack echoes are skipped with a note, or refused if there is nowhere to note it."""
    kept = []
    for name in names:
        free = free_parameters(MODELS[name], ranges)
        # Two echoes determine a plain exponential, which is common practice; anything more needs one to spare.
        needed = 2 if name == "mono" and free <= 2 else free + 1
        reason = f"it has {free} free parameters and needs at least {needed} echoes, but there are {echoes}"
        if echoes >= needed:
            kept.append(name)
        elif notes is None or name == "mono":
            raise InputError(f"{name} cannot be fitted: {reason}; fix some parameters or choose a smaller model")
        else:
            notes.append(f"{name} was skipped: {reason}")
    return kept


def _tasks(names: list[str], ranges: Mapping[str, Range], t_max: float, attribute: bool) -> tuple[Task, ...]:
    tasks = []
    for name, model in list(MODELS.items())[: 1 + max(map(list(MODELS).index, names))]:
        nested: tuple[str, ...] = (model.nested,) if model.nested else ()
        if attribute and name == "tempered":
            for label, parameter in ATTRIBUTIONS.items():
                tasks.append(Task(label, Bounds(model, {**ranges, parameter: (0.0, 0.0)}, t_max), nested))
            nested += tuple(ATTRIBUTIONS)
        tasks.append(Task(name, Bounds(model, ranges, t_max), nested))
    return tuple(tasks)
