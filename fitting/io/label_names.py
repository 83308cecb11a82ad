"""The names of labels, from a table such as BIDS's `dseg.tsv`."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError
from . import nifti
from .text import read_records


def tables_beside(labels: Path) -> tuple[Path, ...]:
    """The table of the label image's own name, or else a `dseg.tsv` in its folder."""
    candidates = [labels.with_name(f"{nifti.stem(labels)}.tsv"), labels.with_name("dseg.tsv")]
    return tuple(path for path in candidates if path.is_file())[:1]


def read_names(tables: Sequence[Path]) -> dict[int, str]:
    """Of several tables, the first that has a label names it."""
    names: dict[int, str] = {}
    for path in reversed(tables):
        own: dict[int, str] = {}
        for line, record in read_records(path, required=("index", "name")):
            index = record["index"].removesuffix(".0")
            if not index.removeprefix("-").isdecimal():
                raise InputError(f"{path}, line {line}: the index {record['index']!r:.40} is not a whole number")
            if own.setdefault(int(index), record["name"]) != record["name"]:
                raise InputError(f"{path}, line {line}: the index {index} has two names")
        names |= {index: name for index, name in own.items() if name not in ("", "n/a")}
    return names
