"""Echo times: reading them from a list or from another program's file, and settling their unit."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError
from .parser import counts_up, parse_list
from .text import read_table_text

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}

_SPELLINGS = {"ms": r"ms|msecs?|milli-?seconds?", "us": r"[uµμ]s(?:ec)?|micro-?seconds?", "s": r"s|secs?|seconds?"}
_OTHER_UNIT = r"ns|min|minutes?|h|hours?"
_TIME_HEADING = re.compile(r"(?:^\W*(?:tes?|t|tau|delay)|(?<![a-z])(?:echo.?)?times?)(?![a-z0-9])", re.IGNORECASE)
# A unit counts in brackets, alone, or after a word that introduces it: "T2s" and "MS study" state none.
_BEFORE_UNIT = r"(?:[(\[]\s*|^\W*(?=\w+\W*$)|(?<![a-z])(?:in|unit|tes?|t|tau|delay|(?:echo.?)?times?)[\s_,/:=]+)"

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})\s*:\s*({_NUMBER})\s*:\s*({_NUMBER})")
_MOST_IN_A_RANGE = 200_000

# In milliseconds, from `method`, `acqp` and `visu_pars`.
_BRUKER_NAMES = ("EffectiveTE", "ACQ_echo_time", "VisuAcqEchoTime")
_ASSIGNMENT = re.compile(
    r"(?:^|;)[ \t]*(?:\w+\.)*(?P<name>(?:tes?|echo_?times?)(?:_?(?:ms|us|s|sec|list|vec|array))?)[ \t]*=[ \t]*"
    r"(?P<value>[^;\n\[]*\[[^\]]*\][^;\n%]*|[^;\n%]+)(?=;?[ \t]*(?:%(?P<comment>.*))?)",
    re.IGNORECASE | re.MULTILINE,
)
_SCALED_LIST = re.compile(
    rf"(?:(?P<before>{_NUMBER})\s*\.?\*\s*)?[\[(](?P<list>[^\[\]()]*)[\])]'?"
    rf"(?:\s*\.?(?P<operator>[*/])\s*(?P<after>{_NUMBER}))?'?"
)


class Times(NamedTuple):
    """As they were written. `unit` is the one that the source states, if any."""

    values: np.ndarray
    unit: str | None
    source: str


def stated_unit(heading: str, source: object) -> str | None:
    """The unit that a heading names, as in "TE (ms)", "time_s" or "times in seconds"."""
    if other := re.search(rf"{_BEFORE_UNIT}({_OTHER_UNIT})(?![^\W_])", heading, re.IGNORECASE):
        raise InputError(f"{source} gives times in {other[1]}; convert them to s, ms or us")
    pattern = rf"{_BEFORE_UNIT}(?:%s)(?![^\W_])"
    found = [unit for unit, spelt in _SPELLINGS.items() if re.search(pattern % spelt, heading, re.IGNORECASE)]
    if len(found) > 1:
        raise InputError(f"{source} names more than one unit: {' and '.join(found)}")
    return found[0] if found else None


def nearest_unit(headings: Iterable[str], source: object) -> str | None:
    return next(filter(None, (stated_unit(heading, source) for heading in headings)), None)


def is_time_heading(heading: str) -> bool:
    return bool(_TIME_HEADING.search(heading))


def read_times(given: str) -> Times:
    """From a file, or from a list typed on the command line."""
    if os.path.exists(given):  # noqa: PTH110  (Path.exists raises for a list too long to be a name)
        return _parse(read_table_text(Path(given)), given)
    if not re.match(r"[\s\[(]*[-+.]?\d", given) or re.search(r"[/\\]|\.[a-df-z]", given, re.IGNORECASE):
        raise InputError(f"--te {given}: there is no such file, and it is not a list of numbers")
    return _parse(given, "--te")


def _parse(text: str, source: str) -> Times:
    if header := from_other_programs(text, source):
        return Times(np.array(header.values), nearest_unit(header.headings, source), source)
    table = parse_list(text, source, is_time_heading)
    if not table.lines:
        raise InputError(f"{source} holds no echo times")
    if table.titles[:1] and table.titles[0].lower() in ("echo", "index") and counts_up(table.cells(0)):
        raise InputError(f"{source} holds the numbers of the echoes, and not their times")
    attached = " ".join(title for title in table.titles if re.fullmatch(r"\(\S+\)", title))
    return Times(table.reader([0])(0), nearest_unit([attached, *table.titles], source), source)


def in_seconds(
    times: Times, unit: str | None, *, usual: str | None = None, imaging: bool = True
) -> tuple[np.ndarray, str]:
    """The times in seconds, and how their unit was known. `usual` is the format's own unit, which settles a tie."""
    values = times.values
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError(f"the times in {times.source} must be finite and not negative, and not all 0")
    if unit and times.unit and unit != times.unit:
        raise InputError(f"--te-unit is {unit}, but {times.source} says {times.unit}; correct one of them")
    first, last = values[values > 0].min(), values.max()
    span = f"the times in {times.source} run from {values.min():g} to {last:g}"

    def suits_an_image(name: str) -> bool:
        return first * SECONDS[name] < 1 and 4e-4 <= last * SECONDS[name] <= 20

    if chosen := unit or times.unit:
        reason = "as --te-unit says" if unit else f"as stated in {times.source}"
        if imaging and not suits_an_image(chosen):
            raise InputError(f"{span}, which in {chosen} ({reason}) is no imaging echo train; check the unit")
    else:
        possible = [name for name, fits in (("s", first <= 0.5 and last <= 20), ("ms", last >= 0.4)) if fits]
        if imaging:
            possible = [name for name in possible if suits_an_image(name)]
            if not possible:
                raise InputError(
                    f"{span}, which is no imaging echo train in seconds or in ms; give true times with --te"
                )
        if usual in possible and (len(possible) == 1 or last <= 3 or usual == "ms"):
            chosen, reason = usual, "as usual for this format"
        elif len(possible) == 1:
            chosen, reason = possible[0], "inferred as the only plausible unit"
        else:
            raise InputError(f"{span}, which could be seconds or milliseconds; say which with --te-unit")
    assert chosen is not None
    return values / round(1 / SECONDS[chosen]), f"read in {chosen}, {reason}"


class Found(NamedTuple):
    """`headings` are the texts that may state the unit, nearest first."""

    values: list[float]
    headings: list[str]


def from_other_programs(text: str, source: str) -> Found | None:
    """None if the text is in none of these forms."""
    if values := bruker_values(text, source, _BRUKER_NAMES):
        return Found(values, ["ms"])
    alone = re.fullmatch(rf"\s*[\[(]?\s*({_RANGE.pattern})\s*[\])]?\s*(?P<unit>[a-zµ]*)\s*", text)
    if alone:
        return Found(_expand(alone[1], source), [alone["unit"]])
    return _from_matlab(text, source)


def _expand(text: str, source: str) -> list[float]:
    """FIRST:STEP:LAST, as in MATLAB: LAST is included if a step lands on it."""
    first, step, last = map(float, text.split(":"))
    steps = (last - first) / step if step else math.inf
    if not 1 - 1e-6 <= steps < _MOST_IN_A_RANGE:
        raise InputError(f"{source}: the range {text} must be FIRST:STEP:LAST, with 2 to {_MOST_IN_A_RANGE:,} times")
    return [float(f"{first + n * step:.12g}") for n in range(1 + math.floor(steps + 1e-6))]


def bruker_values(text: str, source: object, names: Sequence[str]) -> list[float] | None:
    """The first of these arrays that a Bruker parameter file lists. None if the text is no such file."""
    if not re.search(r"^##(TITLE=|\$)", text, re.MULTILINE):
        return None
    for name in names:
        if found := re.search(rf"^##\${name}=\s*\(\s*(\d+)\s*\)([^#$]*)", text, re.MULTILINE):
            # ParaVision 360 writes six zeros as @6*(0).
            cells = re.sub(r"@(\d{1,4})\*\((\S+?)\)", lambda run: f" {run[2]} " * int(run[1]), found[2]).split()
            if len(cells) != int(found[1]) or not all(re.fullmatch(_NUMBER, cell) for cell in cells):
                raise InputError(f"{source}: {name} should hold {found[1]} numbers, but it holds {' '.join(cells):.60}")
            return [float(cell) for cell in cells]
    raise InputError(f"{source} is a Bruker parameter file, but it lists none of {', '.join(names)}")


def _from_matlab(text: str, source: str) -> Found | None:
    """An assignment such as  TE = [5 10 15] * 1e-3;  among other statements."""
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"^[ \t]*%.*", "", text, flags=re.MULTILINE))
    assignments = list(_ASSIGNMENT.finditer(text))
    is_script = re.search(r"=[^\n]*;[ \t]*(%.*)?$", text, re.MULTILINE) and source != "--te"
    # A plain  TE = 5, 10, 15  is a list with a label, which has its own rules for decimal commas.
    if not any(is_script or re.search(r"[\[(*]|\d:\d", found["value"]) for found in assignments):
        return None
    if len(assignments) > 1:
        raise InputError(f"{source} sets the echo times {len(assignments)} times; leave one")

    (found,) = assignments
    value = re.sub(r"%.*", "", found["value"]).strip()
    scaled = _SCALED_LIST.fullmatch(value if re.search(r"[\[(]", value) else f"[{value}]")
    cells = re.split(r"[\s,;]+", re.sub(r"\s*:\s*", ":", scaled["list"]).strip(" \t\n,;")) if scaled else [value]
    if not scaled or not all(re.fullmatch(_NUMBER, cell) or _RANGE.fullmatch(cell) for cell in cells):
        if not is_script:
            return None
        raise InputError(f"{source}: {found['name']} = {value:.60} is not a list of numbers; write the times out")

    factor = float(scaled["before"] or 1)
    if scaled["after"]:
        factor *= float(scaled["after"]) if scaled["operator"] == "*" else 1 / (float(scaled["after"]) or math.nan)
    values = [time * factor for cell in cells for time in (_expand(cell, source) if ":" in cell else [float(cell)])]
    # After a scaling, a comment's unit may be that of the list or of the result.
    comment = (found["comment"] or "") if factor == 1 else ""
    return Found([float(f"{time:.12g}") for time in values], [found["name"], comment])
