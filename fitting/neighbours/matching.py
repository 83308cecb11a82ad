"""Which curves agree within their noise, whatever their amplitudes."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..noise.level import Variances
from .window import Window

Rows = Float[np.ndarray, "voxels samples"]

# Decays differ in only a few ways, and a test along those alone is far sharper than one of all the samples.
COMPONENTS = 4
# The share of truly equal curves that are taken to differ.
FALSE_ALARMS = 0.01
# A faint curve agrees with anything, and has another noise floor, so amplitudes may differ only by this factor.
_MOST_BRIGHTER = 1.5
_SAMPLE, _VOXELS_AT_ONCE = 20_000, 2**16


class Shapes:
    """Real curves, each divided by its length, along their strongest principal components.

    `scales` multiply the samples, to give them equal noise.
    """

    def __init__(self, curves: Rows, scales: np.ndarray, usable: Bool[np.ndarray, " voxels"], components: int) -> None:
        self.scales = scales.astype(np.float32)
        self.lengths = np.ones(len(curves), np.float32)
        sample = curves[np.flatnonzero(usable)[:: 1 + usable.sum() // _SAMPLE]] * scales
        # Bright voxels count for more, since a faint one's shape is mostly noise.
        directions = np.linalg.eigh(sample.T @ sample)[1][:, ::-1]
        self.count = min(components, curves.shape[1] - 1)
        self.directions = directions[:, : 1 + self.count].astype(np.float32)
        self.features = np.zeros((1 + self.count, len(curves)), np.float32)
        for block in np.array_split(np.flatnonzero(usable), 1 + len(curves) // _VOXELS_AT_ONCE):
            rows = curves[block] * scales
            self.lengths[block] = np.linalg.norm(rows, axis=1)
            self.features[:, block] = (rows @ self.directions).T / self.lengths[block]

    def distances(self, voxels: np.ndarray, others: Int[np.ndarray, "voxels window"]) -> np.ndarray:
        """The squared distance between shapes, over the variance that a noise level of 1 would give each direction."""
        squares = sum((feature[others] - feature[voxels, None]) ** 2 for feature in self.features)
        return squares / (self.lengths[others] ** -2 + self.lengths[voxels, None] ** -2)

    def are_alike(self, voxels: np.ndarray, others: np.ndarray, sigma: np.ndarray) -> Bool[np.ndarray, "voxels window"]:
        """Each of the `voxels` is like itself."""
        agrees = self.distances(voxels, others) <= special.chdtri(self.count, FALSE_ALARMS) * sigma[:, None] ** 2
        ratios = self.lengths[others] / self.lengths[voxels, None]
        return agrees & (others >= 0) & (ratios < _MOST_BRIGHTER) & (ratios > 1 / _MOST_BRIGHTER)

    def smoothed(self, curves: Rows) -> Rows:
        """Without what lies along the weaker components."""
        return (curves * self.scales) @ self.directions @ self.directions.T / self.scales

    def variances(self, window: Window, usable: Bool[np.ndarray, " voxels"]) -> Variances:
        """Of the noise, from each voxel's difference from the next. It is too high wherever they truly differ."""
        values, voxels = np.full(len(usable), np.nan, np.float32), np.flatnonzero(usable)
        for block in np.array_split(voxels, 1 + len(voxels) // _VOXELS_AT_ONCE) if len(window.steps) > 1 else ():
            others = window.round(block)[:, 1:2]
            values[block] = np.where(others >= 0, self.distances(block, others) / self.count, np.nan)[:, 0]
        return Variances(values, self.count)
