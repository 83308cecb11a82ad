"""Everything that decides a fit's result, checked once."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..common.errors import InputError
from ..models import DEFAULT_MODELS, MODELS, Kind, find_model
from ..models.vetting import vetted
from ..noise.clipping import find_ceilings
from . import paper
from .bounds import Bounds, checked_ranges, echoes_needed, free_parameters
from .choices import Choices, Range
from .maps import BEST_MODEL, MISFIT, NOISE, OFFSET_LIMIT, Map, model_codes, model_maps, posterior_maps

MAX_ECHOES = 200_000
_MOST_MODELS = 64


class Task(NamedTuple):
    """One model to fit. The optima of the `nested` tasks are among its starts, and it never does worse than they."""

    label: str
    bounds: Bounds
    nested: tuple[str, ...]

    @property
    def model(self) -> Kind:
        return self.bounds.model

    @property
    def free(self) -> int:
        return free_parameters(self.model, self.bounds.ranges)


@dataclass(frozen=True)
class Plan:
    """`tasks` are in the order of fitting, and may include models that serve only as starts. `labels` are reported."""

    te: tuple[float, ...]
    tasks: tuple[Task, ...]
    labels: tuple[str, ...]
    choices: Choices
    notes: tuple[str, ...]
    # For each echo, the value from which samples are left out as clipped.
    ceilings: tuple[float, ...] | None = None

    @property
    def limits_offset(self) -> bool:
        """Whether C's upper bound is left to the data."""
        return self.tasks[0].bounds.ranges.get("C", (None, None))[1] is None

    @property
    def reported(self) -> dict[str, Task]:
        tasks = {task.label: task for task in self.tasks}
        return {label: tasks[label] for label in self.labels}

    @property
    def models(self) -> dict[str, Kind]:
        return {label: task.model for label, task in self.reported.items()}

    @property
    def maps(self) -> list[Map]:
        """What a chunk's fit gives."""
        maps = [BEST_MODEL]
        for label, model in self.models.items():
            maps += model_maps(label, model, self.choices.cross_validate)
        return [*maps, OFFSET_LIMIT] if self.limits_offset else maps

    @property
    def all_maps(self) -> list[Map]:
        """What the whole run gives."""
        if not self.choices.posterior:
            return self.maps
        probabilities = [Map(label, "probability") for label in model_codes(self.labels)]
        return [*self.maps, *posterior_maps(self.models, self.choices.cross_validate), *probabilities, NOISE, MISFIT]

    def for_signals(self, signals: Float[np.ndarray, "voxels echoes"]) -> "Plan":
        """The plan with the ceilings that were asked for, or that these signals show."""
        level = self.choices.clipped_at
        if isinstance(level, str):
            return dataclasses.replace(self, ceilings=find_ceilings(signals))
        return dataclasses.replace(self, ceilings=None if level is None else (float(level),) * len(self.te))

    def identity(self) -> dict[str, Any]:
        """Plain data that are equal for two plans exactly when their least-squares results are."""
        tasks = []
        for label, bounds, nested in self.tasks:
            model = (bounds.model.name, bounds.model.constants, bounds.model.fingerprint)
            limits = {name: [float(end) for end in ends] for name, ends in bounds.limits.items()}
            tasks.append((label, model, bounds.ranges, limits, nested))
        choices = {
            field.name: getattr(self.choices, field.name) for field in dataclasses.fields(Choices) if field.compare
        }
        return {"te": self.te, "tasks": tasks, "labels": self.labels, "ceilings": self.ceilings, **choices}

    @classmethod
    def checked(cls, te: ArrayLike, choices: Choices, acquired: ArrayLike | None = None) -> "Plan":
        """`acquired` are all the times of the train, if `te` are only some of them."""
        times = checked_times(te)
        models = _chosen_models(choices.models)
        models, fix = _with_constants(models, choices.fix or {}, times if acquired is None else np.asarray(acquired))
        ranges = checked_ranges(choices.bounds or {}, fix, models)

        notes = []
        echoes = len(np.unique(times)) - choices.cross_validate
        if "C" not in ranges and choices.sigma is not None:
            ranges["C"] = (0.0, 0.0)
            notes.append("C is fixed at 0, because the Rician model describes the noise floor; bound C to free it")
        simplest = [model for model in models if model.dimensions() == 1]
        if "C" not in ranges and any(echoes <= free_parameters(model, ranges) for model in simplest):
            ranges["C"] = (0.0, 0.0)
            notes.append(f"C is fixed at 0, because {echoes} echoes are too few to fit it as well")
        models = _with_enough_echoes(models, ranges, echoes, notes if choices.models is None else None)
        if choices.attribute and paper.MODEL not in models:
            raise InputError(f"attributing the gain needs the {paper.MODEL.name} model, and enough echoes for it")

        t_max = float(times.max())
        models = [vetted(model, times, Bounds(model, ranges, t_max).limits) for model in models]
        tasks = _tasks(models, ranges, t_max, choices.attribute)
        labels: list[str] = []
        for model in models:
            if model is paper.MODEL and choices.attribute:
                labels += paper.ATTRIBUTIONS
            labels.append(model.name)
        plan = cls(tuple(times.tolist()), tasks, tuple(labels), choices, tuple(notes))
        require_distinct_names(plan.all_maps, [own.name for own in plan.all_maps])
        return plan


def checked_times(te: ArrayLike) -> np.ndarray:
    """The echo times as an array, if a decay can be fitted to them."""
    times = np.asarray(te, float)
    if times.ndim != 1 or not 2 <= len(times) <= MAX_ECHOES:
        raise InputError(f"there must be between 2 and {MAX_ECHOES:,} echo times, in one list; got shape {times.shape}")
    if not (np.isfinite(times).all() and times.min() >= 0):
        raise InputError("echo times must be finite and not negative")
    if times.min() == times.max():
        raise InputError(f"every echo time is {times[0]:g} s, so there is no decay to fit")
    return times


def require_distinct_names(maps: Sequence[Map], names: Sequence[str]) -> None:
    """Refuse a user's model that would give one of the `maps` the same name as another."""
    sharing = collections.defaultdict(list)
    for own, name in zip(maps, names, strict=True):
        sharing[name].append(own)
    for name, twins in sharing.items():
        if len(twins) > 1:
            owners = " and ".join(dict.fromkeys(twin.label for twin in twins if twin.label))
            clash = " and ".join(twin.name for twin in twins)
            raise InputError(f"the names in the model {owners} clash: {clash} would both be {name}; rename one")


def _chosen_models(given: Any) -> list[Kind]:
    """In the order of their codes."""
    if given is None:
        given = DEFAULT_MODELS
    elif isinstance(given, str) or callable(given):
        given = [given]
    if not 1 <= len(given) <= _MOST_MODELS:
        raise InputError(f"choose 1 to {_MOST_MODELS} models, from {', '.join(MODELS)} and your own")

    reserved = {name.lower() for name in (*MODELS, *paper.ATTRIBUTIONS)}
    models: dict[str, Kind] = {}
    for choice in {id(choice) if callable(choice) else str(choice): choice for choice in given}.values():
        model = find_model(choice)
        if model.has_user_code and model.name.lower() in reserved:
            raise InputError(f"the model {model.name} has the name of a built-in one; rename its function")
        if models.setdefault(model.name, model) is not model:
            raise InputError(f"two of the models are called {model.name}; rename one")
    return [models[name] for name in model_codes(models)]


def _with_constants(
    models: list[Kind], fix: Mapping[str, float], acquired: np.ndarray
) -> tuple[list[Kind], dict[str, float]]:
    """The models with their constants settled, and what is left of `fix`."""
    settled = []
    for model in models:
        constants = {name: value for name, value in fix.items() if name in model.constants}
        settled.append(model.given(**constants).for_echoes(acquired))
    only_constants = {name for model in models for name in model.constants}
    only_constants -= {name for model in models for name in model.reported()}
    return settled, {name: value for name, value in fix.items() if name not in only_constants}


def _with_enough_echoes(
    models: list[Kind], ranges: Mapping[str, Range], echoes: int, notes: list[str] | None
) -> list[Kind]:
    """Models that lack echoes are skipped with a note, or refused if there is nowhere to note it."""
    kept = []
    for model in models:
        free, needed = free_parameters(model, ranges), echoes_needed(model, ranges)
        reason = f"it has {free} free parameters and needs at least {needed} echoes, but there are {echoes}"
        if echoes >= needed:
            kept.append(model)
        elif notes is None or model is models[0]:
            raise InputError(f"{model.name} cannot be fitted: {reason}; fix some parameters or choose a smaller model")
        else:
            notes.append(f"{model.name} was skipped: {reason}")
    return kept


def _tasks(models: list[Kind], ranges: Mapping[str, Range], t_max: float, attribute: bool) -> tuple[Task, ...]:
    """Each model comes after the one that it starts from, and after any other chosen model that it contains."""
    chosen = {model.name: model for model in models}
    tasks: dict[str, Task] = {}

    def add(model: Kind) -> None:
        if model.name in tasks:
            return
        nested = tuple(name for name in model.contains if name == model.nested or name in chosen)
        for name in nested:
            add(chosen.get(name) or MODELS[name])
        if attribute and model is paper.MODEL:
            for label, attribution in paper.ATTRIBUTIONS.items():
                without = Bounds(model, {**ranges, attribution.parameter: (0.0, 0.0)}, t_max)
                tasks[label] = Task(label, without, nested[:1])
            nested += tuple(paper.ATTRIBUTIONS)
        bounds = Bounds(model, ranges, t_max)
        bounds.coordinates.box(bounds.limits)  # a model's own coordinates may refuse these bounds
        tasks[model.name] = Task(model.name, bounds, nested)

    for model in models:
        add(model)
    return tuple(tasks.values())
