"""Decay curves in a CSV or TSV file: a time column, and one or more signal columns."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from .echo_times import Times, stated_unit, time_column
from .text import Numbers, Row, is_number, read_text, split_rows

SUFFIXES = (".csv", ".tsv", ".txt")

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "-", "inf", "-inf"}
_COUNTERS = {"", "#", "n", "no", "no.", "index", "echo", "point", "row", "unnamed: 0"}


class Curves(NamedTuple):
    times: Times
    names: list[str]
    signals: Float[np.ndarray, "curves echoes"]


def read_curves(path: Path) -> Curves:
    """A missing value becomes NaN, which flags that curve alone."""
    text = read_text(path)
    rows = split_rows(text, _delimiter(text), path)
    first = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers; it needs a time column and at least one signal column")
    data = [row for row in rows[first:] if not row.cells[0].startswith("#")]
    width = max(len(row.cells) for row in data)
    used = [i for i in range(width) if any(row.cells[i : i + 1] > [""] for row in data)]
    headings, units = _headings(rows[:first], used, path)
    if headings and used[-1] >= len(headings):
        line = next(row.line for row in data if any(row.cells[len(headings) :]))
        raise InputError(f"{path}, line {line}: more cells than headings; with decimal commas, separate cells by ;")
    names = {i: headings[i] if headings else "" for i in used}

    time = used[time_column(list(names.values())) or 0]
    columns = [i for i in used if i > time or (i < time and names[i].lower() not in _COUNTERS)]
    if not columns:
        raise InputError(f"{path} needs a time column and at least one signal column")
    number = Numbers((cell for row in data for cell in row.cells), path)

    def value(row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        return np.nan if column != time and cell.lower() in _MISSING else number(cell, row.line)

    unit = stated_unit(f"{names[time]} {''.join(units[time : time + 1])}", path)
    times = Times(np.array([value(row, time) for row in data]), unit, str(path))
    signals = np.array([[value(row, i) for row in data] for i in columns])
    return Curves(times, [names[i] or f"column {i + 1}" for i in columns], signals)


def _delimiter(text: str) -> str | None:
    """The separator that turns most of the last lines into rows of numbers. A comma may be a decimal mark, so it
    loses a tie."""
    lines = "\n".join([line for line in text[-(2**20) :].split("\n") if re.search(r"\d", line)][-20:])

    def rows_of_numbers(delimiter: str | None) -> int:
        rows = split_rows(lines, delimiter, "the table")
        return sum(_is_data(row) and all(is_number(c) or c.lower() in _MISSING for c in row.cells) for row in rows)

    return max(["\t", ";", "|", None, ","], key=rows_of_numbers)


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) > 1 and is_number(filled[0]) and (is_number(filled[1]) or filled[1].lower() in _MISSING)


def _headings(above: list[Row], used: list[int], path: Path) -> tuple[list[str], list[str]]:
    """The row of names above the data, and the row of units under it, if there is one."""
    wide = [row for row in above if sum(map(bool, row.cells)) > 1]
    if not wide:
        return [], []
    if is_number(wide[-1].cells[used[0]] if used[0] < len(wide[-1].cells) else ""):
        raise InputError(f"{path}, line {wide[-1].line}: this is neither a row of headings nor a row of numbers")
    last = wide[-1].cells
    if len(wide) > 1 and re.fullmatch(r"[\[(]?[muµμ]?s(ec)?[\])]?", last[0], re.IGNORECASE):
        return wide[-2].cells, last
    # Where white space separates the cells, "time (ms)" has come apart.
    joined = re.sub(r"\0(?=[(\[])", " ", "\0".join(last).removeprefix("#\0" if len(last) > used[-1] + 1 else "")).split(
        "\0"
    )
    return (joined if len(last) > used[-1] + 1 else last), []
