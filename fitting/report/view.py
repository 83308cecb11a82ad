"""How a volume is cut into slices for the page, and which of its voxels are the main tissue."""

import numpy as np
from jaxtyping import Int
from nibabel import affines, orientations

from ..data.data import scatter

_ENDS = ("LR", "PA", "IS")
_PLANES = ("sagittal", "coronal", "axial")
# Of the bright voxels, by distance from their centre. In a head, the rest is mostly scalp and skull.
_INNER_SHARE = 0.7


class View:
    """Slices across the axis with the fewest voxels: superior (or anterior) up, and the subject's right on the right.
    An image that does not say where it lies is shown as stored, and its sides get no names.

    `voxels` has the number of the masked voxel at each (slice, row, column), or -1. `central` is the slice that halves
    the bright voxels, and `main_tissue` are those in the middle of it.
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray, is_placed: bool, signals: np.ndarray) -> None:
        turn = orientations.io_orientation(affine)
        if np.isnan(turn).any() or not is_placed:
            turn = orientations.io_orientation(np.eye(4))
        numbers = scatter(np.arange(1, np.count_nonzero(mask) + 1, dtype=np.int32), mask)
        numbers, stored = orientations.apply_orientation(numbers, turn), np.argsort(turn[:, 0])
        across = 2 - int(np.argmin(numbers.shape[::-1]))
        wide, tall = (axis for axis in range(3) if axis != across)
        stack = numbers.transpose(across, tall, wide)[:, ::-1]
        rows, columns = (np.flatnonzero(stack.any(axes)) for axes in ((0, 2), (0, 1)))
        self.voxels = stack[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] - 1

        sizes = affines.voxel_sizes(affine)[stored]
        self.aspect = float((self.voxels.shape[2] * sizes[wide]) / (self.voxels.shape[1] * sizes[tall] or 1)) or 1.0
        self.left, self.right, self.up = (*_ENDS[wide], _ENDS[tall][1]) if is_placed else ("", "", "")
        self._plane, self._axis = _PLANES[across] if is_placed else None, stored[across]
        self._shape, self._places = mask.shape, np.flatnonzero(mask.T)

        brightness = np.nan_to_num(abs(signals[:, [0, 1, -1]]).max(1), posinf=0)
        # The last entry is for the -1 outside the mask.
        is_bright = np.append(brightness >= min(0.25 * np.quantile(brightness, 0.95), brightness.max()), False)
        counts = np.cumsum([np.count_nonzero(is_bright[plane]) for plane in self.voxels])
        self.central = int(np.searchsorted(counts, counts[-1] / 2))
        self.main_tissue = _inner(self.voxels[self.central], is_bright)

    def positions(self, voxels: np.ndarray | int) -> tuple[np.ndarray, ...]:
        """Their indices in the file."""
        return np.unravel_index(self._places[voxels], self._shape, order="F")

    def caption(self, index: int) -> str:
        """Such as "axial, k = 12", for a slice that is not empty."""
        position = self.positions(self.voxels[index].max())[self._axis]
        text = f"{'ijk'[self._axis]} = {position}"
        return f"{self._plane}, {text}" if self._plane else text


def _inner(plane: Int[np.ndarray, "rows columns"], is_bright: np.ndarray) -> np.ndarray:
    places = np.argwhere(is_bright[plane])
    distances = np.linalg.norm((places - places.mean(0)) / places.std(0).clip(0.5), axis=1)
    inner = places[distances <= np.quantile(distances, _INNER_SHARE)] if len(places) > 100 else places
    return plane[tuple(inner.T)]
