"""Which of the files that the user pointed at are the echoes of one magnitude series."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..common.errors import InputError
from . import nifti, phase
from .entry import PHASE, Entry, natural_key, paired

_ECHO_IN_NAME = re.compile(r"[_.-]?(?<![a-z])(?:echo|e|te)[_-]?\d+(?:\.\d+)?(?:ms)?", re.IGNORECASE)


class NoSeries(InputError):
    """The NIfTI files are not the echoes of anything."""


def find_series(
    inputs: Sequence[Path], wanted: str | None, ignore: Sequence[Path], echoes: int | None = None
) -> tuple[str | None, list[Entry], list[str]]:
    """The series' name, its files in the order given, and notes on the files that were skipped.

    `echoes` is how many times the user gave, if any.
    """
    entries = [Entry.beside(path) for path in _image_files(inputs, ignore)]
    by_name = not any(path.is_dir() for path in inputs)
    magnitudes, notes = _magnitudes(entries, by_name)
    used = {part.path for entry in magnitudes for part in (entry, entry.imaginary) if part}
    skipped = _by((entry for entry in entries if entry.path not in used), lambda entry: str(entry.reason_to_skip))

    left_out: dict[str, list[Entry]] = defaultdict(list)
    groups = _group(magnitudes, left_out)
    series = {name: group for name, group in groups.items() if len(group) > 1 or _is_4d(group[0])}
    # Files that were listed one by one may be separate acquisitions, or have any names.
    listed = by_name and wanted is None
    if listed and len(series) < 2 and (not series or len(magnitudes) == echoes or _one_time_each(magnitudes)):
        name = next(iter(groups)) if len(groups) == 1 else ""
        series = {name: magnitudes}
    else:
        skipped |= left_out
        for name in groups.keys() - series.keys():
            skipped["not part of a multi-echo series"] += groups[name]

    name = _choose(series, wanted, inputs)
    return name or None, series[name], notes + [f"skipped {_list(group)}: {why}" for why, group in skipped.items()]


def _magnitudes(entries: list[Entry], by_name: bool) -> tuple[list[Entry], list[str]]:
    """The magnitudes, and pairs of real and imaginary parts from series that have none. And notes."""
    magnitudes = [entry for entry in entries if not entry.reason_to_skip]
    trains = [group for group in _by(magnitudes, _pattern).values() if len(group) > 1 or _is_4d(group[0])]
    if not trains and not (len(magnitudes) > 1 and _one_time_each(magnitudes)):
        magnitudes = paired(entries) or magnitudes
    if magnitudes:
        return magnitudes, []

    reasons = list(dict.fromkeys(str(entry.reason_to_skip) for entry in entries))
    problem = f"there is no magnitude image to fit, only: {', '.join(reasons)}"
    in_order = sorted(entries, key=lambda entry: (entry.echo_times, natural_key(entry.stem)))
    train = [
        (entry.image, index) for entry in in_order for index in range(entry.image.volumes if len(entries) == 1 else 1)
    ]
    if reasons not in ([PHASE], ["a field map"]) or not phase.decays(phase.samples(train)):
        raise InputError(problem)
    if not by_name:
        raise InputError(f"{problem}; yet their values decay like magnitudes, and if they are, list the files by name")
    return entries, [f"the files are marked as {reasons[0]}, but their values decay, so they are taken as magnitudes"]


def _is_4d(entry: Entry) -> bool:
    """One that cannot be read is no candidate; if it was listed by name, it is read again and reported."""
    try:
        return entry.image.volumes > 1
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
                raise InputError(f"{path} holds no NIfTI files")
            files += sorted(found, key=lambda file: natural_key(nifti.stem(file) or ""))
        elif not path.exists():
            raise InputError(f"{path} does not exist")
        elif nifti.stem(path) is None and not (path.suffix == ".json" and len(inputs) > 1):
            raise InputError(f"{path} is not NIfTI (.nii, .nii.gz, .hdr, .img), as the other files are")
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
    return (name if found else re.sub(r"[_.-]?\d+(\.\d+)?$", "", name)) or "echo"


def _by(entries: Iterable[Entry], key: Callable[[Entry], str]) -> dict[str, list[Entry]]:
    groups = defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    return groups


def _choose(series: dict[str, list[Entry]], wanted: str | None, inputs: Sequence[Path]) -> str:
    if not series:
        raise NoSeries(
            f"{inputs[0]} holds no readable multi-echo series; if its files are echoes after all, perhaps named as "
            "runs, list them by name, and if one holds echoes stacked along z, move those to axis 4"
        )
    matches = [name for name in series if wanted is None or name.lstrip("0") == wanted.lstrip("0")]
    if len(matches) == 1:
        return matches[0]
    listing = ""
    for name, group in series.items():
        image_type = " ".join(re.findall("[A-Z]+", str(group[0].field("ImageType") or "")))
        listing += f"\n  --series {name}   {_list(group)}   {image_type}   {group[0].field('SeriesDescription') or ''}"
        listing = listing.rstrip()
    problem = (
        f"there are {len(series)} magnitude series" if wanted is None else f"there is no magnitude series {wanted}"
    )
    raise InputError(f"{problem}; choose one with --series:{listing}")


def _list(entries: list[Entry]) -> str:
    return entries[0].path.name + (f" and {len(entries) - 1} more" if len(entries) > 1 else "")
