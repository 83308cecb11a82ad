"""Rician noise: what taking the modulus does to Gaussian noise in two channels."""

import importlib
import math
from typing import Any

import numpy as np

from .errors import InputError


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
    finite = np.isfinite(first_echo) & np.isfinite(last_echo)
    first, last = first_echo[finite], last_echo[finite]
    air = last[first <= np.median(first)] if len(first) else last
    if len(air) >= 50 and np.mean(air > 0) > 0.8:
        sigma = float(np.sqrt(np.mean(np.square(air, dtype=float)) / 2))
        # Rayleigh's law has a mean of 1.91 standard deviations, and air looks the same in every echo.
        if 1.4 < air.mean() / air.std() < 2.5 and np.median(first) < 2.5 * sigma:
            return sigma
    raise InputError(
        "the noise level cannot be estimated, because the background is missing, zeroed or not plain noise; "
        "give it with --sigma"
    )
