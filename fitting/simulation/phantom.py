"""A simulated phantom: square regions of known parameters, in air, and the phase that a scanner adds."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..engine.prediction import evaluate
from ..models import Tempered
from ..noise.magnitude import add_noise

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
