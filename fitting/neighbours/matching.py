"""Which curves agree within their noise, whatever their amplitudes."""

from typing import NamedTuple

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


class Likeness(NamedTuple):
    """`spread` is the variance of the like shapes beyond that of their noise, as a multiple of the noise's."""

    is_alike: Bool[np.ndarray, "voxels window"]
    spread: Float[np.ndarray, " voxels"]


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

    def differences(self, voxels: np.ndarray, others: Int[np.ndarray, "voxels window"]) -> list[np.ndarray]:
        """Along each component, over the deviation that a noise level of 1 would give them."""
        deviation = np.sqrt(self.lengths[others] ** -2 + self.lengths[voxels, None] ** -2)
        return [(feature[others] - feature[voxels, None]) / deviation for feature in self.features]

    def compared(self, voxels: np.ndarray, others: np.ndarray, sigma: np.ndarray) -> Likeness:
        """Each of the `voxels` is like itself."""
        differences, ratios = self.differences(voxels, others), self.lengths[others] / self.lengths[voxels, None]
        squares = sum(one**2 for one in differences)
        is_alike = squares <= special.chdtri(self.count, FALSE_ALARMS) * sigma[:, None] ** 2
        is_alike &= (others >= 0) & (ratios < _MOST_BRIGHTER) & (ratios > 1 / _MOST_BRIGHTER)
        count, counted = is_alike.sum(1), is_alike.astype(np.float32)
        about_the_mean = (counted * squares).sum(1) - sum((counted * one).sum(1) ** 2 for one in differences) / count
        # A difference was divided by the deviation of two voxels, and the spread is of one.
        return Likeness(is_alike, (2 * about_the_mean / (count - 1).clip(1) / sigma**2 - self.count).clip(0))

    def smoothed(self, curves: Rows) -> Rows:
        """Without what lies along the weaker components."""
        return (curves * self.scales) @ self.directions @ self.directions.T / self.scales

    def variances(self, window: Window, usable: Bool[np.ndarray, " voxels"]) -> Variances:
        """Of the noise, from each voxel's difference from the next. It is too high wherever they truly differ."""
        values, voxels = np.full(len(usable), np.nan, np.float32), np.flatnonzero(usable)
        for block in np.array_split(voxels, 1 + len(voxels) // _VOXELS_AT_ONCE) if len(window.steps) > 1 else ():
            others = window.round(block)[:, 1:2]
            squares = sum(one**2 for one in self.differences(block, others))
            values[block] = np.where(others >= 0, squares / self.count, np.nan)[:, 0]
        return Variances(values, self.count)
