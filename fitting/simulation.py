"""Simulated scans: square regions, a drawn brain, and the phase that a scanner adds. Every value is invented."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from .data.protocol import Protocol
from .engine.prediction import evaluate
from .models import BUILT_IN, Tempered
from .noise.magnitude import add_noise

# A0, τ (s), α, ρ (1/s), ω (rad/s^α), C: a row of monoexponential regions, a fractional one and a tempered one.
_REGIONS = np.array(
    [
        (1000, 0.015, 1.00, 0, 0, 0),
        (900, 0.030, 1.00, 0, 0, 20),
        (800, 0.050, 1.00, 0, 0, 0),
        (1000, 0.012, 0.60, 0, 0, 0),
        (900, 0.015, 0.75, 0, 0, 20),
        (1100, 0.010, 0.85, 0, 0, 0),
        (1000, 0.050, 0.90, 10, 100, 20),
        (1100, 0.080, 0.93, 15, 180, 10),
        (900, 0.040, 0.82, 8, 50, 30),
    ]
)
AMPLITUDE = 1000.0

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
# Its T1, in seconds.
_T1 = np.array([3.5, 1.35, 0.85, 1.1, 1.7])
USUAL_PROTOCOLS = {
    "diffusion": {"b": USUAL_B_VALUES},
    "ir": {"ti": np.array([50, 150, 300, 500, 750, 1100, 1600, 2300, 3200]) / 1000, "tr": 10.0},
    "vfa": {"flip": np.array([3, 6, 12, 20]), "tr": 0.015},
}


class Phantom(NamedTuple):
    """`truth` holds the tempered model's parameters, and τ; they are 0 in air, where `labels` is 0."""

    signals: np.ndarray
    labels: np.ndarray
    truth: dict[str, np.ndarray]

    def with_phase(self, te: np.ndarray, sigma: float, seed: int) -> "Phantom":
        """The same tissues as complex signals, which have no C. The truth gains the frequency."""
        inside, model = self.labels > 0, Tempered.with_phase()
        decays = np.zeros(self.signals.shape, np.complex64, order="F")
        decays[inside] = evaluate(model(*(self.truth[name][inside] for name in model.parameters()[:-2])), te)
        signals, frequency = acquire(decays, te, sigma, seed)
        truth = {name: values for name, values in self.truth.items() if name != "C"}
        return Phantom(signals, self.labels, truth | {"frequency": frequency * inside})


def simulate(shape: tuple[int, ...], te: np.ndarray, sigma: float, seed: int) -> Phantom:
    """Air surrounds the regions, so that the noise can be estimated from it."""
    position = [(np.arange(size) + 0.5) / size for size in shape[:2]]
    column, row = (np.where(abs(p - 0.5) < 0.33, (p - 0.17) // 0.22, -9).astype(int) for p in position)
    labels = np.repeat((1 + column[:, None] + 3 * row[None]).clip(0).astype(np.uint8)[..., None], shape[2], axis=2)

    table = dict(zip(("A0", "tau", "alpha", "rho", "omega", "C"), _REGIONS.T, strict=True))
    table["T2prime"] = table["tau"] ** table["alpha"]
    with jax.enable_x64(True):
        curves = np.asarray(Tempered(*(table[name] for name in Tempered.parameters()))(te))
    curves = np.vstack([np.zeros(len(te)), curves])
    signals, rng = np.empty((*shape, len(te)), np.float32, order="F"), np.random.default_rng(seed)
    for echo in range(len(te)):
        signals[..., echo] = add_noise(curves[labels, echo], sigma, rng)
    return Phantom(signals, labels, {name: np.append(0, table[name]).astype(np.float32)[labels] for name in table})


def acquire(
    decays: Complex[np.ndarray, "x y z echoes"], te: np.ndarray, sigma: float, seed: int
) -> tuple[Complex[np.ndarray, "x y z echoes"], Float[np.ndarray, "x y z"]]:
    """The complex image, and the field offset in Hz. The readout is bipolar, and its eddy currents fade."""
    rng = np.random.default_rng([seed, 1])
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in decays.shape[:3]), indexing="ij")

    def smooth() -> np.ndarray:
        (along_x, along_y), start = rng.uniform(-2.5, 2.5, 2), rng.uniform(0, 2 * np.pi)
        return np.sin(along_x * x + along_y * y + start)

    frequency, receive = 20 * smooth() + 10 * smooth(), 1.5 * smooth()
    ramp, image = rng.uniform(0.1, 0.4), np.empty(decays.shape, np.complex64, order="F")
    for echo, time in enumerate(te):
        error = 0.05 * np.exp(-echo / 2) + rng.normal(0, 0.02) + (-1) ** echo * ramp * x
        noise = sigma * (rng.standard_normal(x.shape) + 1j * rng.standard_normal(x.shape))
        image[..., echo] = decays[..., echo] * np.exp(1j * (receive + 2 * np.pi * frequency * time + error)) + noise
    return image, frequency.astype(np.float32)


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
    return imaged(labels, evaluate(BUILT_IN["qdi"](**values), distinct)[:, places], values, sigma, rng)


def simulate_t1(shape: tuple[int, ...], protocol: Protocol, sigma: float, seed: int) -> Phantom:
    """An exponential inversion recovery, or spoiled gradient echoes under an uneven B1, as the protocol suggests."""
    rng = np.random.default_rng(seed)
    labels, ripple = drawn_brain(shape, rng)
    tissue = labels[labels > 0] - 1
    amplitude = np.array(list(TISSUES.values()))[tissue, 0]
    values = {"A0": AMPLITUDE * amplitude * ripple(0.08), "T1": _T1[tissue] * ripple(0.05)}
    if "ti" in protocol.varying:
        model, values["inversion"] = BUILT_IN["ir"], 1.92 * ripple(0.03)
    else:  # the steady state is about a tenth of A0
        model, values["A0"], values["B1"] = BUILT_IN["vfa"], 10 * values["A0"], ripple(0.15)
    return imaged(labels, evaluate(model(**values), protocol), values, sigma, rng)


def directions(count: int) -> np.ndarray:
    """Unit vectors along a golden spiral, as the three rows of a .bvec file."""
    height, angle = (np.arange(count) * 0.618 + 0.5) % 1, np.arange(count) * 2.4
    return np.array([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
