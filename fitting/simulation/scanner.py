"""What a simulated scanner makes of the tissue's complex decays: a field, a receive phase, its errors, and noise."""

import numpy as np
from jaxtyping import Complex, Float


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
