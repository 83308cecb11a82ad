"""The time-fractional model."""

import itertools
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from ..coordinates import Coordinates
from ..kernels import Curves, Kernel, Lanes
from .base import Candidates, SignalModel, relaxation


class Fractional(SignalModel):
    """S(t) = A0 E_α(−t^α/T2′) + C, with T2′ in s^α."""

    name: ClassVar[str] = "fractional"
    nested: ClassVar[str | None] = "mono"

    A0: Any
    T2prime: Any
    alpha: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        return relaxation(1 / self.T2prime, self.alpha, te, solver)

    @staticmethod
    def tuned_decay(kernel: Kernel, coordinates: Coordinates, x: tuple[Lanes, ...]) -> tuple[Curves, list[Curves]]:
        k, slopes = coordinates.rate(x)
        value, by_log_k, by_alpha = kernel.decay(k.re, x[1])
        return value, [by_log_k * slopes[0].re[None], by_log_k * slopes[1].re[None] + by_alpha]

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        # The monoexponential optimum is a start too, and covers α near 1.
        orders = np.linspace(lower["alpha"], upper["alpha"], 12, endpoint=False)
        return Candidates(np.array([list(itertools.product(speeds, orders))]), always=1, best=0)
