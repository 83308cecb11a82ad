"""The look of the figures and the pages: colours, units, and the templates, which escape all text."""

import functools
import math
from importlib import resources
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..models import ModelClass
from ..planning.paper import ATTRIBUTIONS
from ..results import FitResult
from ..runtime import store

# For models that name no colour. Like the built-in ones, these come from the palettes of Okabe and Ito and of Paul
# Tol, which readers with any common colour blindness can tell apart.
_PALETTE = ("#56b4e9", "#882255", "#999933", "#332288", "#cc3311", "#ee3377", "#000000", "#44aa99", "#aa4499")
_DASHES = ((), (6, 4), (1.5, 3.5), (9, 4, 1.5, 4), (12, 5), (9, 4, 1.5, 4, 1.5, 4), (3, 7), (16, 4, 5, 4))
_FIRST_CODE_WITHOUT_COLOUR = 4
_SHOWN_UNITS = {"s": (1e3, "ms"), "mm^2/s": (1e3, "10⁻³ mm^2/s")}


class Stroke(NamedTuple):
    colour: str
    dashes: tuple[float, ...]


def stroke(result: FitResult, label: str) -> Stroke:
    """How a model is drawn. Its colour follows its code, and so is the same in every report. Its dashes follow its
    place among those that were fitted, so that no two need colour to be told apart."""
    if label in ATTRIBUTIONS:
        return Stroke(ATTRIBUTIONS[label].colour, (1, 3))
    kind, place = result[label].kind, result.codes[label] - _FIRST_CODE_WITHOUT_COLOUR
    dashes = kind.dashes or _DASHES[list(result.codes).index(label) % len(_DASHES)]
    return Stroke(kind.colour or _PALETTE[place % len(_PALETTE)], dashes)


def symbol(kind: ModelClass, name: str) -> str:
    """What figures call a parameter."""
    return kind.declaration(name).symbol or name


def with_unit(text: str, unit: str) -> str:
    """Such as "ρ (1/s)"."""
    return text if unit == "1" else f"{text} ({pretty_unit(unit)})"


def shown_unit(unit: str) -> tuple[float, str]:
    """The factor by which figures multiply a value of this unit, and the unit that it then has."""
    return _SHOWN_UNITS.get(unit, (1.0, unit))


def pretty_unit(unit: str) -> str:
    """The unit as figures write it."""
    return unit.replace("arbitrary", "a.u.").replace("^2", "²").replace("alpha", "α")


def new_figure(width: float, height: float) -> Any:
    """Without pyplot, so it needs no display and leaves no global state. The slow import waits until now."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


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
