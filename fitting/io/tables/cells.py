"""The lower half of the parser: cutting text into cells, and reading a cell as a number."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from ...common.messages import InputError

_PLAIN = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[ ',.])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?", re.ASCII)
# A quoted cell may hold tabs or line ends, but not both: that is two stray quotes in different rows.
_TABBED_CELL = re.compile(
    r' *(?:"(?P<quoted>(?:[^"\n]|"")*+|(?:[^"\t]|"")*+)" *(?=\t|\n|\Z)|(?P<plain>[^\t\n]*))(?P<end>\t|\n|\Z)'
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None, "\x1a": None})


class Line(NamedTuple):
    number: int
    cells: list[str]


def clean(cell: str) -> str:
    return (
        cell.strip()
        if cell.isascii() and cell.isprintable()
        else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip()
    )


def trim(cell: str) -> str:
    return cell.replace("\xa0", " ").strip().strip("\ufeff\u200b\x1a").strip()


def split(text: str, delimiter: str | None, source: object, tidy: Callable[[str], str] = clean) -> list[Line]:
    """The lines that hold something. Between tabs, as in BIDS, a quote that does not enclose a whole cell is text."""
    if delimiter is None:
        text = re.sub(r"\bLabel Name\b", "LabelName", text, count=1)  # FreeSurfer's one heading with a space in it
        lines = [Line(number, tidy(line).split()) for number, line in enumerate(text.split("\n"), 1)]
    elif delimiter == "\t":
        lines, cells, number, start = [], [], 1, 0
        for cell in _TABBED_CELL.finditer(text):
            cells.append(tidy(cell["plain"] if cell["quoted"] is None else cell["quoted"].replace('""', '"')))
            if cell["end"] != "\t":
                lines.append(Line(number, cells))
                cells, number, start = [], number + text.count("\n", start, cell.end()), cell.end()
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [Line(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{source}, line {reader.line_num}: {error}") from None
    return [line for line in lines if any(line.cells)]


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


class Numbers:
    """Reads the numbers of one file, which must agree on a decimal mark.

    1,500 may be one and a half or fifteen hundred, and so may 1.500 in a file of the `continental` kind, with
    semicolons. The other cells must then settle it. Numbers that `are_large`, as b-values are, are never given to a
    thousandth, so 1,500 is fifteen hundred, and 1.500 is in doubt in any file.
    """

    def __init__(self, cells: list[str], source: object, continental: bool = False, are_large: bool = False) -> None:
        self.source, self.are_large = source, are_large
        continental |= are_large and any(re.fullmatch(r"[1-9]\d?\.\d{3}", cell) for cell in cells)
        certain: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        hundreds = False
        for cell in filter(is_number, map(self._ungrouped, cells)):
            mark, grouped = cell[max(cell.rfind("."), cell.rfind(","))], _GROUPED.fullmatch(cell)
            if mark not in ".,":
                hundreds |= len(cell) == 3
            elif cell.count(mark) > 1:
                certain.setdefault("." if mark == "," else ",", cell)
            else:
                (doubtful if grouped and grouped["group"] == mark else certain).setdefault(mark, cell)
        marks = certain or doubtful
        if len(marks) > 1:
            raise InputError(f"{source} mixes decimal points and commas, as in {' and '.join(marks.values())}; use one")
        self.decimal = next(iter(marks), ".")
        if doubtful and not certain and hundreds and (continental or self.decimal == ","):
            raise InputError(f"{source}: {marks[self.decimal]} may have a thousands separator; save it without any")

    def __call__(self, cell: str, line: int) -> float:
        if not is_number(cell):
            fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
            raise InputError(f"{self.source}, line {line}: {fault}")
        return float(re.sub("[ ',]" if self.decimal == "." else "[ '.]", "", self._ungrouped(cell)).replace(",", "."))

    def _ungrouped(self, cell: str) -> str:
        return re.sub(r"^([1-9]\d?),(\d{3})$", r"\1\2", cell) if self.are_large else cell
