"""Which of the files that the user pointed at are the echoes of one magnitude series."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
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
        for reason, (marks, pattern) in _NOT_MAGNITUDE.items():
            if words & marks or re.search(pattern, self.stem, re.IGNORECASE):
                return reason
        return "a map that the scanner computed" if "MAP" in words else None


def natural_key(text: str) -> list[Any]:
    """Sorts echo 2 before echo 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def find_series(
    inputs: Sequence[Path], wanted: str | None, ignore: Sequence[Path]
) -> tuple[str | None, list[Entry], list[str]]:
    """The series' name, its files in the order given, and a line for each kind of file that was skipped."""
    entries = [Entry.beside(path) for path in _image_files(inputs, ignore)]
    skipped: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if reason := entry.reason_to_skip:
            skipped[reason].append(entry)
    magnitudes = [entry for entry in entries if not entry.reason_to_skip]
    if not magnitudes:
        raise InputError(f"there is no magnitude image to fit, only: {', '.join(skipped)}")

    groups = _group(magnitudes, skipped)
    series = {name: group for name, group in groups.items() if len(group) > 1 or nifti.Image(group[0].path).volumes > 1}
    if not series and not any(path.is_dir() for path in inputs):
        # Files that were listed one by one may well be separate acquisitions, or have any names.
        series, groups = {"": [entry for group in groups.values() for entry in group]}, {}
    for name in groups.keys() - series.keys():
        skipped["a single image"] += groups[name]

    name = _choose(series, wanted, inputs)
    lines = [f"{_list(group)}: {reason}" for reason, group in skipped.items()]
    return name or None, series[name], lines


def _image_files(inputs: Sequence[Path], ignore: Sequence[Path]) -> list[Path]:
    files = []
    for path in inputs:
        if path.is_dir():
            found = [file for file in path.iterdir() if nifti.stem(file) and not file.name.startswith(".")]
            if not found:
                raise InputError(
                    f"{path} holds no NIfTI files; convert DICOM with dcm2niix, and use `jaxtemper bids` for BIDS"
                )
            files += sorted(found, key=lambda file: natural_key(file.name))
        elif not path.exists():
            raise InputError(f"{path} does not exist")
        elif nifti.stem(path) is None and not (path.suffix == ".json" and len(inputs) > 1):
            raise InputError(f"{path} is neither NIfTI (.nii, .nii.gz, .hdr, .img) nor a table (.csv, .tsv, .txt)")
        elif nifti.stem(path):
            files.append(path)
    # A .hdr and its .img are one image, and a wildcard may have caught the mask.
    unique = {re.sub(r"\.img(\.gz)?$", r".hdr\1", str(file.absolute()), flags=re.IGNORECASE): file for file in files}
    others = {path.resolve() for path in ignore}
    return [file for file in unique.values() if file.resolve() not in others] or files


def _group(entries: list[Entry], skipped: dict[str, list[Entry]]) -> dict[str, list[Entry]]:
    """By series number, and by name where that is missing or does not tell two sets of echoes apart."""
    # An echo that lost its sidecar or its number stays with its namesakes, so that it is never silently dropped.
    numbers = {_pattern(entry): str(entry.field("SeriesNumber")) for entry in entries if entry.field("SeriesNumber")}
    by_number = _by(entries, lambda entry: str(entry.field("SeriesNumber") or numbers.get(_pattern(entry), "")))

    groups: dict[str, list[Entry]] = {}
    for number, members in by_number.items():
        timed = [entry for entry in members if entry.echo_times]
        if len(timed) > 1:
            for entry in members.copy():
                if not entry.echo_times and (entry.sidecar or _pattern(entry) != _pattern(timed[0])):
                    skipped["no EchoTime, so not an echo (such as the scanner's own map)"].append(entry)
                    members.remove(entry)
        by_name = _by(members, _pattern)
        one_time_each = len({entry.echo_times[0] for entry in timed if len(entry.echo_times) == 1}) == len(members)
        if one_time_each or len(by_name) == 1 or (number and len(by_name) == len(members)):
            groups[number or _pattern(members[0])] = members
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
            f"{inputs[0]} holds no multi-echo series; if its files are echoes after all, list them by name"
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
