"""Everything that decides a fit's result, checked once."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..common.messages import InputError, joined
from ..data.protocol import Protocol
from ..likelihoods import ComplexGaussian, Gaussian, Likelihood
from ..models import BUILT_IN, ModelClass
from ..models.base import CurveShape
from ..models.builtin.spectrum import Spectrum
from ..models.columns import led_for, named_columns
from ..models.vetting import vetted
from . import paper
from .bounds import Bounds, free_parameters, settled
from .choices import Choices, Range
from .maps import (
    BEST_MODEL,
    MISFIT,
    NOISE,
    OFFSET_LIMIT,
    Map,
    known_map,
    model_codes,
    model_maps,
    posterior_maps,
    spectrum_maps,
)
from .selection import able_to_describe, chosen_models, with_enough_samples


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

    protocol: Protocol
    tasks: tuple[Task, ...]
    labels: tuple[str, ...]
    choices: Choices
    notes: tuple[str, ...]
    likelihood: Likelihood
    # The names of the known maps that were given.
    known: tuple[str, ...] = ()
    # For each sample, the value from which samples are left out as clipped.
    ceilings: tuple[float, ...] | None = None
    # Whether every model is multiplied by a known loss of signal: to a field gradient, or to a longer echo time.
    has_loss: bool = False
    # The spectrum is no task, since it has an estimator of its own. If it is the only model, there are no tasks.
    spectrum: Bounds | None = None

    @functools.cached_property
    def weighted_likelihood(self) -> Likelihood:
        """For data whose samples are in order."""
        return self.likelihood.weighted(self.protocol.in_order.counts)

    @property
    def limited_offsets(self) -> list[str]:
        """The offsets whose upper bound is left to the data. The rule for that is made for decays."""
        if not self.tasks:
            return []
        bounds = self.tasks[0].bounds
        offsets = bounds.model.linear_part.offsets if self.protocol.is_decay else ()
        return [name for name in offsets if bounds.ranges.get(name, (None, None))[1] is None]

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
    def decays(self) -> bool:
        """Whether every curve is positive, and falls from its first sample to its last."""
        return self.protocol.is_decay and not (self.rises or self.is_signed)

    @property
    def reported(self) -> dict[str, Task]:
        tasks = {task.label: task for task in self.tasks}
        return {label: tasks[label] for label in self.labels}

    @property
    def models(self) -> dict[str, ModelClass]:
        return {label: task.model for label, task in self.reported.items()}

    @property
    def all_bounds(self) -> dict[str, Bounds]:
        """Those of each model that is reported, with the spectrum's last."""
        spectrum = {Spectrum.name: self.spectrum} if self.spectrum else {}
        return {label: task.bounds for label, task in self.reported.items()} | spectrum

    @property
    def all_models(self) -> dict[str, ModelClass]:
        return {label: bounds.model for label, bounds in self.all_bounds.items()}

    @property
    def limits(self) -> dict[str, dict[str, Range]]:
        """Both ends of each reported model's parameters. For A0 and C, None is the default."""
        return {
            label: bounds.limits
            | {name: bounds.ranges.get(name, (None, None)) for name in bounds.model.linear_part.declared}
            for label, bounds in self.all_bounds.items()
        }

    @property
    def maps(self) -> list[Map]:
        """What a chunk's fit gives."""
        maps = [BEST_MODEL]
        for label, model in self.models.items():
            maps += model_maps(label, model, self.protocol, self.choices.cross_validate)
        return [*maps, OFFSET_LIMIT] if self.limits_offset else maps

    @property
    def posterior_maps(self) -> list[Map]:
        """What sampling a chunk gives."""
        return posterior_maps(self.models, self.protocol, self.choices.cross_validate)

    @property
    def all_maps(self) -> list[Map]:
        """What the whole run gives."""
        maps = [*self.maps, *map(known_map, self.known)]
        maps += spectrum_maps(self.spectrum, self.choices.cross_validate) if self.spectrum else []
        if not self.choices.posterior:
            return [*maps, NOISE, MISFIT] if self.choices.use_phase else maps
        probabilities = [Map(label, "probability") for label in model_codes(self.models)]
        return [*maps, *self.posterior_maps, *probabilities, NOISE, MISFIT]

    def given(self, kind: type, **constants: Any) -> "Plan":
        """With these values for the constants of the built-in models of this `kind`."""
        tasks = []
        for task in self.tasks:
            if issubclass(task.model, kind):
                model = task.model.given(**constants)
                task = task._replace(bounds=dataclasses.replace(task.bounds, model=model, shape=model.curve_shape()))
            tasks.append(task)
        return dataclasses.replace(self, tasks=tuple(tasks))

    def identity(self) -> dict[str, Any]:
        """Plain data that are equal for two plans exactly when their least-squares results are. Unfinished runs are
        known by them, so what a release adds is left out while it has its default."""
        tasks = []
        for label, bounds, nested in self.tasks:
            constants = bounds.model.constants
            if not bounds.model.has_user_code:
                constants = {name: value for name, value in constants.items() if value is not None}
            model = (bounds.model.name, constants, bounds.model.fingerprint)
            limits = {name: [float(end) for end in ends] for name, ends in bounds.limits.items()}
            tasks.append((label, model, bounds.ranges, limits, nested))
        choices, protocol, likelihood = self.choices, self.protocol, self.likelihood
        plan: dict[str, Any] = {
            "te": protocol.values[0],
            "tasks": tasks,
            "labels": self.labels,
            "ceilings": self.ceilings,
        }
        plan |= {"solver": choices.solver, "optimizer": choices.optimizer, "procedure": choices.procedure}
        plan |= {"sigma": likelihood.sigma, "channels": getattr(likelihood, "channels", 1)}
        plan |= {"attribute": choices.attribute, "cross_validate": choices.cross_validate}
        newer: dict[str, Any] = {"weights": protocol.weights, "use_phase": choices.use_phase, "known": self.known}
        newer |= {"protocol": protocol.names not in (("te",), ("b",)) and protocol.record()}
        newer |= {"likelihood": likelihood.has_user_code and likelihood.record()}
        return plan | {name: value for name, value in newer.items() if value}

    @classmethod
    def checked(cls, protocol: Protocol, choices: Choices, known: Sequence[str] = (), train: Any = None) -> "Plan":
        """`known` names the known maps. `train` are all the echo times of the scan, if only some are fitted."""
        models = chosen_models(choices.models, protocol)
        protocol = led_for(models, protocol)
        _require_choices_for(protocol, choices)
        if not choices.use_phase and any(model.uses_phase for model in models):
            raise InputError("a model in its form with_phase fits complex signals; give use_phase=True too")
        models, notes = able_to_describe(models, protocol) if choices.models is None else (models, [])
        models = [model.with_phase() if choices.use_phase else model for model in models]
        train = protocol.positions if train is None else train
        models, ranges = settled(models, choices.bounds or {}, choices.fix or {}, protocol, train)
        notes += _about_the_inputs(models, protocol, known, choices.fix or {})
        models, spectrum = _set_apart(models, ranges, protocol, choices)

        likelihood = choices.noise
        if not isinstance(likelihood, Likelihood):  # a Rician one comes later, when the noise level is known
            likelihood = ComplexGaussian() if choices.use_phase else Gaussian()
        count, samples = protocol.is_new.sum() - choices.cross_validate, protocol.leading.samples
        for offset in (name for model in models[:1] for name in model.linear_part.offsets if name not in ranges):
            if choices.noise == "rician":
                reason = f"the Rician model describes the noise floor; bound {offset} to free it"
            elif any(model.dimensions() == 1 and count <= free_parameters(model, ranges) for model in models):
                reason = f"{count} {samples} are too few to fit it as well"
            else:
                continue
            ranges[offset] = (0.0, 0.0)
            notes.append(f"{offset} is fixed at 0, because {reason}")
        models = with_enough_samples(models, ranges, count, samples, notes if choices.models is None else None)
        if choices.attribute and paper.MODEL.name not in (model.name for model in models):
            raise InputError(f"attributing the gain needs the {paper.MODEL.name} model, and enough echoes for it")

        shapes = dict(vetted(model, protocol, Bounds(model, ranges, protocol.in_order).limits) for model in models)
        labels: list[str] = []
        for model in shapes:
            if model.name == paper.MODEL.name and choices.attribute:
                labels += paper.ATTRIBUTIONS
            labels.append(model.name)
        tasks = _tasks(shapes, ranges, protocol.in_order, choices.attribute)
        plan = cls(protocol, tasks, tuple(labels), choices, tuple(notes), likelihood, tuple(sorted(known)))
        plan = dataclasses.replace(plan, spectrum=spectrum)
        require_distinct_names(plan.all_maps, [output.name for output in plan.all_maps])
        return plan


def _set_apart(
    models: list[ModelClass], ranges: Mapping[str, Range], protocol: Protocol, choices: Choices
) -> tuple[list[ModelClass], Bounds | None]:
    """The other models, and the bounds of the spectrum if it is among them."""
    others = [model for model in models if not issubclass(model, Spectrum)]
    for model in (model for model in models if model not in others):
        if not protocol.is_echo_train:
            raise InputError(f"spectrum needs a train of echoes, but here {' and '.join(protocol.varying)} vary")
        if choices.posterior and not others:
            raise InputError(
                "spectrum has no posterior, and gives mwf_sd instead; add another model, or leave that out"
            )
        return others, Bounds(model, {name: ranges[name] for name in ranges.keys() & {"angle"}}, protocol.in_order)
    return others, None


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


def require_used(known: Iterable[str], models: Sequence[ModelClass]) -> None:
    """Refuse a known map that none of the models takes."""
    taken = dict.fromkeys(name for model in models for name in model.known_maps)
    for name in (name for name in known if name not in taken):
        cure = f"they take {', '.join(taken)}" if taken else f'a model takes one by declaring known={{"{name}": VALUE}}'
        raise InputError(
            f"no model uses the known map {name}: these are {', '.join(m.name for m in models)}, and {cure}"
        )


def _about_the_inputs(
    models: Sequence[ModelClass], protocol: Protocol, known: Sequence[str], fix: Mapping[str, float]
) -> list[str]:
    """Notes on the known maps that were not given, and on the columns that vary unheeded."""
    require_used(known, models)
    for name in (name for name in known if name in fix):
        raise InputError(f"{name} is both fixed and a known map; choose one")
    for name in (name for model in models for name in model.known_maps if name in protocol):
        raise InputError(
            f"{name} is a known map, with a value for each voxel, so it cannot be a column of the protocol"
        )
    notes, ignoring = [], collections.defaultdict(list)
    for model in models:
        for name in (name for name in model.known_maps if name not in (*known, *fix) and not model.limits_from_known):
            notes.append(f"{name} was taken as {model.constants[name]:g} in {model.name}, since no map of it was given")
        columns = named_columns(model, protocol)
        for name in (name for name in columns if name in fix):
            raise InputError(f"{name} is both fixed and a column of the protocol; to change it, give another protocol")
        used = columns if model.arguments[0] in columns else [protocol.names[0], *columns]
        used += ["te"] * is_scaled_by_echo_time(models, protocol)
        if unused := [name for name in protocol.varying if name not in used]:
            ignoring[" and ".join(unused)].append(model.name)
    for unused_columns, names in ignoring.items():
        verb = "ignores" if len(names) == 1 else "ignore"
        notes.append(f"{joined(names)} {verb} {unused_columns}, though that varies in the protocol")
    return notes


def is_scaled_by_echo_time(models: Iterable[ModelClass], protocol: Protocol) -> bool:
    """Whether these are diffusion magnitudes at several echo times, which none of the models allows for itself."""
    is_heeded = any(model.uses_phase or "te" in named_columns(model, protocol) for model in models)
    return protocol.names[0] == "b" and "te" in protocol.varying and not is_heeded


def _require_choices_for(protocol: Protocol, choices: Choices) -> None:
    is_diffusion = "b" in protocol.varying and "te" not in protocol.varying
    about_echoes = {
        "the phase": choices.use_phase and is_diffusion,
        "the soe solver": choices.solver != "contour" and is_diffusion,
        "the paper's procedure": choices.procedure == "paper" and not protocol.is_echo_train,
        "attributing the gain": choices.attribute and not protocol.is_echo_train,
    }
    these = "these are diffusion data" if is_diffusion else f"here {' and '.join(protocol.varying)} varies"
    for choice in (choice for choice, is_made in about_echoes.items() if is_made):
        raise InputError(f"{choice} belongs to relaxation fits, and {these}")


def _tasks(
    models: Mapping[ModelClass, CurveShape], ranges: Mapping[str, Range], protocol: Protocol, attribute: bool
) -> tuple[Task, ...]:
    """Each model comes after the one that it starts from, and after any other chosen model that it contains."""
    chosen = {model.name: model for model in models}
    tasks: dict[str, Task] = {}
    bounds_of = functools.partial(Bounds, protocol=protocol)

    def add(model: ModelClass) -> None:
        if model.name in tasks:
            return
        nested = tuple(name for name in model.special_cases() if name == model.nested or name in chosen)
        for name in nested:
            add(chosen.get(name) or (BUILT_IN[name].with_phase() if model.uses_phase else BUILT_IN[name]))
        if attribute and model.name == paper.MODEL.name:
            for label, attribution in paper.ATTRIBUTIONS.items():
                without = bounds_of(model, {**ranges, attribution.parameter: (0.0, 0.0)})
                tasks[label] = Task(label, without, nested[:1])
            nested += tuple(paper.ATTRIBUTIONS)
        bounds = bounds_of(model, ranges, shape=models.get(model, model.curve_shape()))
        _ = bounds.corners  # a model's own coordinates may refuse these bounds
        tasks[model.name] = Task(model.name, bounds, nested)

    for model in models:
        add(model)
    return tuple(tasks.values())
