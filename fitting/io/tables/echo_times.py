"""Echo times: reading lists of them, and settling their unit."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError
from .text import MISSING, Numbers, Row, clean, is_number, read_table_text, split_rows
from .time_headers import from_other_programs

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}

_SPELLINGS = {"ms": r"ms|msecs?|milli-?seconds?", "us": r"[uµμ]s(?:ec)?|micro-?seconds?", "s": r"s|secs?|seconds?"}
_ANY_UNIT = "|".join(_SPELLINGS.values())
_OTHER_UNIT = r"ns|min|minutes?|h|hours?"
_TIME_HEADING = re.compile(r"(?:^\W*(?:tes?|t|tau|delay)|(?<![a-z])(?:echo.?)?times?)(?![a-z0-9])", re.IGNORECASE)
# A unit counts in brackets, alone, or after a word that introduces it: "T2s" and "MS study" state none.
_BEFORE_UNIT = r"(?:[(\[]\s*|^\W*(?=\w+\W*$)|(?<![a-z])(?:in|unit|tes?|t|tau|delay|(?:echo.?)?times?)[\s_,/:=]+)"


class Times(NamedTuple):
    """As they were written. `unit` is the one that the source states, if any."""

    values: np.ndarray
    unit: str | None
    source: str


def stated_unit(heading: str, source: object) -> str | None:
    """The unit that a heading names, as in "TE (ms)", "time_s" or "times in seconds"."""
    if other := re.search(rf"{_BEFORE_UNIT}({_OTHER_UNIT})(?![^\W_])", heading, re.IGNORECASE):
        raise InputError(f"{source} gives times in {other[1]}; convert them to s, ms or us")
    return _only_unit(rf"{_BEFORE_UNIT}(?:%s)(?![^\W_])", heading, source)


def _only_unit(pattern: str, text: str, source: object) -> str | None:
    found = [unit for unit, spelt in _SPELLINGS.items() if re.search(pattern % spelt, text, re.IGNORECASE)]
    if len(found) > 1:
        raise InputError(f"{source} names more than one unit: {' and '.join(found)}")
    return found[0] if found else None


def nearest_unit(headings: Iterable[str], source: object) -> str | None:
    return next(filter(None, (stated_unit(heading, source) for heading in headings)), None)


def time_column(headings: Sequence[str]) -> int | None:
    return next((i for i, heading in enumerate(headings) if _TIME_HEADING.search(heading)), None)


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
    if found := _from_table(text, source):
        return found
    titles: list[str] = []
    rows: list[Row] = []
    attached = ""
    for number, raw in enumerate(text.split("\n"), 1):
        line, _, comment = clean(raw).partition("#")
        label, colon, rest = line.replace("=", ":").partition(":")
        label, values = (label, rest) if colon and _TIME_HEADING.search(label) else ("", line)
        bare = re.sub(rf"(?<=[\d.])\s?(?:{_ANY_UNIT})\b|[\[\]()\"]", "", values, flags=re.IGNORECASE).strip(" \t,;")
        cells = re.split(r"[\s,;|]+", bare)
        # Titles come first; later, a word is a typing error and must be reported.
        if bare and (rows or (is_number(cells[0]) and not re.search(r"[^\W\deE]", bare)) or bare.lower() in MISSING):
            rows.append(Row(number, [bare]))
            attached += f" {values}"
            if label:
                titles.append(label)
        elif not rows:
            titles.append(line or comment)
    if not rows:
        raise InputError(f"{source} holds no echo times")

    rows = _split(rows, source)
    if titles[-1:] and titles[-1].lower() in ("echo", "index") and _counts_up([" ".join(row.cells) for row in rows]):
        raise InputError(f"{source} holds the numbers of the echoes, and not their times")
    if len(rows) > 1 and all(len(row.cells) == 2 for row in rows) and _counts_up([row.cells[0] for row in rows]):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    unit = _only_unit(r"[\d.]\s?(?:%s)\b", attached, source) or nearest_unit(reversed(titles), source)
    return Times(_numbers(rows, source), unit, source)


def _from_table(text: str, source: str) -> Times | None:
    """The time column, if the text is a table with headings and other columns."""
    for delimiter in ";\t,":
        rows = split_rows(text, delimiter, source)
        for position, (_, headings) in enumerate(rows[:20]):
            body, column = rows[position + 1 :], time_column(headings)
            if column is None or sum(map(bool, headings)) < 2 or len(body) < 2 or any(map(is_number, headings)):
                continue
            if any(len(row.cells) != len(headings) for row in body):
                continue
            # "TE, ms" over "2,7" is a title over a decimal comma.
            others = [cell for row in body for i, cell in enumerate(row.cells) if i != column]
            whole = delimiter == "," and len(headings) == 2 and all(c.isdecimal() for row in body for c in row.cells)
            if not whole or _counts_up(others) or (len(set(others)) == 1 and len(others[0]) > 1):
                unit = nearest_unit([headings[column], *(" ".join(row.cells) for row in rows[:position])], source)
                return Times(_numbers([Row(row.line, [row.cells[column]]) for row in body], source), unit, source)
    return None


def _split(lines: list[Row], source: str) -> list[Row]:
    """A comma is a decimal mark where something else separates the numbers, and there are no points."""
    text = "\n".join(row.cells[0] for row in lines)
    tokens = re.split(r"[\s;|]+", text)
    decimal_commas = len(tokens) > 1 and "." not in text and all(is_number(t) and t.count(",") < 2 for t in tokens)
    pairs = decimal_commas and len(tokens) == len(lines) and all("," in token for token in tokens)
    if pairs and _counts_up([token.split(",")[0] for token in tokens]):
        raise InputError(
            f"{source}: {tokens[0]} may be one time, or an echo's number and its time; use a decimal point"
        )
    return [Row(row.line, re.split(r"[\s;|]+" if decimal_commas else r"[\s;|,]+", row.cells[0])) for row in lines]


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _numbers(rows: list[Row], source: str) -> np.ndarray:
    number = Numbers((cell for row in rows for cell in row.cells), source)
    return np.array([number(cell, row.line) for row in rows for cell in row.cells])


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
