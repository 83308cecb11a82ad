"""Information criteria and uncertainty, for many voxels at once. Voxels are the last axis."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..common.arrays import Lanes

# Residuals below this fraction of the peak are rounding, and must not choose between models.
_RESOLUTION = 1e-7
# A variance this many times what it would be with the other parameters known means that they are confounded.
_CONFOUNDED = 1e9


def information_criteria(mse: Lanes, peak: Lanes, samples: Lanes, free: int) -> tuple[Lanes, Lanes]:
    """AICc = n log(MSE) + 2k + 2k(k + 1)/(n − k − 1) (Hurvich and Tsai, 1989), and BIC = n log(MSE) + k log n.

    The noise variance counts among the k parameters, so AICc is infinite unless n > free + 2.
    """
    k = free + 1
    misfit = samples * np.log(np.maximum(mse, (_RESOLUTION * peak) ** 2))
    correction = np.where(samples > k + 1, 2 * k * (k + 1) / (samples - k - 1), np.inf)
    return misfit + 2 * k + correction, misfit + k * np.log(samples)


def range_information(variance: Lanes, width: Lanes) -> Lanes:
    """What it adds to JᵀJ to know that a parameter lies in a range: a uniform spread has the variance width²/12."""
    return np.nan_to_num(12 * variance / np.maximum(width, 1e-12) ** 2)


def unit_covariance(
    columns: Sequence[Float[np.ndarray, "samples voxels"]],
    fixed: Bool[np.ndarray, "parameters voxels"],
    least: float,
    known: Mapping[int, Lanes],
) -> tuple[Float[np.ndarray, "parameters parameters voxels"], Bool[np.ndarray, "parameters voxels"]]:
    """(JᵀJ)⁻¹ over the parameters that are not fixed, and which of those the data do not determine.

    A column shorter than `least` has no effect on the signal. Fixed and ineffective parameters get zeros.
    `known` is added to the information of the parameters at its keys.
    """
    size = len(columns)
    matrix = np.empty((size, size, columns[0].shape[1]))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        matrix[i, j] = matrix[j, i] = np.einsum("ev,ev->v", columns[i], columns[j])
    for i, information in known.items():
        matrix[i, i] += information
    diagonal = np.arange(size)
    lengths = np.sqrt(matrix[diagonal, diagonal])
    idle = fixed | ~(lengths > least)
    scale = np.where(idle, 0, 1 / np.where(idle, 1, lengths))
    scale = scale[:, None] * scale[None]
    matrix *= scale
    # The ridge keeps a confounded pair from spoiling the variances of the others.
    matrix[diagonal, diagonal] = 1 + 1e-12

    for k in range(size):  # Gauss–Jordan in place; LAPACK's overhead per matrix would dominate at this size
        pivot, column = 1 / matrix[k, k], matrix[:, k].copy()
        column[k], matrix[:, k], matrix[k, k] = 0, 0, 1
        matrix[k] *= pivot
        matrix -= column[:, None] * matrix[k][None]
    inflation = matrix[diagonal, diagonal]
    return matrix * scale, ~fixed & (idle | ~((inflation > 0) & (inflation < _CONFOUNDED)))
