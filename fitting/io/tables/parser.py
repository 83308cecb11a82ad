"""The one parser of text tables, as people, instruments and spreadsheets save them.

Cells may be separated by tabs, semicolons, bars, commas or spaces. Titles, headings and a row of units may stand above
the data, and comments among them. A cell that should be a number, and is not, is refused with its line.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError
from .cells import Line, Numbers, clean, is_number, split, trim
from .text import read_table_text

MISSING = {"nan", "na", "n/a", "#n/a", "null", "-", "inf", "-inf", "infinity"}

# A comma may be a decimal mark, so it comes last. None is white space.
_DELIMITERS = ("\t", ";", "|", None, ",")
_SPREADSHEET_ERROR = r"#[A-Z]+[/!?][A-Z0!]*"
# A number with a unit or an accountant's minus, or with a letter for a digit, is a fault in the data and not a title.
_GARBLED = re.compile(rf"[-+]?(?=.*\d)[\d.,OoIl]*[OoIl][\d.,OoIl]*|\d+[.,][^\W\d]|{_SPREADSHEET_ERROR}")
_NEARLY_A_NUMBER = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d]+|\(\d[\d.,]*\)|\d[\d.,]*-")
_UNIT = re.compile(r"\W?([muµμ]?s(ec)?|deg(rees?)?|rad(ians?)?|°|m?s/\S+?|a\.?u|-)\W?", re.IGNORECASE)
_ATTACHED_UNIT = re.compile(r"(?<=[\d.])\s?((?:[muµμ]|milli-?|micro-?)?s(?:ec(?:ond)?s?)?)\b", re.IGNORECASE)

# Whether a heading is that of a column which the caller knows.
IsKnown = Callable[[str], object]


class Table(NamedTuple):
    """`headings` and `units` are empty if it has none. `titles` are the other lines above the data, nearest first."""

    source: object
    delimiter: str | None
    titles: list[str]
    headings: list[str]
    units: list[str]
    lines: list[Line]

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.lines]

    def numeric_columns(self) -> dict[int, str]:
        """The heading of each column that holds any number."""
        width = max((len(cells) for _, cells in self.lines), default=0)
        used = [i for i in range(width) if any(is_number(x) or _NEARLY_A_NUMBER.fullmatch(x) for x in self.cells(i))]
        if self.headings and used and used[-1] >= len(self.headings):
            line = next(number for number, cells in self.lines if any(cells[len(self.headings) :]))
            raise InputError(
                f"{self.source}, line {line}: more cells than headings; with decimal commas, separate cells by ;"
            )
        return {i: self.headings[i] if self.headings else "" for i in used}

    def about(self, column: int) -> list[str]:
        """The texts that may state a column's unit, nearest first."""
        return [*self.headings[column : column + 1], *self.units[column : column + 1], *self.titles]

    def reader(self, columns: Iterable[int], are_large: bool = False) -> Callable[..., np.ndarray]:
        """A function that reads one of these columns, which share a decimal mark. Any `gaps` become NaN."""
        number = Numbers([x for i in columns for x in self.cells(i)], self.source, self.delimiter == ";", are_large)

        def read(column: int, gaps: Sequence[str] = ()) -> np.ndarray:
            cells = zip(self.cells(column), self.lines, strict=True)
            return np.array([np.nan if cell.lower() in gaps else number(cell, line.number) for cell, line in cells])

        return read


def parse_table(text: str, source: object, is_known: IsKnown) -> Table:
    """A table of numbers, with or without headings."""
    last = "\n".join([line for line in text[-(2**20) :].split("\n") if re.search(r"\d", line)][-20:])

    def score(delimiter: str | None) -> int:
        """For turning most of the last lines into rows of numbers."""
        rows = [cells for _, cells in split(last, delimiter, source)]
        broken = sum(bool(re.search(r"\d[,;\s]", cell)) and not is_number(cell) for cells in rows for cell in cells)
        return 2 * sum(sum(map(is_number, cells)) > 1 for cells in rows) - min(broken, len(rows))

    delimiter = max(_DELIMITERS, key=score)
    lines = split(text, delimiter, source)
    numbers_in_a_row = 2 if any(sum(map(is_number, cells)) > 1 for _, cells in lines[-20:]) else 1

    def is_text(line: Line) -> bool:
        """A row with some number in it is data, so that a fault in the first row is reported like any other."""
        filled = [cell for cell in line.cells if cell]
        is_title = len(filled) < numbers_in_a_row or (delimiter is None and not is_number(filled[0]))
        has_number = any(is_number(cell) or _GARBLED.fullmatch(cell) for cell in filled)
        return is_title or _is_comment(line) or not has_number or any(map(is_known, filled))

    whole = (i for i, line in enumerate(lines) if sum(map(is_number, line.cells)) >= numbers_in_a_row)
    first_whole = next((i for i in whole if not is_text(lines[i])), 0)
    top = 1 + max((i for i in range(first_whole) if is_text(lines[i]) and not is_number(lines[i].cells[0])), default=-1)
    # Under a known heading, even a row that has only one number is data.
    heading = max(
        (i for i in range(top) if len(lines[i].cells) > 1 and any(map(is_known, lines[i].cells))), default=top
    )
    below = (i for i in range(heading + 1, top) if any(map(is_number, lines[i].cells)) and not _is_comment(lines[i]))
    top = next(below, top) if delimiter else top
    data = [line for line in lines[top:] if not _is_comment(line)]
    width = max((len(cells) for _, cells in data), default=0)
    if width == 1:
        is_headed = top > 0 and is_known(" ".join(lines[top - 1].cells))
        numbers = [number for number, cells in data if is_number(cells[0])] or [0]
        _require_no_empty_cell(text, source, lines[top - 1].number if is_headed else numbers[0], numbers[-1])
    return Table(source, delimiter, *_headings(lines[:top], width, is_known), data)


def _require_no_empty_cell(text: str, source: object, after: int, before: int) -> None:
    """In a table of one column, a spreadsheet writes it as a pair of quotes."""
    for number, line in enumerate(text.split("\n")[after:before], after + 1):
        if clean(line) == '""':
            raise InputError(f"{source}, line {number}: a value is missing")


def _is_comment(line: Line) -> bool:
    return line.cells[0].startswith("#") and not re.fullmatch(_SPREADSHEET_ERROR, line.cells[0])


def _headings(above: list[Line], width: int, is_known: IsKnown) -> tuple[list[str], list[str], list[str]]:
    """The titles, the headings, and the row of units under those."""
    # Where white space separates the cells, "time (ms)" has come apart.
    rows = [
        re.sub(r"^#\0|\0(?=[(\[])", " ", "\0".join(cells)).strip().split("\0") if len(cells) > width else cells
        for _, cells in reversed(above)
    ]
    wide = [cells for cells in rows if (sum(map(bool, cells)) >= min(width, 2) or _has_only_units(cells))]
    wide = sorted((cells for cells in wide if not any(cells[width:])), key=lambda cells: cells[0].startswith("#"))
    pairs = enumerate(zip(*wide[:2], strict=False)) if len(wide) > 1 else ()
    has_units = any(_UNIT.fullmatch(unit) and (i == 0 or is_known(heading)) for i, (unit, heading) in pairs)
    units = wide.pop(0) if has_units else []
    headings = wide[0] if wide else []
    return [" ".join(cells) for cells in rows if cells is not headings and cells is not units], headings, units


def _has_only_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


def parse_list(text: str, source: object, is_known: IsKnown) -> Table:
    """One list of numbers, as a table of one column. It may be written as a row, as a column, or as that column of a
    table whose heading `is_known`."""
    table = parse_table(text, source, is_known)
    if (column := _known_column(table, is_known)) is not None:
        lines = [Line(number, [cell]) for (number, _), cell in zip(table.lines, table.cells(column), strict=True)]
        return Table(source, table.delimiter, table.about(column), [], [], lines)

    titles: list[str] = []
    texts: dict[int, str] = {}
    for number, raw in enumerate(text.split("\n"), 1):
        line, *comment = re.split(rf"(?!{_SPREADSHEET_ERROR})#", clean(raw), maxsplit=1)
        labelled = re.match(r"((?:mm\^?-?2|\D)+?)(?:[:=]|[\s,;](?=\W*\d\S*[\s,;]+\d))[\s,;:=]*(?=\W*\d)", line)
        label = labelled[1] if labelled and is_known(labelled[1]) else ""
        values = line[labelled.end() :] if labelled and label else line
        if re.search(r'(^|,) *"\d+,\d[\d.,]*" *(,|$)', values):  # the commas inside the quotes belong to the numbers
            values = ";".join(cell for _, cells in split(values, ",", source) for cell in cells)
        bare = re.sub(r'[\[\]()"]', "", _ATTACHED_UNIT.sub("", values)).strip(" \t,;|")
        cells = re.split(r"[\s,;|]+", bare)
        is_like_data = [is_number(x) or bool(_GARBLED.fullmatch(x)) or x.lower() in MISSING for x in cells]
        # Titles come first; later, a word is a typing error and must be reported.
        is_under_a_heading = bool(titles) and is_known(titles[-1]) and len(cells) == 2 and is_number(cells[1])
        if bare and (texts or is_under_a_heading or (is_like_data[0] and 2 * sum(is_like_data) > len(cells))):
            texts[number] = bare
            titles += [label, *(f"({unit})" for unit in _ATTACHED_UNIT.findall(values))]
        elif not texts:
            titles.append(line or "".join(comment))
    delimiter = ";" if any(";" in line for line in texts.values()) else None
    lines = [Line(number, [cell]) for number, cells in _cells_of_a_list(texts, delimiter, source) for cell in cells]
    return Table(source, delimiter, [title for title in reversed(titles) if title], [], [], lines)


def _known_column(table: Table, is_known: IsKnown) -> int | None:
    """If the text is a table with headings and other columns."""
    column = next((i for i, heading in enumerate(table.headings) if is_known(heading)), None)
    if column is None or len(table.headings) < 2 or len(table.lines) < 2:
        return None
    # "TE, ms" over "2,7" is a title over a decimal comma, and a title may have as many words as a row has numbers.
    is_whole = all(cell.isdecimal() for _, cells in table.lines for cell in cells)
    is_doubtful = len(table.headings) == 2 and (table.delimiter is None or (table.delimiter == "," and is_whole))
    others = table.cells(1 - column) if is_doubtful else []
    return column if not is_doubtful or counts_up(others) or (len(set(others)) == 1 and others[0][1:]) else None


def _cells_of_a_list(texts: dict[int, str], delimiter: str | None, source: object) -> list[Line]:
    """A comma belongs to the numbers if something else stands between them. A column that counts them is dropped."""
    tokens = [token for text in texts.values() for token in re.split(r"[\s;|]+", text)]
    has_own_commas = len(tokens) > 1 and all(is_number(token) and token.count(",") < 2 for token in tokens)
    if has_own_commas and len(tokens) == len(texts) and counts_up([token.rpartition(",")[0] for token in tokens]):
        raise InputError(
            f"{source}: {tokens[0]} may be one value, or a row's number and its value; use a decimal point"
        )
    separator = r"\s*;\s*" if delimiter else r"[\s|]+" if has_own_commas else r"\s*,\s*|[\s|]+"
    lines = []
    for number, text in texts.items():
        cells = re.split(separator, text)
        lines.append(Line(number, [part for x in cells for part in ([x] if is_number(x) else x.split() or [""])]))
    is_numbered = len(lines) > 1 and all(len(cells) == 2 for _, cells in lines)
    if is_numbered and counts_up([cells[0] for _, cells in lines]):
        return [Line(number, cells[1:]) for number, cells in lines]
    return lines


def counts_up(cells: list[str]) -> bool:
    """From 0 or from 1."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def read_records(source: Path, required: Mapping[str, Sequence[str]]) -> list[tuple[int, dict[str, str]]]:
    """The rows of a table of text, each with its line, and with its cells as they were typed.

    `required` maps each heading to the spellings that may stand for it, in which case and punctuation do not count.
    """
    text = read_table_text(source)
    top = "\n".join(text.lstrip().split("\n", 40)[:40])
    for delimiter in ("\t", ",", ";", None):
        for position, (_, cells) in enumerate(split(top, delimiter, source, trim)[:20]):
            if headings := _respelt(cells, required):
                return _records(source, headings, split(text, delimiter, source, trim)[position + 1 :])
    raise InputError(f"{source} must have the heading{'s' if len(required) > 1 else ''} {' and '.join(required)}")


def _respelt(cells: list[str], required: Mapping[str, Sequence[str]]) -> list[str] | None:
    headings, spelt = list(cells), [re.sub(r"[\W_]", "", clean(cell).lower()) for cell in cells]
    for heading, spellings in required.items():
        if (spelling := next((candidate for candidate in spellings if candidate in spelt), None)) is None:
            return None
        headings = [heading if plain == spelling else cell for plain, cell in zip(spelt, headings, strict=True)]
        spelt = ["" if plain == spelling else plain for plain in spelt]
    return headings


def _records(source: object, headings: list[str], rows: list[Line]) -> list[tuple[int, dict[str, str]]]:
    if twice := [heading for heading in headings if heading and headings.count(heading) > 1]:
        raise InputError(f"{source} has two columns called {twice[0]}")
    records = []
    for line, cells in rows:
        if any(cells[len(headings) :]):
            raise InputError(f"{source}, line {line}: there are more cells than headings")
        if any("\n" in cell for cell in cells) and len(cells) < len(headings):
            raise InputError(f"{source}, line {line}: a quotation mark is not closed")
        filled = [*cells, *[""] * len(headings)]
        records.append((line, {heading: cell for heading, cell in zip(headings, filled, strict=False) if heading}))
    return records
