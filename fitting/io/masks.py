"""Masks and label images, and the test that two images lie in the same place."""

import itertools
from pathlib import Path

import numpy as np
from nibabel import orientations

from ..common.errors import InputError
from .nifti import Image

# In voxels. Headers store their affine in float32, and converters round it.
_TOLERANCE = 0.05
# As a share of the bright tissue.
_DIMMEST_TISSUE = 0.002
_FEWEST_IN_A_BAND = 8


def displacement(reference: Image, affine: np.ndarray) -> float:
    """How far, in voxels, `affine` puts a corner of the grid from where `reference` has it."""
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, n - 1) for n in reference.shape))]).T
    return float(abs(np.linalg.pinv(reference.affine) @ (affine - reference.affine) @ corners).max())


def require_same_grid(reference: Image, other: Image) -> None:
    if other.shape != reference.shape:
        raise InputError(f"{other.path} has shape {other.shape}, but {reference.path} has {reference.shape}")
    _require_close(reference, other.path, other.affine)


def _require_close(reference: Image, path: Path, affine: np.ndarray) -> None:
    if (distance := displacement(reference, affine)) > _TOLERANCE:
        raise InputError(
            f"{path} is not in the same place as {reference.path}: their affines differ by up to {distance:.3g} "
            "voxels; resample it onto that grid"
        )


def read_on_grid(path: Path, reference: Image, notes: list[str]) -> np.ndarray:
    """One volume, with its axes turned to match those of `reference`. NaN becomes 0."""
    image = Image(path)
    if image.volumes != 1:
        raise InputError(f"{path} holds {image.volumes} volumes; a mask or label image must hold one")
    (values,) = image.read([0], dtype=np.float64)
    affine = image.affine
    if not (image.is_placed and reference.is_placed):
        notes.append(f"{path.name} or the scan does not say where its voxels are, so they were taken to share a grid")
        affine = reference.affine
        if values.squeeze().shape == tuple(n for n in reference.shape if n > 1):
            values = values.reshape(reference.shape)
    turn = orientations.io_orientation(np.linalg.pinv(reference.affine) @ affine)
    if not np.isnan(turn).any() and (turn != [[0, 1], [1, 1], [2, 1]]).any():
        affine = affine @ orientations.inv_ornt_aff(turn, values.shape)
        values = orientations.apply_orientation(values, turn)
        notes.append(f"{path.name} was reoriented to the scan's axes")
    if values.shape != reference.shape:
        raise InputError(f"{path} has shape {image.shape}, but the scan's volumes have shape {reference.shape}")
    _require_close(reference, path, affine)
    return np.nan_to_num(values)


def read_mask(path: Path, reference: Image, notes: list[str]) -> np.ndarray:
    mask = read_on_grid(path, reference, notes) > 0
    if not mask.any():
        raise InputError(f"the mask {path} is empty: no voxel is above 0")
    return mask


def read_labels(path: Path, reference: Image, notes: list[str]) -> np.ndarray:
    values = read_on_grid(path, reference, notes)
    if (abs(values - values.round()) > 1e-3).any():
        raise InputError(f"the labels in {path} must be whole numbers; resample them by nearest neighbour")
    return values.round().astype(np.int64)


def automatic_mask(first: np.ndarray, second: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The voxels that stand clear of the background in either of the first two echoes, since the first of a spin-echo
    train may be low."""
    early = np.fmax(first, second)
    values = early[np.isfinite(early) & (early > 0)]
    if not len(values):
        raise InputError("the scan has no positive values, so there is nothing to fit")
    bright = np.quantile(values, 0.99)
    is_dim = early < 0.2 * bright
    threshold = np.clip(4 * np.median(early[is_dim]) if is_dim.any() else 0, 0.02 * bright, 0.2 * bright)

    # What was taken for background may be tissue, as on the far side of a surface coil. It is tried in octaves.
    finite, top, follows_tissue = np.isfinite(first + second + last), threshold, False
    while top > _DIMMEST_TISSUE * bright:
        band, top = finite & (first <= top) & (first > top / 2), top / 2
        too_few_to_tell = np.count_nonzero(band) < _FEWEST_IN_A_BAND
        if not too_few_to_tell and not _is_tissue(first[band], second[band], last[band]):
            break
        if follows_tissue or not too_few_to_tell:
            threshold = top
        follows_tissue = not too_few_to_tell
    return early > threshold


def _is_tissue(first: np.ndarray, second: np.ndarray, last: np.ndarray) -> bool:
    """Unlike noise, tissue is brighter in one echo where it is in the next, or at least it decays steadily."""
    if first.std() > 0 and second.std() > 0 and np.corrcoef(first, second)[0, 1] > 0.7:
        return True
    low, middle, high = np.percentile(second / first, [16, 50, 84])
    # The voxels were chosen by their first echo, which makes even noise seem to fall from there.
    earlier = first if np.array_equal(second, last) else second
    return bool(high - low < 0.3 * middle and np.median(last) < 0.9 * np.median(earlier))
