"""A model as data, for a summary, and back. Nothing here imports or runs what a record names."""

import inspect
from collections.abc import Mapping
from typing import Any

from ..common.messages import InputError
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from .base import ModelClass
from .builtin import BUILT_IN
from .columns import named_columns
from .formula import new_model


def record(model: ModelClass, protocol: Protocol) -> dict[str, Any]:
    """What is needed to read the model's maps, and to describe it."""
    parameters = {}
    for name, parameter in model.declared.items():
        low, high = parameter.default_bounds(protocol.t_max)
        scale = {"unit": parameter.unit, "log": parameter.log, "symbol": parameter.symbol}
        parameters[name] = {"low": low, "high": high, **scale}
    summary_line = inspect.cleandoc(model.__doc__ or "").partition("\n")[0].rstrip(".")
    return {
        "name": model.name,
        "built_in": not model.has_user_code,
        "equation": model.equation or summary_line,
        "reference": model.reference,
        "parameters": parameters,
        "constants": dict(model.constants),
        "arguments": model.arguments,
        "columns": named_columns(model, protocol),
        "known_maps": model.known_maps,
        "decay_time_is": model.decay_time_is,
        "fingerprint": model.fingerprint,
        "uses_phase": model.uses_phase,
    }


def from_record(stored: Mapping[str, Any]) -> ModelClass:
    """A built-in model comes back whole. A user's has its parameters, but no formula."""
    model = _from_record(stored)
    return model.with_phase() if stored.get("uses_phase") else model


def _from_record(stored: Mapping[str, Any]) -> ModelClass:
    name = stored["name"]
    if stored["built_in"]:
        if name not in BUILT_IN:
            raise InputError(f"these results hold the model {name!r}, which this release of jaxtemper does not have")
        return BUILT_IN[name].given(**stored["constants"])

    def formula(*_: Any, **__: Any) -> Any:
        raise InputError(
            f"results do not hold the code of {name}; to evaluate it, give that model to fitting.load, as in "
            f'models=["FILE.py:{name}"]'
        )

    declared = {}
    for key, entry in stored["parameters"].items():
        scale = str(entry["unit"]), bool(entry["log"])
        declared[key] = Parameter(entry["low"], entry["high"], *scale, symbol=entry["symbol"])
    described = {key: stored[key] for key in ("equation", "reference", "constants", "decay_time_is")}
    described |= {"arguments": tuple(stored.get("arguments", "t")), "known_maps": tuple(stored.get("known_maps", ()))}
    return new_model(name, declared, {"formula": staticmethod(formula), "has_user_code": True, **described})
