"""The noise floor as the tissue of a diffusion scan shows it.

Denoising takes the scatter out of magnitudes, but leaves their floor. So do several channels raise it above what the
scatter suggests. Either way, it looks like the slow tail of a fractional decay.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize

from .magnitude import expected_magnitude, noise_floor

Signals = Float[np.ndarray, "voxels shells"]

_FASTEST, _FEWEST_VOXELS = 0.02, 10
# Tissue's signal falls at least as the inverse of this power of b.
_FLAT = 0.15
# A floor is needed if half of it would leave so many times the error.
_NEEDED = 1.5
_STEPS = 12


def plateau(signals: Signals, b: np.ndarray) -> float | None:
    """The level at which the fastest decays, such as those of free water, stop falling. `b` increases."""
    earlier = np.flatnonzero((b > 0) & (b < b[-1] / 1.2))
    if len(earlier) < 2:
        return None
    # The voxels are chosen by a shell whose noise is independent of the two that are compared.
    chooser, before = earlier[-2:]
    bright = signals[signals[:, 0] >= np.median(signals[:, 0])]
    fastest = bright[np.argsort(bright[:, chooser] / bright[:, 0])[: max(_FEWEST_VOXELS, int(_FASTEST * len(signals)))]]
    first, previous, last = np.median(fastest[:, [0, before, -1]], axis=0)
    return float(last) if 0 < previous < min(first / 4, last * (b[-1] / b[before]) ** _FLAT) else None


def under_exponentials(signals: Signals, b: np.ndarray, weights: np.ndarray, variance: float) -> float | None:
    """The one floor with which exponentials best fit all the voxels. None unless they need it, and then leave no more
    than this `variance`."""

    def error(log_floor: float) -> float:
        return _error_of_exponentials(signals, b / b.max(), weights, np.exp(log_floor) / noise_floor(1))

    top = np.log(np.median(signals[:, 0]))
    best = optimize.minimize_scalar(error, bounds=(top - 7, top - 1), method="bounded", options={"xatol": 2e-3})
    explains = best.fun / (1 - 2 / len(b)) <= variance and error(best.x - np.log(2)) > _NEEDED * best.fun
    return float(np.exp(best.x)) if explains else None


def _error_of_exponentials(signals: Signals, b: np.ndarray, weights: np.ndarray, sigma: float) -> float:
    """By the Gauss–Newton method, in the logarithms of the amplitude and of the rate."""
    middle = np.argmin(abs(np.median(signals / signals[:, :1], axis=0)[1:] - 0.5)) + 1
    rates = -np.log((signals[:, middle] / signals[:, 0]).clip(0.01, 0.99)) / (b[middle] - b[0])
    x = np.log([signals[:, 0], rates]).T
    for _ in range(_STEPS):
        exponents = np.exp(x[:, 1:]) * b
        decays = np.exp(x[:, :1] - exponents)
        mean, slope = expected_magnitude(decays, sigma)
        jacobian = (slope * decays)[..., None] * np.stack([np.ones_like(decays), -exponents], axis=-1)
        weighted = jacobian.swapaxes(1, 2) * weights
        x += (np.linalg.pinv(weighted @ jacobian) @ (weighted @ (signals - mean)[..., None]))[..., 0].clip(-0.5, 0.5)
    return float(np.mean(weights * (signals - mean) ** 2))
