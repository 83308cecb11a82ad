"""Telling magnitudes from phase by their values, since names and sidecars are often missing or wrong."""

import math
from collections.abc import Sequence

import numpy as np

from .nifti import Image

_MOST_VALUES = 50_000
# What a whole turn is stored as, where phase is not signed.
_TURNS = (2 * math.pi, 360, 255, 4095, 6283, 65535)

Train = Sequence[tuple[Image, int]]


def samples(train: Train) -> list[np.ndarray]:
    """Some of the nonzero values of the first, middle and last of a train of volumes."""
    found = []
    for position in sorted({0, len(train) // 2, len(train) - 1}):
        image, index = train[position]
        (volume,) = image.read([index], verify=False)
        found.append(sample(volume))
    return found


def sample(volume: np.ndarray) -> np.ndarray:
    """Some of a volume's nonzero values."""
    # An odd stride does not follow the rows of an image whose size is even.
    values = volume.ravel(order="K")[:: 1 + 2 * (volume.size // (2 * _MOST_VALUES))]
    values = values[np.isfinite(values) & (values != 0)]
    return values if len(values) else np.zeros(1)


def is_phase(volumes: Sequence[np.ndarray]) -> bool:
    """Whether these samples of a train wrap round or swing about 0, as no magnitude does.

    Signed noise swings too, once a decay is over, so it is the strongest volume that must.
    """
    strongest = max(volumes, key=lambda values: np.quantile(abs(values), 0.995))
    return swings(strongest) or all(map(_fills_a_turn, volumes))


def may_be_phase(first: np.ndarray) -> bool:
    """A first look, which spares most scans from being read again."""
    return has_negatives([first]) or first.max() <= 1.001 * math.pi or _fills_a_turn(first)


def has_negatives(volumes: Sequence[np.ndarray]) -> bool:
    """More than the odd value, which interpolation can leave in a magnitude."""
    return any(np.mean(values < 0) > 0.02 for values in volumes)


def decays(volumes: Sequence[np.ndarray]) -> bool:
    """Whether these samples could be of magnitudes that fall with time."""
    return not has_negatives(volumes) and not is_phase(volumes) and volumes[-1].mean() < 0.98 * volumes[0].mean()


def swings(values: np.ndarray) -> bool:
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
