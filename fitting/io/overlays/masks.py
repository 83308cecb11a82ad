"""A user's mask, labels and known maps, on the scan's grid, and the table that names the labels."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...common.messages import InputError
from ...data.data import MHZ_PER_TESLA
from .. import nifti
from ..nifti import Image
from ..tables.parser import read_records
from ..tables.text import read_json
from .volumes import read_volume, stem

# Interpolation can take a probability a little outside 0 to 1.
_OVERSHOOT = 0.25
_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 1e6 * MHZ_PER_TESLA}

# BIDS's headings, and those of FastSurfer, FreeSurfer and common atlases, in order of preference.
_HEADINGS = {
    "index": ("index", "id", "labelid", "segid", "labelvalue", "value", "number", "no", "idx", "label"),
    "name": ("name", "labelname", "structname", "structure", "region", "regionname", "roi", "label"),
}


def read_mask(path: Path, reference: Image, notes: list[str], resample: bool = False) -> np.ndarray:
    """A mask on another grid is often another scan's, so it is resampled only on request."""
    cure = None if resample else "if the two are aligned in the scanner's space, add --resample-mask"
    values = np.nan_to_num(read_on_grid(path, reference, notes, "mask|roi", cure))
    levels = np.unique(values[values > 0])
    if len(levels) > 1 and (certain := _certainty(values, levels)):
        notes.append(
            f"the mask, {path.name}, is not binary, so it is taken for probabilities, and cut at {certain / 2:g}"
        )
        mask, least = values >= certain / 2, f"reaches {certain / 2:g}"
    else:
        if len(levels) > 1:
            notes.append(f"the mask, {path.name}, is not binary; every voxel above 0 is in the mask")
        mask, least = values > 0, "is above 0"
    if not mask.any():
        raise InputError(f"the mask {path} is empty: no voxel {least}")
    return mask


def _certainty(values: np.ndarray, levels: np.ndarray) -> float | None:
    """The value that stands for a probability of 1, if these are probabilities: 1, 100 or 255."""
    if levels[-1] <= 1 + _OVERSHOOT:
        return 1.0
    top = next((top for top in (100.0, 255.0) if 0.9 * top <= levels[-1] <= top), None)
    # Probabilities fade out at their edge. Labels and masked images do not.
    inside = values > 0
    edge = inside & np.any([~np.roll(inside, step, axis) for axis in range(3) for step in (1, -1)], axis=0)
    fades = edge.any() and np.median(values[edge]) < 0.03 * levels[-1]
    # FreeSurfer's labels also reach 255, with low ones at the edge, but they have no values of middling size.
    has_middle = top and np.histogram(levels, 4, (0, top))[0].all()
    return top if len(levels) > 10 and fades and has_middle else None


def read_labels(path: Path, reference: Image, notes: list[str]) -> np.ndarray:
    values = np.nan_to_num(read_on_grid(path, reference, notes, "label|seg|roi|atlas|region"))
    if (abs(values - values.round()) > 1e-3).any():
        raise InputError(
            f"the labels in {path} must be whole numbers; if they were interpolated, give the original image"
        )
    return values.round().astype(np.int64)


def read_known(name: str, path: Path, reference: Image, notes: list[str], is_smooth: bool = False) -> np.ndarray:
    """How to interpolate a map is a choice for the user, so it is resampled only if it is known to be smooth."""
    try:
        cure = None if is_smooth else "it is on another grid, so resample it first"
        return read_on_grid(path, reference, notes, re.escape(name), cure, is_smooth)
    except InputError as error:
        raise InputError(f"the known map {name} must be on the scan's grid: {error}") from None


def read_field_map(path: Path, reference: Image, notes: list[str]) -> np.ndarray:
    """In Hz, unless a sidecar gives another of BIDS's units."""
    sidecar = path.with_name(f"{stem(path)}.json")
    unit = str(read_json(sidecar).get("Units", "Hz")) if sidecar.is_file() else "Hz"
    if unit.lower() not in _HERTZ:
        raise InputError(f"the field map must be in Hz, rad/s or T, but {sidecar} gives its unit as {unit}")
    try:
        values = read_on_grid(path, reference, notes, "field|b0|freq", "it is on another grid, so resample it first")
    except InputError as error:
        raise InputError(f"the field map must be on the scan's grid: {error}") from None
    if not np.isfinite(values).any():
        raise InputError(f"the field map {path} has no finite value")
    return values * _HERTZ[unit.lower()]


def read_on_grid(
    path: Path, reference: Image, notes: list[str], names: str = "", cure: str | None = None, is_smooth: bool = False
) -> np.ndarray:
    """One volume on the grid of `reference`. `names` picks among the variables of a file of arrays. A volume on another
    grid is resampled, unless there is a `cure` to suggest instead. In one that `is_smooth`, 0 is no value."""
    volume = read_volume(path, reference.shape, names)
    if volume.variable:
        notes.append(f"the variable {volume.variable} of {path.name} is used")
    stored = volume.values
    other_shape = f"{path} has shape {stored.shape}, but the scan's volumes have shape {reference.shape}"
    if volume.affine is None or not reference.is_placed:
        if stored.squeeze().shape != tuple(size for size in reference.shape if size > 1):
            raise InputError(f"{other_shape}, and one of the two does not say where its voxels are")
        notes.append(f"{path.name} or the scan does not say where its voxels are, so they were taken to share a grid")
        return stored.reshape(reference.shape)

    values, affine = nifti.reoriented(stored, volume.affine, reference)
    distance = nifti.displacement(reference, affine)
    if values.shape == reference.shape and distance <= nifti.TOLERANCE:
        if not np.allclose(affine, volume.affine):
            notes.append(f"{path.name} was reoriented to the scan's axes")
        return values

    problem = f"{path} is not in the same place as the scan: their affines differ by up to {distance:.3g} voxels"
    problem = problem if values.shape == reference.shape else other_shape
    if volume.is_in_template and reference.header.get("sform_code") in (0, 1):
        raise InputError(f"{problem}; it is in a template's space, and must be registered to the scan")
    if stored.shape == reference.shape and np.array_equal(abs(volume.affine), np.eye(4)):
        raise InputError(f"{problem}; its affine is the identity, so save it again with the scan's affine")
    source = np.nan_to_num(values)
    if not (values := nifti.resampled(source, affine, reference)).any():
        raise InputError(f"{problem}, and nothing in it overlaps the scan; is it another scan's?")
    if cure:
        raise InputError(f"{problem}; {cure}")
    if is_smooth:  # voxels without a value must not drag their neighbours down
        total, weight = (nifti.resampled(one.astype(float), affine, reference, 1) for one in (source, source != 0))
        values = np.divide(total, weight, out=np.zeros(total.shape), where=values != 0)
    notes.append(
        f"{path.name} is on another grid, and was resampled {'linearly' if is_smooth else 'by nearest neighbour'} "
        "through the affines; this is right only if the two are aligned"
    )
    return values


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
