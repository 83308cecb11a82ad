"""Whether two images lie on one grid, and bringing one onto the other's."""

import itertools
from typing import NamedTuple

import numpy as np
from nibabel import orientations

from ..common.messages import InputError
from .nifti import Image

# In voxels. Headers store their affine in float32, and converters round it.
TOLERANCE = 0.05


class Volume(NamedTuple):
    """Values in three dimensions, and their affine if the file states one. `variable` is the one that was chosen, if
    the file has several."""

    values: np.ndarray
    affine: np.ndarray | None
    is_in_template: bool = False
    variable: str | None = None


def displacement(reference: Image, affine: np.ndarray) -> float:
    """How far, in voxels, `affine` puts a corner of the grid from where `reference` has it."""
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, n - 1) for n in reference.shape))]).T
    return float(abs(np.linalg.pinv(reference.affine) @ (affine - reference.affine) @ corners).max())


def require_same_grid(reference: Image, other: Image) -> None:
    if other.shape != reference.shape:
        raise InputError(f"{other.path} has shape {other.shape}, but {reference.path} has {reference.shape}")
    if (distance := displacement(reference, other.affine)) > TOLERANCE:
        raise InputError(
            f"{other.path} is not in the same place as {reference.path}: their affines differ by up to "
            f"{distance:.3g} voxels"
        )


def reoriented(values: np.ndarray, affine: np.ndarray, reference: Image) -> tuple[np.ndarray, np.ndarray]:
    """The same image and its affine, with the axes in the order and the directions of those of `reference`."""
    turn = orientations.io_orientation(np.linalg.pinv(reference.affine) @ affine)
    if np.isnan(turn).any():
        return values, affine
    return orientations.apply_orientation(values, turn), affine @ orientations.inv_ornt_aff(turn, values.shape)


def resampled(values: np.ndarray, affine: np.ndarray, reference: Image) -> np.ndarray:
    """On the grid of `reference`, by nearest neighbour, and 0 outside the image."""
    from scipy import ndimage  # slow to import

    to_source = np.linalg.pinv(affine)[:3] @ reference.affine
    return ndimage.affine_transform(values, to_source, output_shape=reference.shape, order=0, mode="grid-constant")
