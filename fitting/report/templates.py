"""The pages' templates, which escape all text."""

import functools
import math
from importlib import resources
from pathlib import Path
from typing import Any

from .style import pretty_unit


def render(template: str, **values: Any) -> str:
    """One of the files beside this one."""
    return _environment().get_template(template).render(**values)


def write_page(path: Path, page: str) -> None:
    """A file's name may hold bytes that are not text."""
    path.write_text(page, encoding="utf-8", errors="replace")


@functools.cache
def _environment() -> Any:
    import jinja2

    loader = jinja2.FunctionLoader(lambda name: resources.files(__package__).joinpath(name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "percent": _percent, "unit": pretty_unit}
    return environment


def _number(value: float | None, factor: float = 1) -> str:
    return "–" if value is None or math.isnan(value) else f"{value * factor:.4g}"


def _percent(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.1%}"
