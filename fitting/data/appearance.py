"""Whether images look like magnitudes, by their values alone."""

import math
from collections.abc import Sequence

import numpy as np

from ..common.messages import InputError
from .data import Data, volumes_of

_MOST_VALUES = 50_000
# What a whole turn is stored as, where phase is not signed.
_TURNS = (2 * math.pi, 360, 255, 4095, 6283, 65535)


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
