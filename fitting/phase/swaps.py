"""Choosing between two solutions for water and fat in each voxel, so that the field is smooth."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ..data.data import gather, scatter

Pairs = Float[np.ndarray, "2 voxels"]

# In χ². No voxel's own evidence counts for more, since the spectrum of real fat is not quite the model's.
_MOST_EVIDENCE = 20.0
# What it costs to lie half a band from neighbours that all agree, and the margin under which a swap is not ruled out.
_SMOOTHNESS, _DECISIVE = 40.0, 6.0
# In voxels along the finest axis, from coarse to fine, so that a wrong patch cannot hold itself in place.
_WIDTHS = (8, 8, 4, 4, 2, 2, 2)


def settle(
    chi_squares: Pairs, cycles: Pairs, amplitudes: np.ndarray, mask: np.ndarray | None, sizes: np.ndarray | None
) -> tuple[Bool[np.ndarray, " voxels"], Bool[np.ndarray, " voxels"]]:
    """Where the second solution is the better, and where that is unsure.

    Each voxel's odds are updated from the mean field of its neighbours, as in mean-field annealing.

    Args:
        chi_squares: Those of the two solutions.
        cycles: Their frequencies, as shares of the band.
        amplitudes: How much each voxel counts as a neighbour.
        mask: The voxels' places in an image, if they have any.
        sizes: Those of that image's voxels.
    """
    margin = own = np.nan_to_num(chi_squares[0] - chi_squares[1]).clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)
    if mask is None or sizes is None:
        return margin > 0, abs(margin) < _DECISIVE
    phasors, amplitudes = np.nan_to_num(np.exp(2j * np.pi * cycles)).astype(np.complex64), np.nan_to_num(amplitudes)
    for width in _WIDTHS:
        second = (1 + np.tanh(margin / 4)) / 2
        fields = (amplitudes * ((1 - second) * phasors[0] + second * phasors[1])).astype(np.complex64)
        mean, weight = (
            gather(ndimage.gaussian_filter(scatter(one, mask), width * sizes.min() / sizes, truncate=2.5), mask)
            for one in (fields, amplitudes.astype(np.float32))
        )
        mean = mean / np.where(weight > 0, weight, 1)
        # Neighbours that disagree among themselves have little say.
        margin = own + _SMOOTHNESS / 2 * abs(mean) ** 2 * (mean.conj() * (phasors[1] - phasors[0])).real
    return margin > 0, (abs(margin) < _DECISIVE) | (own * np.sign(margin) < -_DECISIVE)
