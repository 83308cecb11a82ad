"""DICOM, classic and enhanced, through dcm2niix (Li et al., 2016).

dcm2niix passes over what it cannot read. So it is given one stack of slices at a time, and its images are counted.
"""

import collections
import dataclasses
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...common.messages import InputError, counted
from ..tables.text import read_json
from .base import Found, Wanted, first_bytes
from .description import COMPUTED, OVERLAY, Description, Timing
from .dicom_headers import Header, Unreadable, is_dicom, read_header
from .sidecars import describe

# No defaults file, sidecars without the patient, no comment in the header, and no compression.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-c", "", "-z", "n", "-f", "x")
_MOST_TRIED_ALONE = 1000
_RESAMPLED = re.compile(r"_(Eq|Tilt|Crop)_\d")

Stack = list[Header]


def select(files: Sequence[Path]) -> list[Path]:
    """With the files among them that a failed copy may have left: empty ones, and those that are named alike."""
    found = set(filter(is_dicom, files))

    def naming(path: Path) -> tuple[Path, str]:
        return path.parent, re.sub(r"\d+", "0", path.name)

    namings = set(map(naming, found))
    return [path for path in files if found and (naming(path) in namings or not first_bytes(path, 1))]


def read(files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
    """Nothing that names the patient is left in `out`."""
    found, work = Found(origin="DICOM", is_private=True), out / "work"
    work.mkdir()
    try:
        stacks = _stacks(_headers(files, work, found))
        for position, (stack, number) in enumerate(zip(stacks, _series_numbers(stacks), strict=True)):
            found.images += _images(stack, number, work, out / str(position), found)
    finally:
        shutil.rmtree(work, ignore_errors=True)
    found.notes[:] = dict.fromkeys(found.notes)
    return found


def _headers(files: Sequence[Path], work: Path, found: Found) -> list[Header]:
    headers: dict[Header | Path, Header] = {}
    others = copies = 0
    for number, path in enumerate(files):
        try:
            header = read_header(path, spare=work / f"{number}.dcm")
        except Unreadable as error:
            found.unreadable[path] = str(error)
            continue
        if header is None:
            others += 1
            continue
        identity = header._replace(path=Path(), plain=Path()) if header.instance[0] else path
        copies += identity in headers
        headers.setdefault(identity, header)
    if others:
        found.notes.append(f"skipped {counted(others, 'DICOM file')} without an image, such as a report")
    if copies:
        found.notes.append(f"skipped {counted(copies, 'DICOM file')}: copies of others")
    return list(headers.values())


def _stacks(headers: list[Header]) -> list[Stack]:
    """The files that share a series, a type, an echo and a grid."""
    groups: dict[Any, list[Stack]] = collections.defaultdict(list)
    for header in headers:
        stacks = groups[header.origin, header.series_uid, header.image_type, header.echo, len(header.grid)]
        if home := next(
            (stack for stack in stacks if np.allclose(stack[0].grid, header.grid, rtol=0, atol=1e-3)), None
        ):
            home.append(header)
        else:
            stacks.append([header])
    return [stack for stacks in groups.values() for stack in stacks]


def _series_numbers(stacks: list[Stack]) -> list[str]:
    """Series that share a number get 7-1, 7-2 and so on, from the earliest study. Some scanners give each echo or
    part of a series an identifier of its own, so identifiers count only where an echo comes twice."""
    firsts = [stack[0] for stack in stacks]
    identifiers = collections.defaultdict(set)
    for first in firsts:
        identifiers[first.origin, first.image_type, first.echo[0]].add(first.series_uid)
    ambiguous = {key[0] for key, uids in identifiers.items() if len(uids) > 1}

    def series(first: Header) -> tuple[Any, ...]:
        return first.study_date, first.origin, first.series_uid if first.origin in ambiguous else ""

    rivals = collections.defaultdict(set)
    for first in firsts:
        rivals[first.origin.series].add(series(first))
    numbers = []
    for first in firsts:
        namesakes = sorted(rivals[first.origin.series])
        numbers.append(first.origin.series + (f"-{1 + namesakes.index(series(first))}" if len(namesakes) > 1 else ""))
    return numbers


def _images(stack: Stack, number: str, work: Path, folder: Path, found: Found) -> list[Description]:
    """Enhanced files, and private tags, can make several images of one stack."""
    first = stack[0]
    origin = first.origin._replace(series=number)
    label = f"series{number}" + (f"_e{first.echo[1]}" if first.echo[1].isdecimal() else "")
    unconverted = describe(folder / label, {"ImageType": list(first.image_type)})
    if first.is_picture or (unconverted.exclusion and first.frames[0].echo_time is None):
        return [dataclasses.replace(unconverted, origin=origin, exclusion=unconverted.exclusion or OVERLAY)]

    images = [_describe(path, label) for path in _convert(stack, work, folder)]
    slices = sum(
        image.image.shape[2] * image.image.volumes for image in images if image.is_readable and image.has_metadata
    )
    # dcm2niix takes Philips' computed volume out of a diffusion series, and keeps the whole series as "_ADC".
    for whole in [image for image in images if image.path.stem.endswith("_ADC") and image.is_readable]:
        slices = max(slices, whole.image.shape[2] * whole.image.volumes)
        images.remove(whole)
    echo, fault = _echo(first, number), _missing_slice(stack, number, found.notes)
    if slices < sum(len(header.frames) for header in stack) and (failed := _undecodable(stack, work)):
        found.unreadable |= {header.path: "cannot be decoded by dcm2niix" for header in failed}
        fault = fault or f"{echo} lacks {counted(len(failed), 'slice')} that cannot be decoded"
    elif slices < len(stack):
        fault = fault or f"dcm2niix made only {slices} slices of the {len(stack)} files of {echo}"
    if fault and len(first.frames) > 1:  # dcm2niix may have made anything of it, so the fault must come to light
        times = tuple(sorted({frame.echo_time / 1000 for frame in first.frames if frame.echo_time}))
        images = [dataclasses.replace(unconverted, times=times)]
    elif not images and fault and first.path not in found.unreadable:
        found.unreadable[first.path] = f"begins a stack that dcm2niix could not convert ({fault})"
    if computed := sum(header.computed_frames for header in stack):
        found.notes.append(f"skipped {counted(computed, 'frame')} of series {number}: {COMPUTED}")
    facts: dict[str, Any] = {"origin": origin, "timing": Timing("the header"), "fault": fault}
    return [dataclasses.replace(image, **facts) for image in images]


def _convert(stack: Stack, work: Path, folder: Path) -> list[Path]:
    """dcm2niix reads a whole folder, so it is given one of links."""
    links = work / "links"
    for fresh in (links, folder):
        shutil.rmtree(fresh, ignore_errors=True)
        fresh.mkdir()
    for number, header in enumerate(stack):
        try:
            (links / f"{number}.dcm").symlink_to(header.plain.absolute())
        except OSError:
            shutil.copyfile(header.plain, links / f"{number}.dcm")
    subprocess.run([_program(), *_OPTIONS, "-o", folder, links], capture_output=True, check=False)
    return [path for path in sorted(folder.glob("x*.nii")) if not _RESAMPLED.search(path.name)]


def _program() -> str:
    try:
        import dcm2niix
    except ImportError:
        if found := shutil.which("dcm2niix"):
            return found
        raise InputError("reading DICOM needs dcm2niix, which is not installed; put it on the PATH") from None
    return os.fspath(dcm2niix.bin)


def _describe(path: Path, label: str) -> Description:
    """The file is named after its series and echo, and its sidecar is removed."""
    sidecar_path, ending = path.with_suffix(".json"), path.stem.removeprefix("x")
    sidecar = read_json(sidecar_path) if sidecar_path.exists() else {}
    sidecar_path.unlink(missing_ok=True)
    if re.search(r"_e\d", ending):
        label = label.partition("_")[0]
    renamed = path.rename(path.with_name(f"{label}{ending}.nii"))
    for suffix in (".bval", ".bvec"):
        if path.with_suffix(suffix).exists():
            path.with_suffix(suffix).rename(renamed.with_suffix(suffix))
    return describe(renamed, sidecar)


def _undecodable(stack: Stack, work: Path) -> Stack:
    return [header for header in stack[:_MOST_TRIED_ALONE] if not _convert([header], work, work / "trial")]


def _echo(header: Header, number: str) -> str:
    time, count = header.echo
    return f"echo {count or 1}{'' if time is None else f' ({time:g} ms)'} of series {number}"


def _missing_slice(stack: Stack, number: str, notes: list[str]) -> str | None:
    """A slice is missing where a position has fewer frames than others, or where a gap is a multiple of the others."""
    frames = [frame for header in stack for frame in header.frames if frame.position is not None]
    ordered = np.unique([frame.position or 0 for frame in frames])
    positions = ordered[np.diff(ordered, prepend=-np.inf) > 0.01]
    if len(positions) < 2:
        return None
    times = sorted({frame.echo_time or 0 for frame in frames})
    counts = np.zeros((len(times), len(positions)), int)
    for frame in frames:
        counts[times.index(frame.echo_time or 0), np.searchsorted(positions, frame.position or 0, "right") - 1] += 1
    for count, (time, row) in enumerate(zip(times, counts, strict=True), 1):
        if row.min() < row.max():
            echo = _echo(stack[0] if len(times) == 1 else stack[0]._replace(echo=(time, str(count))), number)
            return f"{echo} lacks a slice: slice {1 + row.argmin()} is missing; copy or export the series again"

    gaps = np.diff(positions)
    # Two slices may lie any distance apart, unless the header says that one more belongs between them.
    spans_one = len(gaps) == 1 and abs(gaps[0] / (stack[0].spacing or np.inf) - 2) < 0.05
    steps = gaps / gaps.min() * (2 if spans_one else 1)
    if abs(steps - steps.round()).max() > 0.05:
        notes.append(f"the slices of series {number} are unevenly spaced, which the maps' header cannot express")
    elif steps.max() > 1.5:
        return (
            f"{_echo(stack[0], number)} lacks a slice: slice {2 + np.argmax(steps > 1.5)} is missing; copy or export "
            "the series again, or if the gap is meant, fit the files on each side of it by themselves"
        )
    return None
