"""One volume, such as a mask or labels, from NIfTI, FreeSurfer's MGH, NRRD, MATLAB or NumPy."""

import math
import re
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ...common.messages import InputError
from .. import nifti
from ..nifti import Volume
from ..readers import matlab, numpy_arrays
from ..readers.base import reading, require_small_enough
from ..readers.variables import ask

_MGH, _NRRD = (".mgz", ".mgh"), (".nrrd", ".nhdr")
_TEMPLATE_CODES = (3, 4, 5)


def stem(path: Path) -> str:
    """The name without its suffix."""
    return nifti.stem(path) or path.stem


def read_volume(path: Path, shape: tuple[int, ...], names: str) -> Volume:
    """Of a file's several variables, one of the scan's `shape` is taken, whose name matches `names` if any does."""
    suffix = path.suffix.lower()
    if suffix in _MGH:
        return _from_mgh(path)
    if suffix in _NRRD:
        return _from_nrrd(path)
    if suffix in (".mat", ".npy", ".npz"):
        return _from_variables(path, shape, names)
    if nifti.stem(path) is None:
        raise InputError(
            f"{path} is not NIfTI, .mgz, .nrrd, .mat, .npy or .npz, as a mask, labels or a known map must be"
        )
    image = nifti.Image(path)
    _require_one_volume(path, (*image.shape, image.volumes))
    (values,) = image.read([0], dtype=np.float64)
    is_in_template = "sform_code" in image.header and image.header["sform_code"] in _TEMPLATE_CODES
    return Volume(values, image.affine if image.is_placed else None, bool(is_in_template))


def segment_names(path: Path) -> dict[int, str]:
    """The names that 3D Slicer keeps in a segmentation's header."""
    if path.suffix.lower() not in _NRRD:
        return {}
    import nrrd

    with reading(path, "NRRD"):
        header = nrrd.read_header(str(path))
        segments = [key.removesuffix("LabelValue") for key in header if re.fullmatch(r"Segment\d+_LabelValue", key)]
        return {
            int(header[f"{segment}LabelValue"]): header[f"{segment}Name"]
            for segment in segments
            if f"{segment}Name" in header
        }


def _require_one_volume(path: Path, shape: tuple[int, ...]) -> None:
    if (volumes := math.prod(shape[3:])) != 1:
        raise InputError(f"{path} holds {volumes} volumes; a mask, label image or known map must hold one")
    require_small_enough(str(path), 4 * math.prod(shape))


def _in_three_dimensions(values: np.ndarray) -> np.ndarray:
    return (abs(values) if np.iscomplexobj(values) else values).astype(np.float64).reshape((*values.shape, 1, 1)[:3])


def _from_mgh(path: Path) -> Volume:
    with reading(path, "MGH"):
        image: Any = nibabel.MGHImage.from_filename(path)
        _require_one_volume(path, tuple(map(int, image.shape)))
        return Volume(_in_three_dimensions(np.asarray(image.dataobj)), image.affine)


def _from_nrrd(path: Path) -> Volume:
    import nrrd

    with reading(path, "NRRD"):
        header = nrrd.read_header(str(path))
        sizes = [int(size) for size in header["sizes"]]
        directions = np.asarray(header.get("space directions", np.eye(len(sizes), 3)), float)
        # An axis without a direction counts layers, as of overlapping segments.
        in_space = np.isfinite(directions).all(axis=1) & directions.any(axis=1)
        order = np.argsort(~in_space, kind="stable")
        _require_one_volume(path, tuple(sizes[axis] for axis in order))
        values = _in_three_dimensions(nrrd.read(str(path))[0].transpose(order))

    space = str(header.get("space", "")).upper()
    letters = space if len(space) == 3 else "".join(word[:1] for word in space.split("-"))
    if letters not in ("RAS", "LAS", "LPS") or "space directions" not in header or in_space.sum() != 3:
        return Volume(values, None)
    affine = nibabel.affines.from_matvec(directions[in_space].T, header.get("space origin", np.zeros(3)))
    to_ras = np.diag([*(1 if theirs == ours else -1 for theirs, ours in zip(letters, "RAS", strict=True)), 1])
    return Volume(values, to_ras @ affine)


def _from_variables(path: Path, shape: tuple[int, ...], names: str) -> Volume:
    def long(sizes: tuple[int, ...]) -> list[int]:
        return [size for size in sizes if size != 1]

    with (matlab if path.suffix.lower() == ".mat" else numpy_arrays).variables_in(path) as variables:
        fitting = [array for array in variables if long(array.shape) == long(shape)]
        named = [array for array in fitting if re.search(names, array.short_name, re.IGNORECASE)]
        chosen = named or [array for array in fitting if array.is_logical] or fitting
        if len(chosen) != 1:
            problem = f"has {len(chosen) or 'no'} arrays of the scan's shape, {'×'.join(map(str, shape))}"
            raise ask(path, variables, problem, "save one such array by itself")
        variable = chosen[0].name if len(fitting) > 1 else None
        return Volume(_in_three_dimensions(chosen[0].read(path).reshape(shape)), None, variable=variable)
