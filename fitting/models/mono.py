"""The monoexponential model."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..coordinates import Coordinates
from ..kernels import Curves, Kernel, Lanes
from .base import Candidates, SignalModel


class Mono(SignalModel):
    """S(t) = A0 exp(−t/T2) + C.

    >>> round(float(Mono(A0=100, T2=0.05, C=0)([0.05])[0]), 2)
    36.79
    """

    name: ClassVar[str] = "mono"

    A0: Any
    T2: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        return jnp.exp(-te / self.T2)

    @staticmethod
    def tuned_decay(kernel: Kernel, coordinates: Coordinates, x: tuple[Lanes, ...]) -> tuple[Curves, list[Curves]]:
        speed, growth = coordinates.speed(x[0])
        curve = jnp.exp(-speed[None] * kernel.times)
        return curve, [-growth[None] * kernel.times * curve]

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        return Candidates(speeds[None, :, None], always=1, best=0)
