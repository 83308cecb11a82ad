"""Philips PAR/REC, through nibabel."""

import collections
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from ...common.errors import InputError
from ..text import MAX_BYTES
from .base import Converted, Wanted, reading, require_small_enough, save

# By `image_type_mr`: the word in a sidecar, and the end of the file's name. The other types are computed maps.
_TYPES = {0: ("M", ""), 1: ("REAL", "_real"), 2: ("IMAGINARY", "_imaginary"), 3: ("PHASE", "_ph")}
_SEQUENCES = {1: "SE", 2: "GR"}
_CALCULATED = 5


def recognises(path: Path, start: bytes) -> bool:
    """Either of the two files stands for both."""
    return path.suffix.lower() in (".par", ".rec")


def convert(files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
    """A file for each echo and image type, with any dynamics on axis 4. The values are Philips' floating-point ones,
    which can be compared between echoes."""
    pairs = dict.fromkeys((_partner(path, ".par"), _partner(path, ".rec")) for path in files)
    numbers: list[str] = []
    for header_path, data_path in pairs:
        with reading(header_path, "PAR/REC"), warnings.catch_warnings(action="ignore"):
            header = _header(header_path, data_path)
            number = str(header.general_info["acq_nr"])
            numbers.append(number)
            number += f"-{numbers.count(number)}" if numbers.count(number) > 1 else ""
            if wanted.series is None or wanted.series.lstrip("0") == number or len(pairs) == 1:
                _write_series(header, data_path, number, out)
    if not any(out.iterdir()):
        raise InputError(f"there is no series {wanted.series}; choose from {', '.join(numbers)}")
    return Converted("PAR/REC", is_private=True)


def _partner(path: Path, suffix: str) -> Path:
    for other in sorted(path.parent.iterdir()):
        if other.stem == path.stem and other.suffix.lower() == suffix:
            return other
    raise InputError(f"{path} needs a {suffix.upper()} file of the same name beside it")


def _header(path: Path, data_path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit for text files, {MAX_BYTES // 2**20} MiB")
    with path.open(encoding="latin-1") as file:
        # A computed map counts as an echo in some headers and not in others, which nibabel takes for truncation.
        header: Any = parrec.PARRECHeader.from_fileobj(file, permit_truncated=True)
    declared = math.prod(map(int, header.get_rec_shape())) * header.get_data_dtype().itemsize
    require_small_enough(str(path), declared)
    if data_path.stat().st_size < declared:
        raise InputError(
            f"{data_path} is truncated: it holds less than the {declared:,} bytes that {path.name} declares"
        )
    return header


def _write_series(header: Any, data_path: Path, number: str, out: Path) -> None:
    images = header.image_defs
    stored = np.memmap(data_path, header.get_data_dtype(), "r", shape=header.get_rec_shape(), order="F")
    slices = np.unique(images["slice number"])
    groups = collections.defaultdict(list)
    for row in np.lexsort([images["dynamic scan number"], images["slice number"]]):
        image = images[row]
        if image["image_type_mr"] in _TYPES and image["scanning sequence"] != _CALCULATED:
            groups[int(image["image_type_mr"]), int(image["echo number"])].append(row)

    for (kind, echo), rows in groups.items():
        own = images[rows]
        counts = [np.count_nonzero(own["slice number"] == position) for position in slices]
        if len(set(counts)) > 1:
            raise InputError(f"the PAR header of series {number} is incomplete: echo {echo} lacks some slices")
        slope, scale = own["rescale slope"], own["scale slope"]
        shift = np.divide(own["rescale intercept"], slope, out=np.zeros(len(own)), where=slope != 0)
        values = ((stored[..., own["index in REC file"]] + shift) / scale).astype(np.float32)
        word, ending = _TYPES[kind]
        sidecar = {"SeriesNumber": number, "EchoNumber": echo, "EchoTime": float(own["echo_time"][0]) / 1000}
        sidecar |= {"ImageType": [word], "ScanningSequence": _SEQUENCES.get(own["scanning sequence"][0])}
        volumes = values.reshape(*values.shape[:2], len(slices), -1)
        save(out / f"series{number}_e{echo}{ending}.nii", volumes, header.get_affine(), sidecar)
