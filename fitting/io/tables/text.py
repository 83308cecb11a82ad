"""Text files in any encoding, JSON, and the tables that are written."""

import codecs
import csv
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...common.messages import InputError
from .cells import is_number

MAX_BYTES = 64 * 2**20
# Parsing JSON is quick, and our own summary of 10,000 regions is large.
_MAX_JSON_BYTES = 256 * 2**20
MAX_ROWS = 201_000

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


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
