"""Decay curves in a CSV or TSV file: a time column, and one or more signal columns."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.errors import InputError
from .echo_times import Times, nearest_unit, time_column
from .text import MISSING, Numbers, Row, is_number, read_text, split_rows

SUFFIXES = (".csv", ".tsv", ".txt")

# A number with a unit in its cell makes the column one of data, and so is reported instead of ignored.
_NUMERIC = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d]+")
_COUNTERS = {"", "#", "n", "no", "no.", "index", "echo", "point", "row", "unnamed: 0"}


class Curves(NamedTuple):
    times: Times
    time_heading: str
    names: list[str]
    signals: Float[np.ndarray, "curves echoes"]


def read_curves(path: Path) -> Curves:
    """A missing value becomes NaN, which flags that curve alone. Columns without any number are ignored."""
    text = read_text(path)
    delimiter = _delimiter(text)
    above, data = _divide(split_rows(text, delimiter, path), delimiter)
    width = max((len(row.cells) for row in data), default=0)
    table = [row.cells + [""] * (width - len(row.cells)) for row in data]
    used = [i for i in range(width) if any(_NUMERIC.fullmatch(cells[i]) or is_number(cells[i]) for cells in table)]
    if len(used) < 2:
        raise InputError(f"{path} has no rows of numbers with a time and at least one signal")

    headings, units, titles = _headings(above, width)
    if headings and used[-1] >= len(headings):
        line = next(row.line for row in data if any(row.cells[len(headings) :]))
        raise InputError(f"{path}, line {line}: more cells than headings; with decimal commas, separate cells by ;")
    names = {i: headings[i] if headings else "" for i in used}
    time = used[time_column(list(names.values())) or 0]
    columns = [i for i in used if i > time or (i < time and names[i].lower() not in _COUNTERS)]
    if not columns:
        raise InputError(f"{path} has no signal column beside its times")
    number = Numbers((cells[i] for cells in table for i in used), path, continental=delimiter == ";")

    def column(index: int) -> list[float]:
        gaps = {"", *MISSING} if index != time else set()
        return [
            np.nan if c[index].lower() in gaps else number(c[index], row.line)
            for c, row in zip(table, data, strict=True)
        ]

    unit = nearest_unit([names[time], *units[time : time + 1], *titles], path)
    labels = {i: name or f"column {i + 1}" for i, name in names.items()}
    times = Times(np.array(column(time)), unit, str(path))
    return Curves(times, labels[time], [labels[i] for i in columns], np.array([column(i) for i in columns]))


def _delimiter(text: str) -> str | None:
    """The separator that turns most of the last lines into rows of numbers. A comma may be a decimal mark, so it
    loses a tie."""
    lines = "\n".join([line for line in text[-(2**20) :].split("\n") if re.search(r"\d", line)][-20:])

    def score(delimiter: str | None) -> int:
        rows = [row.cells for row in split_rows(lines, delimiter, "the table")]
        broken = sum(bool(re.search(r"\d[,;\s]", cell)) and not is_number(cell) for cells in rows for cell in cells)
        return 2 * sum(sum(map(is_number, cells)) > 1 for cells in rows) - min(broken, len(rows))

    return max(["\t", ";", "|", None, ","], key=score)


def _divide(rows: list[Row], delimiter: str | None) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. A row with some number in it is data, so that a fault in the first row is
    reported like any other, unless it is a title or heads its columns with numbers."""

    def is_text(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        titled = len(filled) == 1 or (delimiter is None and not is_number(filled[0]))
        return titled or _is_comment(row) or not any(map(is_number, filled)) or time_column(filled) is not None

    clean = next((i for i, row in enumerate(rows) if sum(map(is_number, row.cells)) > 1 and not is_text(row)), 0)
    first = 1 + max((i for i in range(clean) if is_text(rows[i]) and not is_number(rows[i].cells[0])), default=-1)
    return rows[:first], [row for row in rows[first:] if not _is_comment(row)]


def _is_comment(row: Row) -> bool:
    """A spreadsheet's error, such as #N/A or #REF!, is not one."""
    return row.cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", row.cells[0])


def _headings(above: list[Row], width: int) -> tuple[list[str], list[str], list[str]]:
    """The names of the columns, the row of units under them if there is one, and the other rows, nearest first."""
    # Where white space separates the cells, "time (ms)" has come apart.
    rows = [
        re.sub(r"^#\0|\0(?=[(\[])", " ", "\0".join(row.cells)).strip().split("\0")
        if len(row.cells) > width
        else row.cells
        for row in reversed(above)
    ]
    wide = [cells for cells in rows if sum(map(bool, cells)) > 1 and not any(cells[width:])]
    wide.sort(key=lambda cells: cells[0].startswith("#"))
    units = wide.pop(0) if len(wide) > 1 and re.fullmatch(r"\W?[muµμ]?s(ec)?\W?", wide[0][0], re.IGNORECASE) else []
    headings = wide[0] if wide else []
    return headings, units, [" ".join(cells) for cells in rows if cells is not headings and cells is not units]
