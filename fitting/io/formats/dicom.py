"""DICOM, classic and enhanced, through dcm2niix (Li et al., 2016)."""

import collections
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..text import read_json, write_json
from .base import Converted, Wanted

# No defaults file, full sidecars, no compression, and a name for each series.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "n", "-z", "n", "-f", "%s_%j")
# All that is kept of a sidecar.
_FIELDS = re.compile(
    "EchoTimes?|EchoNumber|ImageType|ComplexImageComponent|Units|ScanningSequence|PulseSequenceType|SeriesNumber|"
    "Philips(Rescale|Scale)Slope|UsePhilipsFloatNotDisplayScaling"
)
# What dcm2niix adds to a name. Images that it has resampled are left out.
_ENDING = re.compile(r"(_e\d+)?(_t\d+|_c\w+?|_i\d+)?(_ph|_real|_imaginary|_fieldmaphz)?[a-z]?$")
_RESAMPLED = re.compile(r"_(Eq|Tilt|Crop)_\d")
_TROUBLES = {
    "Missing images|Interslice distance varies": "slices are missing or unevenly spaced, so the geometry may be wrong",
    r"Converted \d+ of \d+ files|FileSize < |File not large enough": "some files are damaged, and were left out",
}


def recognises(path: Path, start: bytes) -> bool:
    """By the standard's mark, or by the first tag of a file that has no preamble."""
    is_bare = (
        start[:2] in (b"\x02\x00", b"\x08\x00") and start[2] <= 0x18 and start[3:4] == b"\x00"
        if len(start) > 3
        else False
    )
    return path.name.upper() != "DICOMDIR" and (
        start[128:132] == b"DICM" or is_bare or path.suffix.lower() in (".dcm", ".ima")
    )


def convert(files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
    """Names and sidecars are written afresh, so that they say nothing of the patient."""
    gathered, written = out / "gathered", out / "written"
    gathered.mkdir()
    written.mkdir()
    # dcm2niix reads a whole folder, to a limited depth, and its messages would quote the names.
    for number, path in enumerate(files):
        try:
            (gathered / f"{number}.dcm").symlink_to(path.absolute())
        except OSError:
            shutil.copyfile(path, gathered / f"{number}.dcm")
    done = subprocess.run([_program(), *_OPTIONS, "-o", written, gathered], capture_output=True, check=False)
    log = (done.stdout + done.stderr).decode(errors="replace")

    images = [path for path in sorted(written.glob("*.nii")) if not _RESAMPLED.search(path.name)]
    if not images:
        reason = next(iter(re.findall(r"(?:Error|Warning): *(.+)", log)), f"its status was {done.returncode}")
        raise InputError(
            f"dcm2niix made no image of these {len(files):,} DICOM files: {reason.replace(str(gathered), '')}"
        )
    _rename(images, out)
    notes = [note for pattern, note in _TROUBLES.items() if re.search(pattern, log)]
    return Converted("DICOM", is_private=True, notes=notes)


def _program() -> str:
    try:
        import dcm2niix
    except ImportError:
        if found := shutil.which("dcm2niix"):
            return found
        raise InputError("reading DICOM needs dcm2niix, which is not installed; put it on the PATH") from None
    return os.fspath(dcm2niix.bin)


def _rename(images: list[Path], out: Path) -> None:
    sidecars = {
        path: read_json(path.with_suffix(".json")) if path.with_suffix(".json").exists() else {} for path in images
    }
    numbers = _series_numbers(sidecars)
    for path, sidecar in sidecars.items():
        ending: Any = _ENDING.search(path.stem)
        name = f"series{numbers[path]}{ending[0]}"
        while (out / f"{name}.nii").exists():
            name += "a"
        kept = {field: value for field, value in sidecar.items() if _FIELDS.fullmatch(field)}
        write_json(
            out / f"{name}.json", kept | {"SeriesNumber": numbers[path], "SeriesDescription": _description(sidecar)}
        )
        path.rename(out / f"{name}.nii")


def _series_numbers(sidecars: dict[Path, dict[str, Any]]) -> dict[Path, str]:
    """Series of different studies may share a number, and then get 7-1, 7-2 and so on, from the earliest."""

    def study(sidecar: dict[str, Any]) -> tuple[str, ...]:
        return tuple(str(sidecar.get(field, "")) for field in ("StudyDate", "StudyInstanceUID", "PatientID"))

    studies = collections.defaultdict(set)
    for sidecar in sidecars.values():
        studies[sidecar.get("SeriesNumber", 0)].add(study(sidecar))
    numbers = {}
    for path, sidecar in sidecars.items():
        number = sidecar.get("SeriesNumber", 0)
        rivals = sorted(studies[number])
        numbers[path] = f"{number}-{1 + rivals.index(study(sidecar))}" if len(rivals) > 1 else str(number)
    return numbers


def _description(sidecar: dict[str, Any]) -> str:
    """It is shown only in the list of series, and not even there if someone has typed the patient into it."""
    description = str(sidecar.get("SeriesDescription") or sidecar.get("ProtocolName") or "")
    personal = f"{sidecar.get('PatientName', '')} {sidecar.get('PatientID', '')}"
    words = re.findall(r"[^\W_]{3,}", f"{personal} {str(sidecar.get('PatientBirthDate', ''))[:4]}".lower())
    return "" if any(word in description.lower() for word in words) else description
