"""Text files as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...common.messages import InputError

MAX_BYTES = 64 * 2**20
# Parsing JSON is quick, and our own summary of 10,000 regions is large.
_MAX_JSON_BYTES = 256 * 2**20
MAX_ROWS = 201_000
MISSING = {"nan", "na", "n/a", "#n/a", "null", "-", "inf", "-inf", "infinity"}

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_PLAIN = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[ ',.])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?", re.ASCII)
# A quoted cell may hold tabs or line ends, but not both: that is two stray quotes in different rows.
_TABBED_CELL = re.compile(
    r' *(?:"(?P<quoted>(?:[^"\n]|"")*+|(?:[^"\t]|"")*+)" *(?=\t|\n|\Z)|(?P<plain>[^\t\n]*))(?P<end>\t|\n|\Z)'
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None, "\x1a": None})


class Row(NamedTuple):
    line: int
    cells: list[str]


def require_within_limit(path: Path, limit: int = MAX_BYTES) -> None:
    if path.stat().st_size > limit:
        raise InputError(f"{path} is larger than the limit for such text files, {limit // 2**20} MiB")


def read_table_text(path: Path) -> str:
    """The rows are counted before they are parsed."""
    text = read_text(path)
    if text.count("\n") > MAX_ROWS and next(itertools.islice(re.finditer(r"\w.*", text), MAX_ROWS, None), None):
        raise InputError(f"{path} has more rows than the limit, which is 200,000 and their headings")
    return text


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """With plain newlines and no byte-order mark."""
    try:
        require_within_limit(path, limit)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encodings = [name for name, marks in _MARKS.items() if content.startswith(marks)][:1]
    if not encodings and b"\0" in content[:64]:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    # A wrong guess of code page could only misspell a name: digits are the same in all of them.
    for encoding in encodings or _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    raise InputError(f"{path} is not a text file")


def _likely_encodings(content: bytes) -> Iterator[str]:
    yield "utf-8"
    # Western text never has four accented letters in a row.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){2}", content[: 2**20]):
        import charset_normalizer

        pages = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253"]
        yield from (guess.encoding for guess in charset_normalizer.from_bytes(content, cp_isolation=pages))
    yield from ("cp1252", "latin-1")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, _MAX_JSON_BYTES), strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces")
    return content


def clean(cell: str) -> str:
    return (
        cell.strip()
        if cell.isascii() and cell.isprintable()
        else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip()
    )


def split_rows(text: str, delimiter: str | None, source: object, tidy: Callable[[str], str] = clean) -> list[Row]:
    """The rows that hold something. With no `delimiter`, white space separates the cells."""
    if delimiter is None:
        rows = [Row(number, tidy(line).split()) for number, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{source}, line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row.cells)]


def read_records(path: Path, required: Mapping[str, Sequence[str]]) -> list[tuple[int, dict[str, str]]]:
    """The rows of a table with headings, each with its line, and with its cells as they were typed.

    `required` maps each heading to the spellings that may stand for it, in which case and punctuation do not count.
    """
    text = read_table_text(path)
    top = "\n".join(text.lstrip().split("\n", 40)[:40])
    for delimiter in ("\t", ",", ";", None):
        for position, (_, cells) in enumerate(_typed_rows(top, delimiter, path)[:20]):
            if headings := _headings(cells, required):
                return _records(path, headings, _typed_rows(text, delimiter, path)[position + 1 :])
    raise InputError(f"{path} must have the heading{'s' if len(required) > 1 else ''} {' and '.join(required)}")


def _headings(cells: list[str], required: Mapping[str, Sequence[str]]) -> list[str] | None:
    headings, spelt = list(cells), [re.sub(r"[\W_]", "", clean(cell).lower()) for cell in cells]
    for heading, spellings in required.items():
        if (spelling := next((candidate for candidate in spellings if candidate in spelt), None)) is None:
            return None
        headings = [heading if plain == spelling else cell for plain, cell in zip(spelt, headings, strict=True)]
        spelt = ["" if plain == spelling else plain for plain in spelt]
    return headings


def _typed_rows(text: str, delimiter: str | None, source: object) -> list[Row]:
    """Between tabs, as in BIDS, a quote that does not enclose a whole cell is text."""
    if delimiter is None:  # FreeSurfer's one heading with a space in it
        text = re.sub(r"\bLabel Name\b", "LabelName", text, count=1)
    if delimiter != "\t":
        return split_rows(text, delimiter, source, tidy=_trim)
    rows, cells, line, start = [], [], 1, 0
    for cell in _TABBED_CELL.finditer(text):
        cells.append(_trim(cell["plain"] if cell["quoted"] is None else cell["quoted"].replace('""', '"')))
        if cell["end"] != "\t":
            rows.append(Row(line, cells))
            cells, line, start = [], line + text.count("\n", start, cell.end()), cell.end()
    return [row for row in rows if any(row.cells)]


def _trim(cell: str) -> str:
    return cell.replace("\xa0", " ").strip().strip("\ufeff\u200b\x1a").strip()


def _records(path: Path, headings: list[str], rows: list[Row]) -> list[tuple[int, dict[str, str]]]:
    if twice := [heading for heading in headings if heading and headings.count(heading) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]}")
    records = []
    for line, cells in rows:
        if any(cells[len(headings) :]):
            raise InputError(f"{path}, line {line}: there are more cells than headings")
        if any("\n" in cell for cell in cells) and len(cells) < len(headings):
            raise InputError(f"{path}, line {line}: a quotation mark is not closed")
        filled = [*cells, *[""] * len(headings)]
        records.append((line, {heading: cell for heading, cell in zip(headings, filled, strict=False) if heading}))
    return records


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


class Numbers:
    """Reads the numbers of one file, which must agree on a decimal mark.

    1,500 may be one and a half or fifteen hundred, and so may 1.500 in a file of the `continental` kind, with
    semicolons. The other cells must then settle it.
    """

    def __init__(self, cells: Iterable[str], source: object, continental: bool = False) -> None:
        self.source = source
        certain: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        hundreds = False
        for cell in filter(is_number, cells):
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
            raise InputError(f"{self.source}, line {line}: {cell[:40]!r} is not a number")
        return float(re.sub("[ ',]" if self.decimal == "." else "[ '.]", "", cell).replace(",", "."))


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """A CSV file, or a TSV file in the manner of BIDS. Text stays text: a spreadsheet would run a cell that starts
    like a formula."""
    delimiter, missing = ("\t", "n/a") if path.suffix == ".tsv" else (",", "")

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # No formula begins as the genotypes +/+ and -/y do, or is signs alone.
            is_formula = re.match(r"\s*([=@]|[+-]++(?!/|$))|[\t\r]", value)
            return f"'{value}" if is_formula and not is_number(value) else value or missing
        return missing if value is None or math.isnan(value) else f"{value:.10g}"

    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n" if missing else "\r\n")
        writer.writerow(map(cell, columns))
        writer.writerows([cell(row.get(name)) for name in columns] for row in rows)


def write_json(path: Path, content: Any) -> None:
    """Strict JSON: what is not finite becomes null."""
    plain = json.loads(
        json.dumps(content, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)),
        parse_constant=lambda _: None,
    )
    path.write_text(json.dumps(plain, indent=2) + "\n", encoding="utf-8")
