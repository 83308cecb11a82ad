"""Which of the files that the user pointed at are the echoes of one magnitude series."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from . import nifti
from .text import read_json

_ECHO_IN_NAME = re.compile(r"[_.-]?(?<![a-z])(?:echo|e|te)[_-]?\d+", re.IGNORECASE)
_NOT_MAGNITUDE = {
    "phase": ({"P", "PHASE"}, r"_ph$|_phase$|part-phase"),
    "real part": ({"R", "REAL"}, r"_real$|part-real"),
    "imaginary part": ({"I", "IMAGINARY"}, r"_imaginary$|part-imag"),
}


@dataclass(frozen=True)
class Entry:
    """An image file, and what its sidecar says."""

    path: Path
    sidecar: dict[str, Any]

    @classmethod
    def beside(cls, path: Path) -> "Entry":
        sidecar = path.with_name(f"{nifti.stem(path)}.json")
        return cls(path, read_json(sidecar) if sidecar.is_file() else {})

    @property
    def stem(self) -> str:
        return nifti.stem(self.path) or self.path.name

    @property
    def series_number(self) -> str:
        return str(self.field("SeriesNumber") or "").removesuffix(".0")

    @property
    def is_from_spm(self) -> bool:
        return "acqpar" in self.sidecar or "spm" in str(self.sidecar.get("ConversionSoftware", "")).lower()

    def field(self, name: str) -> Any:
        """SPM keeps the scanner's fields one level down."""
        nested = self.sidecar.get("acqpar")
        nested = nested[0] if isinstance(nested, list) and nested else nested
        return self.sidecar.get(name, nested.get(name) if isinstance(nested, dict) else None)

    @property
    def echo_times(self) -> list[float]:
        value = self.field("EchoTimes") or self.field("EchoTime")
        values = [] if value is None else value if isinstance(value, list) else [value]
        try:
            return [float(str(item).replace(",", ".")) for item in values]
        except ValueError:
            raise InputError(f"EchoTime in the sidecar of {self.path} must be a number; got {value!r:.60}") from None

    @property
    def reason_to_skip(self) -> str | None:
        words = set(re.findall(r"\w+", str(self.field("ImageType") or "").upper().replace("_", " ")))
        words.add(str(self.field("ComplexImageComponent")).upper())
        named = not words & {"M", "MAGNITUDE"}  # the sidecar outranks the name
        for reason, (marks, pattern) in _NOT_MAGNITUDE.items():
            if words & marks or (named and re.search(pattern, self.stem, re.IGNORECASE)):
                return reason
        return "a map that the scanner computed" if "MAP" in words else None


def natural_key(text: str) -> list[Any]:
    """Sorts echo 2 before echo 10, and 0.005 before 0.01."""
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", text))]


def find_series(
    inputs: Sequence[Path], wanted: str | None, ignore: Sequence[Path], echoes: int | None = None
) -> tuple[str | None, list[Entry], list[str]]:
    """The series' name, its files in the order given, and a line for each kind of file that was skipped.

    `echoes` is how many times the user gave, if any.
    """
    entries = [Entry.beside(path) for path in _image_files(inputs, ignore)]
    skipped: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if reason := entry.reason_to_skip:
            skipped[reason].append(entry)
    magnitudes = [entry for entry in entries if not entry.reason_to_skip]
    if not magnitudes:
        raise InputError(f"there is no magnitude image to fit, only: {', '.join(skipped)}")

    left_out: dict[str, list[Entry]] = defaultdict(list)
    groups = _group(magnitudes, left_out)
    series = {name: group for name, group in groups.items() if len(group) > 1 or _is_4d(group[0])}
    # Files that were listed one by one may be separate acquisitions, or have any names.
    listed = not any(path.is_dir() for path in inputs) and wanted is None
    if listed and len(series) < 2 and (not series or len(magnitudes) == echoes or _one_time_each(magnitudes)):
        name = next(iter(groups)) if len(groups) == 1 else ""
        series = {name: magnitudes}
    else:
        skipped |= left_out
        for name in groups.keys() - series.keys():
            skipped["not part of a multi-echo series"] += groups[name]

    name = _choose(series, wanted, inputs)
    return name or None, series[name], [f"{_list(group)}: {reason}" for reason, group in skipped.items()]


def _is_4d(entry: Entry) -> bool:
    """One that cannot be read is no candidate; if it was listed by name, it is read again and reported."""
    try:
        return nifti.Image(entry.path).volumes > 1
    except InputError:
        return False


def _one_time_each(entries: list[Entry]) -> bool:
    return len({entry.echo_times[0] for entry in entries if len(entry.echo_times) == 1}) == len(entries)


def _image_files(inputs: Sequence[Path], ignore: Sequence[Path]) -> list[Path]:
    files = []
    for path in inputs:
        if path.is_dir():
            found = [file for file in path.iterdir() if nifti.stem(file) and not file.name.startswith(".")]
            if not found:
                raise InputError(
                    f"{path} holds no NIfTI files; convert DICOM with dcm2niix, and use `jaxtemper bids` for BIDS"
                )
            files += sorted(found, key=lambda file: natural_key(nifti.stem(file) or ""))
        elif not path.exists():
            raise InputError(f"{path} does not exist")
        elif nifti.stem(path) is None and not (path.suffix == ".json" and len(inputs) > 1):
            raise InputError(f"{path} is neither NIfTI (.nii, .nii.gz, .hdr, .img) nor a table (.csv, .tsv, .txt)")
        elif nifti.stem(path):
            files.append(path)
    # A .hdr and its .img are one image, and a wildcard may have caught the mask.
    unique = {re.sub(r"\.img(\.gz)?$", r".hdr\1", str(file.absolute()), flags=re.IGNORECASE): file for file in files}
    for twins in _by(
        map(Entry, unique.values(), itertools.repeat({})), lambda e: str(e.path.with_name(e.stem))
    ).values():
        if len(twins) > 1:
            raise InputError(f"{twins[0].path} and {twins[1].path.name} have one name; remove one, or list the other")
    others = {path.resolve() for path in ignore}
    return [file for file in unique.values() if file.resolve() not in others] or files


def _group(entries: list[Entry], skipped: dict[str, list[Entry]]) -> dict[str, list[Entry]]:
    """By series number, and by name where that is missing or does not tell two sets of echoes apart."""
    siblings = {_pattern(entry) for entry in entries}

    def pattern(entry: Entry) -> str:
        # The first echo may have no number of its own, and a 4-D file is a series by itself.
        return entry.stem if entry.stem in siblings or len(entry.echo_times) > 1 else _pattern(entry)

    # An echo that lost its sidecar or its number stays with its namesakes, so that it is never silently dropped.
    numbers = {pattern(entry): entry.series_number for entry in entries if entry.series_number}
    groups: dict[str, list[Entry]] = {}
    for number, members in _by(entries, lambda entry: entry.series_number or numbers.get(pattern(entry), "")).items():
        timed = [entry for entry in members if entry.echo_times]
        if len(timed) > 1:
            for entry in members.copy():
                if not entry.echo_times and (entry.sidecar or pattern(entry) != pattern(timed[0])):
                    skipped["no EchoTime, so not an echo (such as the scanner's own map)"].append(entry)
                    members.remove(entry)
        by_name = _by(members, pattern)
        trains = sum(len(group) > 1 or len(group[0].echo_times) > 1 for group in by_name.values())
        if len(by_name) == 1 or (trains < 2 and _one_time_each(members)) or (number and not trains):
            groups[number or pattern(members[0])] = members
        else:
            groups |= {f"{number}:{name}" if number else name: group for name, group in by_name.items()}
    return groups


def _pattern(entry: Entry) -> str:
    """The name without its echo number."""
    name, found = _ECHO_IN_NAME.subn("", entry.stem)
    return (name if found else re.sub(r"[_.-]?\d+$", "", name)) or "echo"


def _by(entries: Iterable[Entry], key: Callable[[Entry], str]) -> dict[str, list[Entry]]:
    groups = defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    return groups


def _choose(series: dict[str, list[Entry]], wanted: str | None, inputs: Sequence[Path]) -> str:
    if not series:
        raise InputError(
            f"{inputs[0]} holds no readable multi-echo series; if its files are echoes after all, list them by name"
        )
    matches = [name for name in series if wanted is None or name.lstrip("0") == wanted.lstrip("0")]
    if len(matches) == 1:
        return matches[0]
    listing = ""
    for name, group in series.items():
        image_type = " ".join(re.findall("[A-Z]+", str(group[0].field("ImageType") or "")))
        listing += f"\n  --series {name}   {_list(group)}   {image_type}"
    problem = (
        f"there are {len(series)} magnitude series" if wanted is None else f"there is no magnitude series {wanted}"
    )
    raise InputError(f"{problem}; choose one with --series:{listing}")


def _list(entries: list[Entry]) -> str:
    return entries[0].path.name + (f" and {len(entries) - 1} more" if len(entries) > 1 else "")
