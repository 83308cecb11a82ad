"""Philips PAR/REC, through nibabel."""

import collections
import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from ...common.messages import InputError, counted
from ...data.data import Settings
from ..tables.text import require_within_limit
from .base import Found, Wanted, first_bytes, reading, require_small_enough, save, save_gradients
from .description import COMPUTED, LOCALIZER, Description, Origin, Part, Timing

# By `image_type_mr`: the part, and the end of the file's name. The other types are computed images.
_TYPES = {0: (Part.MAGNITUDE, ""), 1: (Part.REAL, "_real"), 2: (Part.IMAGINARY, "_imaginary"), 3: (Part.PHASE, "_ph")}
_SEQUENCES = {1: "spin echo", 2: "gradient echo"}
_CALCULATED = 5


def select(files: Sequence[Path]) -> list[Path]:
    """Either of the two files stands for both. Other programs also use both suffixes."""
    return [path for path in files if path.suffix.lower() == ".rec" or _is_header(path)]


def _is_header(path: Path) -> bool:
    if path.suffix.lower() != ".par":
        return False
    return b"export tool" in first_bytes(path, 4096) or _partner(path, ".rec") is not None


def _partner(path: Path, suffix: str) -> Path | None:
    others = sorted(path.parent.iterdir())
    return next((other for other in others if other.stem == path.stem and other.suffix.lower() == suffix), None)


def read(files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
    """A file for each echo and part, with any dynamics on axis 4. The values are Philips' floating-point ones, which
    can be compared between echoes."""
    found, numbers = Found(origin="PAR/REC", is_private=True), []
    pairs = {(_partner(path, ".par"), _partner(path, ".rec")): path for path in files}
    for (header_path, data_path), path in pairs.items():
        if not (header_path and data_path):
            found.unreadable[path] = f"needs a {'.REC' if header_path else '.PAR'} file of the same name beside it"
            continue
        try:
            with reading(header_path, "PAR/REC"), warnings.catch_warnings(action="ignore"):
                header = _header(header_path)
                number = str(header.general_info["acq_nr"])
                numbers.append(number)
                number += f"-{numbers.count(number)}" if numbers.count(number) > 1 else ""
                is_wanted = len(pairs) == 1 or wanted.series is None or number in wanted.series.lstrip("0").split(",")
                found.images += _images(header, data_path, number, out, found.notes if is_wanted else [])
        except InputError as error:
            found.unreadable[header_path] = f"is refused ({error})"
    return found


def _header(path: Path) -> Any:
    require_within_limit(path)
    with path.open(encoding="latin-1") as file:
        # A computed map counts as an echo in some headers and not in others, which nibabel takes for truncation.
        header: Any = parrec.PARRECHeader.from_fileobj(file, permit_truncated=True)
    require_small_enough(str(path), math.prod(map(int, header.get_rec_shape())) * header.get_data_dtype().itemsize)
    return header


def _images(header: Any, data_path: Path, number: str, out: Path, notes: list[str]) -> list[Description]:
    """Each line of the header is one slice."""
    general, lines = header.general_info, header.image_defs
    origin = Origin(number, str(general.get("exam_date", "")), str(general.get("patient_name", "")))
    series = Description(
        out / f"series{number}", f"series{number}", timing=Timing("the header"), origin=origin, vendor="philips"
    )
    is_acquired = np.isin(lines["image_type_mr"], list(_TYPES)) & (lines["scanning sequence"] != _CALCULATED)
    images = [] if is_acquired.all() else [dataclasses.replace(series, exclusion=COMPUTED)]
    if len(set(lines["slice orientation"])) > 1:
        return [dataclasses.replace(series, exclusion=LOCALIZER)]
    if not is_acquired.any():
        return images

    if (held := len(set(zip(lines["echo number"], lines["echo_time"], strict=True)))) < general["max_echoes"]:
        notes.append(f"series {number} declares {general['max_echoes']} echoes, but holds only {held}")
    slice_shape, dtype = tuple(map(int, header.get_rec_shape()[:2])), header.get_data_dtype()
    stored = data_path.stat().st_size // (math.prod(slice_shape) * dtype.itemsize)
    lines = _without_a_stopped_dynamic(lines[is_acquired], stored, number, notes)
    fault = _missing_slice(lines, general["max_slices"], number)
    if (needed := 1 + lines["index in REC file"].max()) > stored:
        fault = f"{data_path} is truncated: it holds {stored:,} slices, and its header needs {needed:,}"

    for (kind, echo, time), echo_lines in _by_echo(lines).items():
        part, ending = _TYPES[kind]
        stem = f"series{number}_e{echo}"
        path = out / str(len(list(out.iterdir()))) / f"{stem}{ending}.nii"
        path.parent.mkdir()
        if not fault:
            slices = np.memmap(data_path, dtype, "r", shape=(*slice_shape, stored), order="F")
            save(path, _values(slices, echo_lines), header.get_affine())
        settings = Settings(
            repetition_time=float(np.ravel(general["repetition_time"])[0]) / 1000,
            flip_angle=float(echo_lines["image_flip_angle"][0]),
            inversion_time=float(echo_lines["Inversion delay"][0]) / 1000,
            sequence=_SEQUENCES.get(echo_lines["scanning sequence"][0]),
            name=str(general.get("protocol_name", "")),
            encoding="3D" if str(general.get("scan_mode")).upper() == "3D" else "2D",
            slice_thickness=float(echo_lines["slice thickness"][0]),
        )
        facts: dict[str, Any] = {"times": (time / 1000,), "echo_number": echo, "stated_part": part, "fault": fault}
        if not fault and echo_lines["diffusion_b_factor"].any():
            volumes = echo_lines[echo_lines["slice number"] == echo_lines["slice number"][0]]
            directions = volumes["diffusion"] if "diffusion" in volumes.dtype.names else None  # from version 4.1
            facts["b_file"] = save_gradients(path, volumes["diffusion_b_factor"], directions)
        images.append(dataclasses.replace(series, path=path, stem=stem, settings=settings, **facts))
    return images


def _without_a_stopped_dynamic(lines: np.ndarray, stored: int, number: str, notes: list[str]) -> np.ndarray:
    """A run that was stopped ends in dynamics that lack lines in the header, or slices among the `stored` ones."""
    dynamics = lines["dynamic scan number"]
    counts = collections.Counter(dynamics[lines["index in REC file"] < stored].tolist())
    whole = [dynamic for dynamic, count in counts.items() if count == np.bincount(dynamics).max()]
    if not whole or max(whole) == dynamics.max():
        return lines
    notes.append(f"series {number} was stopped in its last dynamic, which is left out; {len(whole)} are whole")
    return lines[dynamics <= max(whole)]


def _by_echo(lines: np.ndarray) -> dict[tuple[int, int, float], np.ndarray]:
    """The lines of each type, echo number and echo time, by slice and then by volume. The time may change from one
    dynamic to the next."""
    groups = collections.defaultdict(list)
    keys = ("gradient orientation number", "diffusion b value number", "dynamic scan number", "slice number")
    for row in np.lexsort([lines[key].astype(int) for key in keys if key in (lines.dtype.names or ())]):
        line = lines[row]
        groups[int(line["image_type_mr"]), int(line["echo number"]), float(line["echo_time"])].append(row)
    return {key: lines[rows] for key, rows in groups.items()}


def _missing_slice(lines: np.ndarray, declared: int, number: str) -> str | None:
    """Closing a gap would move the maps."""
    for (_, echo, _), echo_lines in _by_echo(lines).items():
        counts = np.bincount(echo_lines["slice number"], minlength=declared + 1)[1:]
        if len(lacking := 1 + np.flatnonzero(counts < counts.max())):
            return (
                f"slice {lacking[0]} of {len(counts)} is missing from series {number}: echo {echo} lacks "
                f"{counted(len(lacking), 'slice')} in the PAR header; export the series again"
            )
    return None


def _values(slices: np.ndarray, lines: np.ndarray) -> np.ndarray:
    slope = lines["rescale slope"]
    shift = np.divide(lines["rescale intercept"], slope, out=np.zeros(len(lines)), where=slope != 0)
    values = ((slices[..., lines["index in REC file"]] + shift) / lines["scale slope"]).astype(np.float32)
    return values.reshape(*values.shape[:2], len(set(lines["slice number"])), -1)
