"""What an image's values show: whether they are magnitudes, and where the tissue is."""

import math
from collections.abc import Sequence

import numpy as np

from ..common.messages import InputError
from .data import Data, volumes_of

_MOST_VALUES = 50_000
# What a whole turn is stored as, where phase is not signed.
_TURNS = (2 * math.pi, 360, 255, 4095, 6283, 65535)

# As a share of the bright tissue.
_DIMMEST_TISSUE = 0.002
_FEWEST_IN_A_BAND = 8


def require_magnitudes(data: Data) -> None:
    """Refuse an image that is phase, or one part of complex data, though nothing marks it as such."""
    count = data.signals.shape[-1]
    volumes = map(sample, volumes_of(data.signals, sorted({0, count // 2, count - 1})))
    first = next(volumes)
    # This first look spares most scans from being read again.
    may_be_phase = has_negatives([first]) or first.max() <= 1.001 * math.pi or _fills_a_turn(first)
    if may_be_phase and data.source and is_phase([first, *volumes]):
        raise InputError(
            f"{data.source.names[0]} looks like phase, or one part of complex data, and not like a magnitude: its "
            "values swing about 0 or wrap round; give the magnitude images"
        )


def require_only_echoes(data: Data) -> None:
    """Refuse an image that swings about 0 between magnitudes, such as a field map that was given an echo time. The
    signals have a row for each voxel."""
    values = [sample(echo) for echo in data.signals[:: 1 + len(data.signals) // 5000].T]
    for position, name in enumerate(data.source.names if data.source else ()):
        others = values[:position] + values[position + 1 :]
        # Signed noise can make the last of a few echoes swing, though the others are still above it.
        may_be_noise = position == len(others) and values[position].std() < 0.1 * others[0].mean() and len(others) < 3
        if _swings(values[position]) and not may_be_noise and all(np.mean(other < 0) < 1e-3 for other in others):
            raise InputError(
                f"the echo at {1e3 * data.protocol['te'][position]:g} ms, in {name}, swings about 0 while the others "
                "are magnitudes; if it is a field map or phase, leave it out of the files or with --echoes"
            )


def some_of(volume: np.ndarray) -> np.ndarray:
    # An odd stride does not follow the rows of an image whose size is even.
    return volume.ravel(order="K")[:: 1 + 2 * (volume.size // (2 * _MOST_VALUES))]


def sample(volume: np.ndarray) -> np.ndarray:
    """Some of a volume's nonzero values."""
    values = some_of(volume)
    values = values[np.isfinite(values) & (values != 0)]
    return values if len(values) else np.zeros(1)


def is_phase(volumes: Sequence[np.ndarray]) -> bool:
    """Whether these samples of a train wrap round or swing about 0, as no magnitude does.

    Signed noise swings too, once a decay is over, so it is the strongest volume that must.
    """
    strongest = max(volumes, key=lambda values: np.quantile(abs(values), 0.995))
    return _swings(strongest) or all(map(_fills_a_turn, volumes))


def has_negatives(volumes: Sequence[np.ndarray]) -> bool:
    """More than the odd value, which interpolation can leave in a magnitude."""
    return any(np.mean(values < 0) > 0.02 for values in volumes)


def decays(volumes: Sequence[np.ndarray]) -> bool:
    """Whether these samples could be of magnitudes that fall with time."""
    return not has_negatives(volumes) and not is_phase(volumes) and volumes[-1].mean() < 0.98 * volumes[0].mean()


def _swings(values: np.ndarray) -> bool:
    """Whether the values reach about as far below 0 as above it."""
    low, high = np.quantile(values, [0.005, 0.995])
    return bool(np.mean(values < 0) > 0.1 and -low > 0.3 * high)


def _fills_a_turn(values: np.ndarray) -> bool:
    top = float(values.max())
    if values.min() < 0 or not any(0.97 * turn <= top <= 1.001 * turn for turn in _TURNS):
        return False
    eighths = np.histogram(values, bins=8, range=(0, top))[0] / len(values)
    # Phase wraps round, so its two ends are about as common.
    return bool(eighths.min() > 0.02 and 0.5 < eighths[0] / eighths[-1] < 2)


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
    # Dark tissue, such as the globus pallidus, lies within bright tissue. Its darkest voxels leave small holes.
    mask, is_dim = early > threshold, (np.fmin(first, second) > threshold / 3) & (early > threshold / 2)
    mask |= is_dim & _is_enclosed(mask)
    return mask | ((early > threshold / 4) & _is_enclosed(mask, reach=2))


def _is_enclosed(mask: np.ndarray, reach: int | None = None) -> np.ndarray:
    """Whether a voxel has the mask on both sides, within this many voxels, along at least two axes."""

    def follows(lines: np.ndarray) -> np.ndarray:
        if reach is None:
            return np.logical_or.accumulate(lines)
        near = lines.copy()
        for step in range(1, reach + 1):
            near[step:] |= lines[:-step]
        return near

    axes = np.zeros_like(mask, np.uint8)
    for axis in range(mask.ndim):
        lines = mask.swapaxes(0, axis)
        axes += (follows(lines) & follows(lines[::-1])[::-1]).swapaxes(0, axis)
    return axes >= 2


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
