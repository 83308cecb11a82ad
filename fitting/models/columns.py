"""Which of a protocol's columns reach which of a model's arguments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Float

from ..common.messages import InputError
from ..data.protocol import COLUMNS, Protocol


class Samples(NamedTuple):
    """A protocol as one model takes it: the leading column, the columns that go by name, and the echo times."""

    positions: Float[Any, " samples"]
    columns: dict[str, Float[Any, " samples"]]
    echo_times: Float[Any, " samples"]

    @classmethod
    def of(cls, model: Any, protocol: Protocol) -> "Samples":
        names = named_columns(model, protocol)
        # The first argument takes the leading column anyway, and a model's tuned form may take nothing by name.
        is_leading = names == [model.arguments[0]] == [protocol.names[0]]
        columns = {} if is_leading else {name: protocol[name] for name in names}
        return cls(protocol.positions, columns, protocol.echo_times)


def named_columns(model: Any, protocol: Protocol) -> list[str]:
    """Those that have the name of one of the model's arguments. An argument with a default needs no column.

    If the protocol is only echo times or only b-values, the first argument takes them, whatever it is called.
    """
    first, *required = model.arguments
    if protocol.names in (("te",), ("b",)) and not required:
        return []
    for name in [first] * (first in COLUMNS) + required:
        if name not in protocol:
            raise InputError(
                f"the model {model.name} takes {name}; declare it, as in {name}=fitting.Parameter(low, high), or add "
                f"the missing column {name} to the protocol, which has {', '.join(protocol)}"
                if name not in COLUMNS or protocol.names == ("te",)
                else f"the model {model.name} needs the column {name}, which is missing from the protocol: that has "
                f"{', '.join(protocol)}"
            )
    optional = [name for name in model.constants if name in COLUMNS or model.has_user_code]
    return [name for name in (first, *required, *optional) if name in protocol and name not in model.known_maps]


def led_for(models: Sequence[Any], protocol: Protocol) -> Protocol:
    """The protocol, led by the column along which these models are sorted and solved."""
    needs = {name: model for model in models if (name := _needed_lead(model, protocol))}
    if len(needs) > 1:
        one, other = (f"{model.name} runs along {name}" for name, model in needs.items())
        raise InputError(f"{one}, but {other}; fit them separately")
    preferred = [model.arguments[0] for model in models if model.arguments[0] in protocol.varying]
    return protocol.led_by([*needs, *preferred, protocol.names[0]][0])


def _needed_lead(model: Any, protocol: Protocol) -> str | None:
    """A first argument that is not named as a column is given the leading one, which must be `te` or `b`."""
    first, columns = model.arguments[0], ", ".join(protocol)
    is_named = first in named_columns(model, protocol)
    if model.along and model.along not in protocol.varying:
        meant, found = COLUMNS[model.along], protocol.leading.contrast
        these = f"these are {found} data" if len(protocol.names) == 1 and found else f"the protocol has {columns}"
        kind = f"{'an' if meant.contrast[0] in 'aeiou' else 'a'} {meant.contrast} model"
        raise InputError(
            f"{model.name} is {kind}, but {these}; it needs {meant.quantity}s that vary, in the column {meant.name}"
        )
    if model.along or is_named:
        return model.along
    candidates = [name for name in ("te", "b") if name in protocol.varying]
    if len(candidates) != 1:
        raise InputError(
            f"the protocol has no column {first}, which is the first argument of {model.name}; name that argument "
            f"after one of its columns: {columns}"
        )
    return candidates[0]
