"""The pages' templates, which escape all text."""

import functools
import math
from importlib import resources
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..runtime import store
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
    options: dict[str, Any] = dict(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # Compiling the templates would be a fifth of a report's time. The store serves as this cache's client.
    client: Any = SimpleNamespace(get=store.read, set=store.write)
    cache = jinja2.MemcachedBytecodeCache(client, prefix=f"template {jinja2.__version__} {options} ")
    environment = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, bytecode_cache=cache, **options)
    environment.filters |= {"number": _number, "percent": _percent, "unit": pretty_unit}
    return environment


def _number(value: float | None, factor: float = 1) -> str:
    return "–" if value is None or math.isnan(value) else f"{value * factor:.4g}"


def _percent(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.1%}"
