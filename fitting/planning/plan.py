"""Everything that decides a fit's result, checked once."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..axes import AXES, Axis
from ..common.arrays import moduli
from ..common.messages import InputError
from ..likelihoods import Likelihood
from ..models import BUILT_IN, ModelClass, find_model
from ..models.vetting import CurveShape, vetted
from ..noise.clipping import find_ceilings
from ..noise.repeats import FLOOR_IGNORED, Repeats, level_of_shells
from . import paper
from .bounds import Bounds, checked_ranges, free_parameters, samples_needed
from .choices import Choices, Range
from .maps import BEST_MODEL, MISFIT, NOISE, OFFSET_LIMIT, Map, model_codes, model_maps, posterior_maps

_MOST_MODELS = 64


class Task(NamedTuple):
    """One model to fit. The optima of the `nested` tasks are among its starts, and it never does worse than they."""

    label: str
    bounds: Bounds
    nested: tuple[str, ...]

    @property
    def model(self) -> ModelClass:
        return self.bounds.model

    @property
    def free(self) -> int:
        return free_parameters(self.model, self.bounds.ranges)


@dataclass(frozen=True)
class Plan:
    """`tasks` are in the order of fitting, and may include models that serve only as starts. `labels` are reported."""

    axis: Axis
    tasks: tuple[Task, ...]
    labels: tuple[str, ...]
    choices: Choices
    notes: tuple[str, ...]
    # For each sample, the value from which samples are left out as clipped.
    ceilings: tuple[float, ...] | None = None

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """For data whose samples are in the axis' increasing order."""
        return self.choices.likelihood(np.sqrt(self.axis.increasing_weights)[:, None])

    @property
    def limited_offsets(self) -> list[str]:
        """The offsets whose upper bound is left to the data."""
        bounds = self.tasks[0].bounds
        return [name for name in bounds.model.linear_part.offsets if bounds.ranges.get(name, (None, None))[1] is None]

    @property
    def limits_offset(self) -> bool:
        return bool(self.limited_offsets)

    @property
    def is_signed(self) -> bool:
        """Whether some model's curves can be negative."""
        return any(task.bounds.shape.is_signed for task in self.tasks)

    @property
    def rises(self) -> bool:
        """Whether some model's curves can end higher than they begin."""
        return any(task.bounds.shape.rises for task in self.tasks)

    @property
    def reported(self) -> dict[str, Task]:
        tasks = {task.label: task for task in self.tasks}
        return {label: tasks[label] for label in self.labels}

    @property
    def models(self) -> dict[str, ModelClass]:
        return {label: task.model for label, task in self.reported.items()}

    @property
    def maps(self) -> list[Map]:
        """What a chunk's fit gives."""
        maps = [BEST_MODEL]
        for label, model in self.models.items():
            maps += model_maps(label, model, self.axis, self.choices.cross_validate)
        return [*maps, OFFSET_LIMIT] if self.limits_offset else maps

    @property
    def posterior_maps(self) -> list[Map]:
        """What sampling a chunk gives."""
        return posterior_maps(self.models, self.axis, self.choices.cross_validate)

    @property
    def all_maps(self) -> list[Map]:
        """What the whole run gives."""
        if not self.choices.posterior:
            return [*self.maps, NOISE, MISFIT] if self.choices.use_phase else self.maps
        probabilities = [Map(label, "probability") for label in model_codes(self.models)]
        return [*self.maps, *self.posterior_maps, *probabilities, NOISE, MISFIT]

    def for_signals(self, signals: Float[np.ndarray, "voxels echoes"]) -> "Plan":
        """The plan with the ceilings that were asked for, or that these signals show."""
        level = self.choices.clipped_at
        if isinstance(level, str):
            return dataclasses.replace(self, ceilings=find_ceilings(moduli(signals), self.rises))
        return dataclasses.replace(self, ceilings=None if level is None else (float(level),) * len(self.axis))

    def with_choices(self, **changes: Any) -> "Plan":
        """With other values of choices that leave the tasks as they are, such as the noise level."""
        return dataclasses.replace(self, choices=dataclasses.replace(self.choices, **changes))

    def with_floor_from(self, means: Float[np.ndarray, "voxels shells"], repeats: Repeats | None) -> "Plan":
        """For diffusion magnitudes: Rician, at the noise level that they show, if the choices leave that open."""
        if self.axis.is_time or not self.choices.leaves_the_noise_open:
            return self
        sigma = level_of_shells(means, self.axis.counts, repeats)
        return (
            self.with_choices(sigma=sigma) if sigma else dataclasses.replace(self, notes=(*self.notes, FLOOR_IGNORED))
        )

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
        plan = {"te": self.axis.positions, "tasks": tasks, "labels": self.labels, "ceilings": self.ceilings, **choices}
        newer = {"weights": self.axis.weights, "use_phase": self.choices.use_phase}
        return plan | {name: value for name, value in newer.items() if value}

    @classmethod
    def checked(cls, axis: Axis, choices: Choices, acquired: ArrayLike | None = None) -> "Plan":
        """`acquired` are all the positions of the scan, if the axis has only some of them."""
        positions = np.array(axis.positions)
        models = _chosen_models(axis.default_models if choices.models is None else choices.models, axis)
        _require_choices_for(axis, choices)
        whole_scan = positions if acquired is None else np.asarray(acquired)
        models, fix = _with_constants(models, choices.fix or {}, whole_scan)
        if not choices.use_phase and any(model.uses_phase for model in models):
            raise InputError("a model in its form with_phase fits complex signals; give use_phase=True too")
        models = [model.with_phase() if choices.use_phase else model for model in models]
        ranges = checked_ranges(choices.bounds or {}, fix, models)
        ranges |= {name: (value, value) for name, value in axis.default_fix.items() if name not in ranges}

        notes: list[str] = []
        count = len(np.unique(positions)) - choices.cross_validate
        for offset in (name for name in models[0].linear_part.offsets if name not in ranges):
            if choices.sigma is not None:
                reason = f"the Rician model describes the noise floor; bound {offset} to free it"
            elif any(model.dimensions() == 1 and count <= free_parameters(model, ranges) for model in models):
                reason = f"{count} {axis.samples} are too few to fit it as well"
            else:
                continue
            ranges[offset] = (0.0, 0.0)
            notes.append(f"{offset} is fixed at 0, because {reason}")
        models = _with_enough_samples(models, ranges, count, axis, notes if choices.models is None else None)
        if choices.attribute and paper.MODEL.name not in (model.name for model in models):
            raise InputError(f"attributing the gain needs the {paper.MODEL.name} model, and enough echoes for it")

        t_max = float(positions.max())
        shapes = dict(vetted(model, positions, Bounds(model, ranges, t_max).limits) for model in models)
        labels: list[str] = []
        for model in shapes:
            if model.name == paper.MODEL.name and choices.attribute:
                labels += paper.ATTRIBUTIONS
            labels.append(model.name)
        plan = cls(axis, _tasks(shapes, ranges, axis, choices.attribute), tuple(labels), choices, tuple(notes))
        require_distinct_names(plan.all_maps, [output.name for output in plan.all_maps])
        return plan


def require_distinct_names(maps: Sequence[Map], names: Sequence[str]) -> None:
    """Refuse a user's model that would give one of the `maps` the same name as another."""
    sharing = collections.defaultdict(list)
    for output, name in zip(maps, names, strict=True):
        sharing[name].append(output)
    for name, twins in sharing.items():
        if len(twins) > 1:
            owners = " and ".join(dict.fromkeys(twin.label for twin in twins if twin.label))
            clash = " and ".join(twin.name for twin in twins)
            raise InputError(f"the names in the model {owners} clash: {clash} would both be {name}; rename one")


def _require_choices_for(axis: Axis, choices: Choices) -> None:
    about_time = {
        "the phase": choices.use_phase,
        "the soe solver": choices.solver != "contour",
        "the paper's procedure": choices.procedure == "paper",
        "attributing the gain": choices.attribute,
    }
    for choice in (choice for choice, is_made in about_time.items() if is_made and not axis.is_time):
        raise InputError(f"{choice} belongs to relaxation fits, and these are {axis.contrast} data")


def _built_in_along(axis: Axis) -> list[str]:
    return [name for name, model in BUILT_IN.items() if model.along == axis.name]


def _chosen_models(given: Any, axis: Axis) -> list[ModelClass]:
    """In the order of their codes."""
    if isinstance(given, str) or callable(given):
        given = [given]
    if not 1 <= len(given) <= _MOST_MODELS:
        raise InputError(f"choose 1 to {_MOST_MODELS} models, from {', '.join(_built_in_along(axis))} and your own")

    reserved = {name.lower() for name in (*_built_in_along(axis), *paper.ATTRIBUTIONS)}
    models: dict[str, ModelClass] = {}
    for choice in {id(choice) if callable(choice) else str(choice): choice for choice in given}.values():
        model = find_model(choice)
        if model.has_user_code and model.name.lower() in reserved:
            raise InputError(f"the model {model.name} has the name of a built-in one; rename its function")
        if (meant_for := meant_axis(model)) not in (None, axis.name):
            raise InputError(
                f"{model.name} is a {AXES[str(meant_for)].contrast} model, but these are {axis.contrast} data; choose "
                f"from {', '.join(_built_in_along(axis))}"
            )
        if models.setdefault(model.name, model) is not model:
            raise InputError(f"two of the models are called {model.name}; rename one")
    return [models[name] for name in model_codes(models)]


def meant_axis(model: ModelClass) -> str | None:
    """The name of the axis that a model declares, or else that of the models that it contains."""
    return model.along or next((BUILT_IN[name].along for name in model.contains if name in BUILT_IN), None)


def _with_constants(
    models: list[ModelClass], fix: Mapping[str, float], acquired: np.ndarray
) -> tuple[list[ModelClass], dict[str, float]]:
    """The models with their constants settled, and what is left of `fix`."""
    settled = []
    for model in models:
        constants = {name: value for name, value in fix.items() if name in model.constants}
        settled.append(model.given(**constants).for_echoes(acquired))
    only_constants = {name for model in models for name in model.constants}
    only_constants -= {name for model in models for name in model.reported()}
    return settled, {name: value for name, value in fix.items() if name not in only_constants}


def _with_enough_samples(
    models: list[ModelClass], ranges: Mapping[str, Range], count: int, axis: Axis, notes: list[str] | None
) -> list[ModelClass]:
    """Models that lack samples are skipped with a note, or refused if there is nowhere to note it."""
    kept = []
    for model in models:
        free, needed = free_parameters(model, ranges), samples_needed(model, ranges)
        reason = f"it has {free} free parameters and needs at least {needed} {axis.samples}, but there are {count}"
        if count >= needed:
            kept.append(model)
        elif notes is None or model is models[0]:
            raise InputError(f"{model.name} cannot be fitted: {reason}; fix some parameters or choose a smaller model")
        else:
            notes.append(f"{model.name} was skipped: {reason}")
    return kept


def _tasks(
    models: Mapping[ModelClass, CurveShape], ranges: Mapping[str, Range], axis: Axis, attribute: bool
) -> tuple[Task, ...]:
    """Each model comes after the one that it starts from, and after any other chosen model that it contains."""
    chosen = {model.name: model for model in models}
    tasks: dict[str, Task] = {}
    bounds_of = functools.partial(Bounds, t_max=max(axis.positions), positions=axis.positions)

    def add(model: ModelClass) -> None:
        if model.name in tasks:
            return
        nested = tuple(name for name in model.contains if name == model.nested or name in chosen)
        for name in nested:
            add(chosen.get(name) or (BUILT_IN[name].with_phase() if model.uses_phase else BUILT_IN[name]))
        if attribute and model.name == paper.MODEL.name:
            for label, attribution in paper.ATTRIBUTIONS.items():
                without = bounds_of(model, {**ranges, attribution.parameter: (0.0, 0.0)})
                tasks[label] = Task(label, without, nested[:1])
            nested += tuple(paper.ATTRIBUTIONS)
        bounds = bounds_of(model, ranges, shape=models.get(model, CurveShape()))
        _ = bounds.corners  # a model's own coordinates may refuse these bounds
        tasks[model.name] = Task(model.name, bounds, nested)

    for model in models:
        add(model)
    return tuple(tasks.values())
