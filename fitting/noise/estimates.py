"""The noise level before the fit: from the air outside the object, or from repeated volumes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.messages import InputError
from .magnitude import noise_floor

MOST_CHANNELS = 128
_FEWEST_VOXELS = 30
_LEAST_SHARE = 0.15

# Under this SNR, magnitudes vary by less than the noise in them.
_LEAST_SNR = 5.0
_FEW_NEGATIVE, _MANY_NEGATIVE = 0.005, 0.03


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
        self._waiting: dict[float, np.ndarray] = {}
        self._squares, self._pairs = np.zeros(1, np.float32), 0

    def add(self, values: Float[np.ndarray, " voxels"], kind: float = 0) -> None:
        """A volume is paired only with one of its `kind`."""
        if kind not in self._waiting:
            self._waiting[kind] = values.astype(np.float32)
            return
        with np.errstate(invalid="ignore", over="ignore"):
            self._squares = self._squares + (values - self._waiting.pop(kind)) ** 2
        self._pairs += 1

    def repeats(self, means: Float[np.ndarray, " voxels"]) -> Repeats | None:
        """None without a pair, or if most voxels show no noise."""
        if not self._pairs or not len(means) or np.mean(self._squares > 0) < 0.5:
            return None
        return Repeats(means, self._squares / (2 * self._pairs), self._pairs)


def has_a_floor(negative_share: float, means: Float[np.ndarray, " voxels"], repeats: Repeats | None) -> bool:
    """Whether a diffusion scan's volumes are magnitudes, from how much of its last shell is below 0.

    Interpolation and the removal of ringing make a few values negative. Images that were made real-valued, to remove
    the floor, have as many as normal noise would give about the shell's `means`.
    """
    if negative_share < _FEW_NEGATIVE:
        return len(means) > 0
    if not repeats or not (sigma := repeats.sigma()):
        return negative_share < _MANY_NEGATIVE
    from scipy.special import ndtr  # SciPy is slow to import

    return bool(negative_share < min(np.nanmean(ndtr(-means / sigma)) / 3 + _FEW_NEGATIVE, 3 * _MANY_NEGATIVE))
