"""The simulated brain as a diffusion scan, with no preferred direction. Every value is invented."""

import numpy as np

from ..models import DIFFUSION_MODELS
from ..results.fits import evaluate
from .brain import drawn_brain, imaged
from .phantom import AMPLITUDE, Phantom

USUAL_B_VALUES = np.repeat([0.0, 500, 1000, 2000, 3000, 4000, 5000], [8, 6, 9, 12, 15, 18, 21])
# For each of the brain's tissues: A0 over AMPLITUDE, D (mm²/s), and the α of quasi-diffusion.
_TISSUES = np.array([(1.5, 2.8e-3, 1.0), (1.0, 9e-4, 0.88), (0.8, 7e-4, 0.7), (0.9, 8e-4, 0.82), (1.2, 1.4e-3, 0.92)])


def simulate_diffusion(shape: tuple[int, ...], b: np.ndarray, sigma: float, seed: int) -> Phantom:
    """The seed sets the noise, and how the tissues vary."""
    rng = np.random.default_rng(seed)
    labels, ripple = drawn_brain(shape, rng)
    amplitude, diffusivity, alpha = _TISSUES[labels[labels > 0] - 1].T
    values = {"A0": AMPLITUDE * amplitude * ripple(0.08), "D": diffusivity * ripple(0.08)}
    values["alpha"] = 1 - (1 - alpha) * ripple(0.1)
    distinct, places = np.unique(b, return_inverse=True)
    return imaged(labels, evaluate(DIFFUSION_MODELS["qdi"](**values), distinct)[:, places], values, sigma, rng)


def directions(count: int) -> np.ndarray:
    """Unit vectors along a golden spiral, as the three rows of a .bvec file."""
    height, angle = (np.arange(count) * 0.618 + 0.5) % 1, np.arange(count) * 2.4
    return np.array([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
