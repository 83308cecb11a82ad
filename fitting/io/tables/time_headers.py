"""Echo times as other programs write them: a range, a Bruker parameter file, or a MATLAB script."""

import math
import re
from typing import NamedTuple

from ...common.messages import InputError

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


class Found(NamedTuple):
    """`headings` are the texts that may state the unit, nearest first."""

    values: list[float]
    headings: list[str]


def from_other_programs(text: str, source: str) -> Found | None:
    """None if the text is in none of these forms."""
    if re.search(r"^##(TITLE=|\$)", text, re.MULTILINE):
        return _from_bruker(text, source)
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


def _from_bruker(text: str, source: str) -> Found:
    for name in _BRUKER_NAMES:
        if found := re.search(rf"^##\${name}=\s*\(\s*(\d+)\s*\)([^#$]*)", text, re.MULTILINE):
            cells = found[2].split()
            if len(cells) != int(found[1]) or not all(re.fullmatch(_NUMBER, cell) for cell in cells):
                raise InputError(f"{source}: {name} should hold {found[1]} numbers, but it holds {' '.join(cells):.60}")
            return Found([float(cell) for cell in cells], ["ms"])
    raise InputError(f"{source} is a Bruker parameter file, but it lists none of {', '.join(_BRUKER_NAMES)}")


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
