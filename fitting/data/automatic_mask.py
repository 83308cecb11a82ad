"""The mask that is made when the user gives none."""

import numpy as np

from ..common.messages import InputError

# As a share of the bright tissue.
_DIMMEST_TISSUE = 0.002
_FEWEST_IN_A_BAND = 8


def automatic_mask(first: np.ndarray, second: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The voxels that stand clear of the background in either of the first two echoes, since the first of a spin-echo
    train may be low."""
    early = np.fmax(first, second)
    threshold, bright = _threshold(early)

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


def mask_of_peaks(peaks: np.ndarray) -> np.ndarray:
    """For signals that need not decay: the voxels whose largest absolute value stands clear of the background."""
    return peaks > _threshold(peaks)[0]


def _threshold(volume: np.ndarray) -> tuple[float, float]:
    """Four times the background, within limits, and the level of bright tissue."""
    values = volume[np.isfinite(volume) & (volume > 0)]
    if not len(values):
        raise InputError("the scan has no positive values, so there is nothing to fit")
    bright = np.quantile(values, 0.99)
    is_dim = volume < 0.2 * bright
    return np.clip(4 * np.median(volume[is_dim]) if is_dim.any() else 0, 0.02 * bright, 0.2 * bright), bright


def _is_tissue(first: np.ndarray, second: np.ndarray, last: np.ndarray) -> bool:
    """Unlike noise, tissue is brighter in one echo where it is in the next, or at least it decays steadily."""
    if first.std() > 0 and second.std() > 0 and np.corrcoef(first, second)[0, 1] > 0.7:
        return True
    low, middle, high = np.percentile(second / first, [16, 50, 84])
    # The voxels were chosen by their first echo, which makes even noise seem to fall from there.
    earlier = first if np.array_equal(second, last) else second
    return bool(high - low < 0.3 * middle and np.median(last) < 0.9 * np.median(earlier))
