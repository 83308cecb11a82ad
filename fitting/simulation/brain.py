"""A simulated brain: a drawing with five tissues whose parameters vary smoothly. Every value is invented."""

from collections.abc import Callable

import numpy as np

from ..engine.prediction import evaluate
from ..models import DIFFUSION_MODELS, Tempered
from ..noise.magnitude import add_noise
from .phantom import AMPLITUDE, Phantom

# A0 over AMPLITUDE, τ (s), α, ρ (1/s), ω (rad/s^α)
TISSUES = {
    "fluid": (1.15, 0.150, 0.97, 1, 10),
    "cortex": (1.00, 0.065, 0.92, 5, 75),
    "white matter": (0.90, 0.045, 0.84, 4, 50),
    "deep nuclei": (0.95, 0.035, 0.90, 7, 110),
    "lesions": (1.05, 0.070, 0.94, 6, 160),
}
_FLUID, _CORTEX, _WHITE, _NUCLEI, _LESIONS = range(1, 6)
# Each is a centre and a radius, in half-widths of the image.
_LESION_DISCS = ((-0.38, 0.36, 0.065), (0.42, -0.30, 0.05), (0.25, 0.48, 0.04))

USUAL_B_VALUES = np.repeat([0.0, 500, 1000, 2000, 3000, 4000, 5000], [8, 6, 9, 12, 15, 18, 21])
# For each of the brain's tissues: A0 over AMPLITUDE, D (mm²/s), and the α of quasi-diffusion.
_DIFFUSION = np.array([(1.5, 2.8e-3, 1), (1.0, 9e-4, 0.88), (0.8, 7e-4, 0.7), (0.9, 8e-4, 0.82), (1.2, 1.4e-3, 0.92)])


def simulate_brain(shape: tuple[int, ...], te: np.ndarray, sigma: float, seed: int) -> Phantom:
    """The seed sets the noise, and how the tissues vary."""
    rng = np.random.default_rng(seed)
    labels, ripple = drawn_brain(shape, rng)
    inside = labels > 0
    amplitude, tau, alpha, rho, omega = np.array(list(TISSUES.values()))[labels[inside] - 1].T
    values = {"A0": AMPLITUDE * amplitude * ripple(0.08), "tau": tau * ripple(0.1), "alpha": alpha * ripple(0.012)}
    values |= {"rho": rho, "omega": omega * ripple(0.1), "C": 0 * rho, "T2prime": values["tau"] ** values["alpha"]}

    decays = evaluate(Tempered(*(values[name] for name in Tempered.parameters())), te)
    return imaged(labels, decays, values, sigma, rng)


def drawn_brain(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[np.ndarray, Callable[[float], np.ndarray]]:
    """The labels of the `TISSUES`, and a function that gives a slow, random swing about 1 over their voxels."""
    x, y, z = np.meshgrid(*(2 * (np.arange(size) + 0.5) / size - 1 for size in shape), indexing="ij")
    labels = _drawing(x, y, z * min(1, shape[2] / 12))

    def ripple(depth: float) -> np.ndarray:
        (along_x, along_y), phase = rng.uniform(-4, 4, 2), rng.uniform(0, 2 * np.pi)
        return 1 + depth * np.sin(along_x * x[labels > 0] + along_y * y[labels > 0] + phase)

    return labels, ripple


def imaged(
    labels: np.ndarray, decays: np.ndarray, values: dict[str, np.ndarray], sigma: float, rng: np.random.Generator
) -> Phantom:
    """The labelled voxels' `decays` and true `values` as volumes, with Rician noise."""
    signals = np.zeros((*labels.shape, decays.shape[1]), np.float32, order="F")
    signals[labels > 0] = decays
    for sample in range(decays.shape[1]):
        signals[..., sample] = add_noise(signals[..., sample], sigma, rng)
    truth = {name: np.zeros(labels.shape, np.float32) for name in values}
    for name, volume in truth.items():
        volume[labels > 0] = values[name]
    return Phantom(signals, labels, truth)


def _drawing(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Painted from the outside in."""
    size = 0.86 * np.sqrt(1 - 0.6 * z**2)
    radius, angle = np.hypot(x * (1 + 0.08 * y), y) / size, np.arctan2(abs(x), y)
    folds = np.cos(17 * angle + 1.5 * np.sin(5 * angle) + 3 * z)

    def in_ellipses(across: np.ndarray | float, along: float, width: float, length: float) -> np.ndarray:
        """A pair, mirrored in the midline."""
        return np.hypot((abs(x) - across) / width, (y - along) / length) < size

    labels = np.zeros(x.shape, np.uint8)
    labels[radius < 1] = _FLUID
    labels[radius < 0.96 - 0.12 * folds.clip(0) ** 8] = _CORTEX
    labels[(radius < 0.78 - 0.09 * folds) & ((abs(x) > 0.07) | (abs(y) < 0.4))] = _WHITE
    labels[(radius < 1) & (abs(x) < 0.015) & (abs(y) > 0.46)] = _FLUID
    labels[in_ellipses(0.3, 0.0, 0.11, 0.2)] = _NUCLEI
    labels[in_ellipses(0.07 + 1.1 * y**2, 0.0, 0.06, 0.36)] = _FLUID
    for centre_x, centre_y, reach in _LESION_DISCS:
        labels[(np.hypot(x - centre_x, y - centre_y) < reach) & (labels == _WHITE)] = _LESIONS
    return labels


def simulate_diffusion(shape: tuple[int, ...], b: np.ndarray, sigma: float, seed: int) -> Phantom:
    """The seed sets the noise, and how the tissues vary."""
    rng = np.random.default_rng(seed)
    labels, ripple = drawn_brain(shape, rng)
    amplitude, diffusivity, alpha = _DIFFUSION[labels[labels > 0] - 1].T
    values = {"A0": AMPLITUDE * amplitude * ripple(0.08), "D": diffusivity * ripple(0.08)}
    values["alpha"] = 1 - (1 - alpha) * ripple(0.1)
    distinct, places = np.unique(b, return_inverse=True)
    return imaged(labels, evaluate(DIFFUSION_MODELS["qdi"](**values), distinct)[:, places], values, sigma, rng)


def directions(count: int) -> np.ndarray:
    """Unit vectors along a golden spiral, as the three rows of a .bvec file."""
    height, angle = (np.arange(count) * 0.618 + 0.5) % 1, np.arange(count) * 2.4
    return np.array([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
