"""Which models are fitted: those that were asked for, or the defaults that suit the protocol."""

import collections
from collections.abc import Mapping
from typing import Any

from ..common.messages import InputError, joined
from ..data.protocol import T1_COLUMNS, Protocol, column
from ..models import BUILT_IN, ModelClass, find_model
from ..models.builtin import CODES, FIRST_USERS_CODE
from ..models.columns import led_for
from . import paper
from .bounds import free_parameters, samples_needed
from .choices import Range
from .maps import model_codes

_MOST_MODELS = 64


def chosen_models(given: Any, protocol: Protocol) -> list[ModelClass]:
    """In the order of their codes."""
    built_in = [name for name, model in BUILT_IN.items() if model.along in protocol.varying]
    if given is None:
        given, leading = protocol.leading.default_models, protocol.names[0]
        # A T1 model allows for the repetition time, and for nothing else.
        others = [name for name in protocol.varying if name not in (leading, "tr") and leading in T1_COLUMNS]
        if not given or others:
            quantities = joined([f"{column(name).quantity}s" for name in (leading, *others)])
            raise InputError(f"no built-in model describes {quantities} that vary; give your own among the models")
    if isinstance(given, str) or callable(given):
        given = [given]
    if not 1 <= len(given) <= _MOST_MODELS:
        raise InputError(f"choose 1 to {_MOST_MODELS} models, from {', '.join([*built_in, 'your own'])}")

    # Programs written for an earlier release may use a later model's name for one of their own.
    reserved = {name.lower() for name in built_in if CODES[name] < FIRST_USERS_CODE} | set(paper.ATTRIBUTIONS)
    models: dict[str, ModelClass] = {}
    for choice in {id(choice) if callable(choice) else str(choice): choice for choice in given}.values():
        model = find_model(choice)
        if model.has_user_code and model.name.lower() in reserved:
            raise InputError(f"the model {model.name} has the name of a built-in one; rename its function")
        if models.setdefault(model.name, model) is not model:
            raise InputError(f"two of the models are called {model.name}; rename one")
    led_for(list(models.values()), protocol)  # models of two contrasts would share their codes
    return [models[name] for name in model_codes(models)]


def able_to_describe(models: list[ModelClass], protocol: Protocol) -> tuple[list[ModelClass], list[str]]:
    """The default models that suit this protocol, and a note on any others. The first must."""
    kept, skipped = models[:1], collections.defaultdict(list)
    for model in models[1:]:
        try:
            model.for_protocol(protocol)
            kept.append(model)
        except InputError as error:
            skipped[str(error)].append(model.name)
    return kept, [f"skipped {joined(names)}: {reason}" for reason, names in skipped.items()]


def with_enough_samples(
    models: list[ModelClass], ranges: Mapping[str, Range], count: int, samples: str, notes: list[str] | None
) -> list[ModelClass]:
    """Models that lack samples are skipped with a note, or refused if there is nowhere to note it."""
    kept = []
    for model in models:
        free, needed = free_parameters(model, ranges), samples_needed(model, ranges)
        reason = f"it has {free} free parameters and needs at least {needed} {samples}, but there are {count}"
        if count >= needed:
            kept.append(model)
        elif notes is None or model is models[0]:
            raise InputError(f"{model.name} cannot be fitted: {reason}; fix some parameters or choose a smaller model")
        else:
            notes.append(f"{model.name} was skipped: {reason}")
    return kept
