"""The names of labels, from a table such as BIDS's `dseg.tsv`."""

from collections.abc import Sequence
from pathlib import Path

from ...common.messages import InputError
from ..tables.parser import read_records
from .volumes import stem

# BIDS's headings, and those of FastSurfer, FreeSurfer and common atlases, in order of preference.
_HEADINGS = {
    "index": ("index", "id", "labelid", "segid", "labelvalue", "value", "number", "no", "idx", "label"),
    "name": ("name", "labelname", "structname", "structure", "region", "regionname", "roi", "label"),
}


def tables_beside(labels: Path) -> tuple[Path, ...]:
    """The table of the label image's own name, or else a `dseg.tsv` in its folder."""
    candidates = [labels.with_name(f"{stem(labels)}.tsv"), labels.with_name("dseg.tsv")]
    return tuple(path for path in candidates if path.is_file())[:1]


def read_names(tables: Sequence[Path]) -> dict[int, str]:
    """Of several tables, the first that has a label names it."""
    names: dict[int, str] = {}
    for path in reversed(tables):
        table: dict[int, str] = {}
        for line, record in read_records(path, _HEADINGS):
            index = record["index"].removesuffix(".0")
            if not index.removeprefix("-").isdecimal():
                raise InputError(f"{path}, line {line}: the index {record['index']!r:.40} is not a whole number")
            if table.setdefault(int(index), record["name"]) != record["name"]:
                raise InputError(f"{path}, line {line}: the index {index} has two names")
        names |= {index: name for index, name in table.items() if name not in ("", "n/a")}
    return names
