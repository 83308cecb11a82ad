"""Comparing each voxel only with the dictionary's curves whose decay rate is close to its own.

Take a curve, less its mean, and project it onto the dictionary's first two principal components. Its angle in that
plane turns steadily with its decay rate, and hardly with its ringing or its noise. So the curves are put into
overlapping bins by that angle, and a voxel is scored against one bin. With a quarter of the tempered model's curves in
each bin, this saves 6 to 60% of a fit.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

# How many bins hold each curve, on average. With fewer, a voxel could lie near its bin's edge.
_OVERLAP = 4
# A signal with less of its variance in the plane than this is mostly noise, or of another shape. Its angle misleads.
_LEAST_IN_PLANE = 0.85
# So does that of one with more than this in its first sample: what is left to fit is the noise in its tail.
_MOST_IN_FIRST_SAMPLE = 2 / 3


class RateBins:
    """`members[bin, group]` are the indices of the `share` of that group's curves that are in that bin.

    The last few bins are not by angle. Between them they hold the whole dictionary.
    """

    def __init__(self, curves: Float[np.ndarray, "samples entries"], groups: int, share: float) -> None:
        centred = curves - curves.mean(0)
        directions = centred / (np.linalg.norm(centred, axis=0) + 1e-12)
        _, components = np.linalg.eigh(directions @ directions.T)
        self._plane = components[:, [-1, -2]].T
        # The angle jumps on the side that no curve points to.
        self._plane[0] *= np.sign(self._plane[0] @ directions.sum(1)) or 1

        along, across = self._plane @ directions
        angles = np.arctan2(across, along).reshape(groups, -1)
        size, self._by_angle = angles.shape[1], 0 if share == 1 else round(_OVERLAP / share)
        centres = np.quantile(angles, (np.arange(self._by_angle) + 0.5) / max(self._by_angle, 1))
        self._edges = (centres[:-1] + centres[1:]) / 2

        in_a_bin = math.ceil(share * size)
        nearest = np.sort(np.argpartition(abs(angles[None] - centres[:, None, None]), in_a_bin - 1)[..., :in_a_bin])
        parts = np.resize(np.arange(size), (math.ceil(size / in_a_bin), 1, in_a_bin))
        self.members = np.concatenate([nearest, parts.repeat(groups, axis=1)])

    def of(self, signals: Float[np.ndarray, "samples voxels"]) -> Bool[np.ndarray, "bins voxels"]:
        """Each voxel's bins. One that has no clear angle, or has a NaN, gets those that hold the whole dictionary."""
        wanted = np.ones((len(self.members), signals.shape[1]), bool)
        if self._by_angle:
            along, across = np.einsum("cs,sv->cv", self._plane, signals)
            variation, first = len(signals) * signals.var(0), (signals[0] - signals.mean(0)) ** 2
            is_clear = along**2 + across**2 > _LEAST_IN_PLANE * variation
            is_clear &= first < _MOST_IN_FIRST_SAMPLE * variation
            bins = np.searchsorted(self._edges, np.arctan2(across, along))
            wanted[: self._by_angle] = is_clear & (bins == np.arange(self._by_angle)[:, None])
            wanted[self._by_angle :] = ~is_clear
        return wanted
