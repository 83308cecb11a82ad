"""The noise, from the voxels outside the object."""

from typing import NamedTuple

import numpy as np

from ..common.messages import InputError
from .magnitude import noise_floor

MOST_CHANNELS = 128
_FEWEST_VOXELS = 30
_LEAST_SHARE = 0.15


class Air(NamedTuple):
    """The root mean square of its magnitudes, and the channel count whose chi law has their spread."""

    level: float
    channels: int


def find_air(first_echo: np.ndarray, last_echo: np.ndarray) -> Air | None:
    """None unless the darkest 15% of the voxels hold plain noise.

    The first echo picks out the air, and the last one, whose noise is independent of that choice, measures it.
    """
    # Scanners pad the field of view with exact zeros, which are not noise.
    measured = np.isfinite(first_echo) & np.isfinite(last_echo) & ((first_echo != 0) | (last_echo != 0))
    first, last = first_echo[measured].astype(float), last_echo[measured].astype(float)
    if _LEAST_SHARE * len(first) < _FEWEST_VOXELS:
        return None
    darkest = np.quantile(first, _LEAST_SHARE)
    guess = _described(last[first <= darkest])
    # Air looks the same in every echo, to within a spread that falls as the channels grow.
    spread = guess.channels**-0.5
    if not darkest < guess.level * np.sqrt(1 + 2.1 * spread):
        return None
    air = last[first <= max(darkest, guess.level * np.sqrt(1 + spread))]
    is_noise = 1.4 * air.std() < air.mean() < 1.1 * _steadiness(MOST_CHANNELS) * air.std()
    return _described(air) if is_noise else None


def sigma_and_channels(air: Air | None, sigma: float | None, channels: int | None) -> tuple[float, int]:
    """σ and the channel count, with whichever the user did not give taken from the air."""
    if air is None:
        if sigma is None:
            raise InputError(
                "the noise level cannot be estimated, because the background is missing, zeroed or not plain noise; "
                "give it with --sigma, and if the image is the root sum of squares of several coils, their number with "
                "--channels"
            )
        return sigma, channels or 1
    if channels is None:
        channels = air.channels
        if sigma is not None and channels > 1:  # whatever σ is given, the floor stays where the air shows it
            channels = int(np.clip(round(air.level**2 / (2 * sigma**2)), 1, MOST_CHANNELS))
    return sigma or air.level / np.sqrt(2 * channels).item(), channels


def _described(magnitudes: np.ndarray) -> Air:
    steadiness = magnitudes.mean() / (magnitudes.std() or np.inf)
    channels = min(range(1, MOST_CHANNELS + 1), key=lambda count: abs(_steadiness(count) - steadiness))
    return Air(float(np.sqrt(np.mean(magnitudes**2))), channels)


def _steadiness(channels: int) -> float:
    """The mean of the chi law over its standard deviation: 1.91 for one channel."""
    return noise_floor(channels) / np.sqrt(2 * channels - noise_floor(channels) ** 2)
