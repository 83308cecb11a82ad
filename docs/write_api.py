"""Writes api.md from the docstrings: python docs/write_api.py"""

import enum
import inspect
import re
from pathlib import Path
from typing import Any

import fitting
import jaxtemper

INTRODUCTION = """# API reference

Every name that the two packages export. `make docs` writes this page from their docstrings."""

# Only the author of a model or a method needs these.
_HOOKS = {"decay", "tuned_decay", "candidates", "init", "split", "remember", "adapted_to", "suits", "is_valid"}


def page() -> str:
    parts = [INTRODUCTION]
    for package in (fitting, jaxtemper):
        parts += [f"## `{package.__name__}`", markdown(package.__doc__)]
        for name in sorted(package.__all__, key=str.lower):
            parts += entry(f"{package.__name__}.{name}", getattr(package, name))
    return "\n\n".join(parts) + "\n"


def entry(path: str, thing: Any) -> list[str]:
    heading = f"### `{path}`"
    if isinstance(thing, dict):
        return [heading, f"A mapping, with the keys {', '.join(f'`{key}`' for key in thing)}."]
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return [heading, markdown(thing.__doc__), ", ".join(f"`{code.name}` = {code.value}" for code in thing) + "."]
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return [heading, markdown(thing.__doc__)]

    parts = [heading, f"    {call(path.rpartition('.')[2], thing)}", markdown(thing.__doc__)]
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        function = member.fget if isinstance(member, property) else getattr(thing, name, None)
        if callable(function) and function.__doc__ and not name.startswith("_") and name not in _HOOKS:
            usage = name if isinstance(member, property) else call(name, function)
            parts.append(f"**`.{usage}`** {markdown(function.__doc__)}")
    return parts


def call(name: str, function: Any) -> str:
    """The signature without its annotations."""
    signature = inspect.signature(function)
    shown = [own for key, own in signature.parameters.items() if key != "self" and not key.startswith("_")]
    bare = [own.replace(annotation=own.empty) for own in shown]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def markdown(docstring: str | None) -> str:
    assert docstring, "every exported name needs a docstring"
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif paragraph.startswith("Args:"):
            paragraph = re.sub(r"^    (\w+): ", r"- `\1`: ", paragraph.removeprefix("Args:\n"), flags=re.MULTILINE)
            paragraph = paragraph.replace("\n        ", "\n  ")
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
