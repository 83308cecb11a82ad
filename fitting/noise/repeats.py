"""The noise level, from volumes that repeat one measurement, as those at b = 0 do."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Under this SNR, magnitudes vary by less than the noise in them.
_LEAST_SNR = 5.0
_MOST_NEGATIVE = 0.005


class Repeats(NamedTuple):
    """Each voxel's mean over the repeats, and its noise variance, which has so many `degrees_of_freedom`."""

    means: Float[np.ndarray, " voxels"]
    variances: Float[np.ndarray, " voxels"]
    degrees_of_freedom: int

    def sigma(self) -> float | None:
        """One noise level for the scan, from the median over its tissue. None if the repeats are mere copies."""
        from .level import Variances  # SciPy is slow to import

        variance = Variances(self.variances, self.degrees_of_freedom).typical()
        if (is_tissue := self.means**2 > _LEAST_SNR**2 * variance).any():
            variance = Variances(self.variances[is_tissue], self.degrees_of_freedom).typical()
        return float(np.sqrt(variance)) if 0 < variance < np.inf else None


class RepeatedVolumes:
    """Takes the volumes one at a time. Only differences within successive pairs count, so a slow drift does not."""

    def __init__(self) -> None:
        self._waiting: np.ndarray | None = None
        self._squares, self._pairs = np.zeros(1, np.float32), 0

    def add(self, values: Float[np.ndarray, " voxels"]) -> None:
        if self._waiting is None:
            self._waiting = values.astype(np.float32)
            return
        with np.errstate(invalid="ignore", over="ignore"):
            self._squares = self._squares + (values - self._waiting) ** 2
        self._waiting, self._pairs = None, self._pairs + 1

    def repeats(self, means: Float[np.ndarray, " voxels"]) -> Repeats | None:
        """None without a pair, or if most voxels show no noise."""
        if not self._pairs or not len(means) or np.mean(self._squares > 0) < 0.5:
            return None
        return Repeats(means, self._squares / (2 * self._pairs), self._pairs)


def has_a_floor(negative_share: Float[np.ndarray, " voxels"] | None) -> bool:
    """Whether a diffusion scan's volumes are magnitudes, from how much of its last shell is below 0. Interpolation
    makes a few values negative, but images that were made real-valued to remove the floor have many."""
    return negative_share is not None and len(negative_share) > 0 and bool(negative_share.mean() < _MOST_NEGATIVE)
