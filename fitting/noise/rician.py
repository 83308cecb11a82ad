"""Rician noise: what taking the modulus does to Gaussian noise in two channels."""

import importlib
import math
from typing import Any

import numpy as np

from ..common.errors import InputError


def expected_magnitude(signal: Any, sigma: Any) -> tuple[Any, Any]:
    """The mean of |signal + noise|, and its derivative by the signal. NumPy or JAX."""
    # SciPy's are slow to import, and rarely needed.
    special = importlib.import_module("scipy.special" if isinstance(signal, np.ndarray) else "jax.scipy.special")
    q = (signal / (2 * sigma)) ** 2
    even, odd = special.i0e(q), special.i1e(q)
    floor = math.sqrt(math.pi / 2)
    return floor * sigma * (even + 2 * q * (even + odd)), floor * signal / (2 * sigma) * (even + odd)


def add_noise(signal: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    return np.hypot(signal + sigma * rng.standard_normal(signal.shape), sigma * rng.standard_normal(signal.shape))


def estimate_sigma(first_echo: np.ndarray, last_echo: np.ndarray) -> float:
    """σ from the voxels outside the object, whose magnitudes follow Rayleigh's law.

    The first echo picks out the air, and the last one, whose noise is independent of that choice, measures it.
    """
    # Scanners pad the field of view with exact zeros, which are not noise.
    measured = np.isfinite(first_echo) & np.isfinite(last_echo) & ((first_echo != 0) | (last_echo != 0))
    first, last = first_echo[measured].astype(float), last_echo[measured].astype(float)
    if len(first) >= 200:
        darkest = np.quantile(first, 0.15)
        guess = np.sqrt(np.mean(last[first <= darkest] ** 2) / 2)
        air = last[first <= max(darkest, 2 * guess)]
        # Air looks the same in every echo, and Rayleigh's law has a mean of 1.91 standard deviations.
        if darkest < 2.5 * guess and 1.4 * air.std() < air.mean() < 2.5 * air.std():
            return float(np.sqrt(np.mean(air**2) / 2))
    raise InputError(
        "the noise level cannot be estimated, because the background is missing, zeroed or not plain noise; "
        "give it with --sigma"
    )
