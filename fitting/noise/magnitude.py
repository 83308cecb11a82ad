"""What taking the modulus does to Gaussian noise: Rice's law for one channel, and the non-central chi law for the root
sum of squares of several. σ is that of the real or the imaginary part of one channel."""

import functools
import importlib
import math
from typing import Any

import numpy as np

_DEGREE = 14


def expected_magnitude(signal: Any, sigma: Any, channels: int = 1) -> tuple[Any, Any]:
    """The mean magnitude of the signal with its noise, and its derivative by the signal. NumPy or JAX."""
    if channels > 1:
        return _of_several_channels(signal, sigma, channels)
    special, q = _special(signal), (signal / (2 * sigma)) ** 2
    even, odd = special.i0e(q), special.i1e(q)
    floor = math.sqrt(math.pi / 2)
    return floor * sigma * (even + 2 * q * (even + odd)), floor * signal / (2 * sigma) * (even + odd)


def _special(array: Any) -> Any:
    """SciPy's special functions, or JAX's. They are slow to import, and rarely needed."""
    return importlib.import_module("scipy.special" if isinstance(array, np.ndarray) else "jax.scipy.special")


def _of_several_channels(signal: Any, sigma: Any, channels: int) -> tuple[Any, Any]:
    """The mean square is S² + 2Lσ² exactly, and the variance is a smooth function of the signal's share in that."""
    noise_power = 2 * channels * sigma**2
    power = signal**2 + noise_power
    share, variance, by_share = signal**2 / power, 0.0, 0.0
    for coefficient in _variance_polynomial(channels):
        variance, by_share = variance * share + coefficient, by_share * share + variance
    mean = (power - sigma**2 * variance) ** 0.5
    return mean, signal / mean * (1 - sigma**2 * by_share * noise_power / power**2)


def variance_of_magnitude(snr: Any, channels: int) -> Any:
    """Over σ², for a signal of `snr` times σ. It runs from 0.43 for one channel's air to 1. NumPy or JAX."""
    share, variance = snr**2 / (snr**2 + 2 * channels), 0.0
    for coefficient in _variance_polynomial(channels):
        variance = variance * share + coefficient
    return variance


@functools.cache
def _variance_polynomial(channels: int) -> list[float]:
    """The variance over σ², from the highest power of the share down."""
    # The mean of √X is the integral of (1 − E[e^(−sX)]) / √(4πs) over log s, which the trapezoid rule does to rounding.
    spacing = 0.2
    s = np.exp(spacing * np.arange(-450, 400))[:, None]

    def variance(share: np.ndarray) -> np.ndarray:
        signal_power = 2 * channels * share / (1 - share)
        log_transform = -channels * np.log1p(2 * s) - signal_power * s / (1 + 2 * s)
        mean = spacing * (-np.expm1(log_transform) / np.sqrt(4 * np.pi * s)).sum(0)
        return signal_power + 2 * channels - mean**2

    series = np.polynomial.Chebyshev.interpolate(variance, _DEGREE, domain=(0, 1))
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def noise_floor(channels: int) -> float:
    """The mean magnitude where there is no signal, over σ."""
    return math.sqrt(2) * math.exp(math.lgamma(channels + 0.5) - math.lgamma(channels))


def log_likelihood(magnitude: Any, signal: Any, sigma: Any, channels: int) -> Any:
    """The logarithm of the magnitude's density, less the terms that do not depend on the signal. NumPy or JAX."""
    xp, argument = signal.__array_namespace__(), (abs(magnitude * signal) / sigma**2).clip(1e-3)
    if channels == 1:
        bessel = xp.log(_special(signal).i0e(argument))
    else:
        # Debye's expansion of I_ν(x) e^−x / x^ν with its first correction, good to 1% from ν = 1.
        order = channels - 1
        root = xp.sqrt(order**2 + argument**2)
        correction = (3 - 5 * (order / root) ** 2) / (24 * root)
        bessel = order**2 / (root + argument) - order * xp.log(order + root) - xp.log(root) / 2 + correction
    return bessel - (abs(magnitude) - abs(signal)) ** 2 / (2 * sigma**2)


def without_floor(magnitude: np.ndarray, sigma: Any, channels: int) -> np.ndarray:
    """Roughly the signal that would give this mean magnitude."""
    return np.sqrt((magnitude**2 - (2 * channels - 1) * sigma**2).clip(0))


def signal_with_mean(magnitude: np.ndarray, sigma: float, channels: int) -> np.ndarray:
    """The inverse of `expected_magnitude`, and 0 under the floor."""
    signals = sigma * np.append(0, np.geomspace(0.01, 1e4, 2000))
    excess = expected_magnitude(signals, sigma, channels)[0] - signals
    return (magnitude - np.interp(magnitude, signals + excess, excess, right=0)).clip(0)


def add_noise(signal: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Simulated magnitudes of one channel."""
    return np.hypot(signal + sigma * rng.standard_normal(signal.shape), sigma * rng.standard_normal(signal.shape))
