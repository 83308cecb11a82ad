"""Options that are listed once, as the fields of a dataclass."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Options = TypeVar("Options")
Function = TypeVar("Function", bound=Callable[..., Any])


def filled_from(kind: type[Options], values: Mapping[str, Any]) -> Options:
    """The dataclass, with those of `values` that are its fields."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in values.items() if name in names})


def takes_fields_of(*kinds: type) -> Callable[[Function], Function]:
    """Show the dataclasses' fields, in place of a function's `**options`, to `help` and to editors."""

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        arguments = {
            name: argument for name, argument in signature.parameters.items() if argument.kind != argument.VAR_KEYWORD
        }
        for kind in kinds:
            for name, field in inspect.signature(kind).parameters.items():
                arguments.setdefault(name, field.replace(kind=field.KEYWORD_ONLY))
        function.__signature__ = signature.replace(parameters=list(arguments.values()))  # type: ignore[attr-defined]
        return function

    return describe
