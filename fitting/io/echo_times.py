"""Echo times: reading lists of them, and settling their unit."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import Numbers, Row, clean, is_number, read_text, split_rows

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}

_SPELLINGS = {"ms": r"ms|msecs?|milli-?seconds?", "us": r"[uµμ]s(?:ec)?|micro-?seconds?", "s": r"s|secs?|seconds?"}
_ANY_UNIT = "|".join(_SPELLINGS.values())
_TIME_HEADING = re.compile(r"(?<![a-z])(tes?|t|times?|echo.?times?)(?![a-z0-9])", re.IGNORECASE)


class Times(NamedTuple):
    """As they were written. `unit` is the one that the source states, if any."""

    values: np.ndarray
    unit: str | None
    source: str


def stated_unit(text: str, source: object) -> str | None:
    """The unit that a heading names, as in "TE (ms)", "time_s" or "2.7 ms"."""
    found = [u for u, spelt in _SPELLINGS.items() if re.search(rf"(?<![^\W\d_]|['’])(?:{spelt})(?![^\W_])", text, re.I)]
    if len(found) > 1:
        raise InputError(f"{source} names more than one unit: {' and '.join(found)}")
    return found[0] if found else None


def time_column(headings: Sequence[str]) -> int | None:
    return next((i for i, heading in enumerate(headings) if _TIME_HEADING.search(heading)), None)


def read_times(given: str) -> Times:
    """From a file, or from a list typed on the command line."""
    if os.path.exists(given):  # noqa: PTH110  (Path.exists raises for a list too long to be a name)
        return _parse(read_text(Path(given)), given)
    if not re.match(r"[\s\[(]*[-+.]?\d", given) or re.search(r"[/\\]|\.[a-df-z]", given, re.IGNORECASE):
        raise InputError(f"--te {given}: there is no such file, and it is not a list of numbers")
    return _parse(given, "--te")


def _parse(text: str, source: str) -> Times:
    words: list[str] = []
    data: list[str] = []
    for raw in text.split("\n"):
        line, _, comment = clean(raw).partition("#")
        numbers = re.sub(r"^[^\W\d][^:=]*[:=]", "", line)  # a label such as "TE (ms):"
        bare = re.sub(rf"(?<=[\d.])\s?(?:{_ANY_UNIT})\b|[\[\]()\"]", "", numbers, flags=re.IGNORECASE)
        # Titles and headings come first; later, a word is a typing error and must be reported.
        is_data = any(data) or (re.fullmatch(r"[-+\d.,;|eE\s]+", bare) and re.search(r"\d", bare))
        data.append(bare.strip(" \t,;") if is_data else "")
        words.append(line if line.strip(" \t,;") else "" if any(data) else comment)
    if not any(data):
        raise InputError(f"{source} holds no echo times")

    first = next(i for i, line in enumerate(data) if line)
    heading = next((line for line in reversed(words[:first]) if line.strip()), "")
    cells = _time_cells(_split(data, heading, source), heading, source)
    number = Numbers((cell for _, cell in cells), source)
    # The nearest statement of a unit counts: a title may use "MS" or "s" for something else.
    unit = next(
        filter(None, (stated_unit(part, source) for part in (" ".join(words[first:]), *words[:first][::-1]))), None
    )
    return Times(np.array([number(cell, line) for line, cell in cells]), unit, source)


def _split(data: list[str], heading: str, source: str) -> list[Row]:
    """A comma is a decimal mark where something else separates the numbers, and there are no points."""
    text = "\n".join(data)
    tokens = re.split(r"[\s;|]+", text.strip())
    decimal_commas = (
        len(tokens) > 1 and "." not in text and all(map(is_number, tokens)) and text.count(",") <= len(tokens)
    )
    if decimal_commas and not re.search(r"[ \t;|]", text) and all("," in token for token in tokens):
        if len([cell for cell in heading.split(",") if cell.strip()]) == 2:
            decimal_commas = False
        elif _counts_up([token.split(",")[0] for token in tokens]):
            raise InputError(
                f"{source}: {tokens[0]} may be one time, or an echo's number and its time; use a decimal point"
            )
    return split_rows(re.sub("[;|]" if decimal_commas else "[;|,]", " ", text), None, source)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _time_cells(rows: list[Row], heading: str, source: str) -> list[tuple[int, str]]:
    """Every cell in reading order, unless the rows are a table with other columns."""
    headings = [cell for cell in re.split(r"[,;|\t]", heading) if cell.strip()]
    widths = {len(row.cells) for row in rows}
    column = None
    if len(rows) > 1 and len(headings) > 1 and widths == {len(headings)}:
        column = time_column(headings)
    if column is None and len(rows) > 1 and widths == {2} and _counts_up([row.cells[0] for row in rows]):
        column = 1
    return [(row.line, cell) for row in rows for cell in (row.cells if column is None else [row.cells[column]])]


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

    if chosen := unit or times.unit:
        reason = "given by --te-unit" if unit else f"stated in {times.source}"
        if imaging and not (first * SECONDS[chosen] < 1 and 4e-4 <= last * SECONDS[chosen] <= 20):
            raise InputError(f"{span}, which in {chosen} ({reason}) is no imaging echo train; check the unit")
    else:
        possible = [name for name, fits in (("s", first <= 0.5 and last <= 20), ("ms", last >= 0.4)) if fits]
        if usual in possible and (len(possible) == 1 or last <= 3 or usual == "ms"):
            chosen, reason = usual, "the format's unit"
        elif len(possible) == 1:
            chosen, reason = possible[0], "inferred, as the only plausible unit"
        else:
            raise InputError(f"{span}, which could be seconds or milliseconds; say which with --te-unit")
    assert chosen is not None
    return values / round(1 / SECONDS[chosen]), f"in {chosen}, {reason}"
