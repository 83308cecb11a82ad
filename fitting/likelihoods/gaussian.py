"""Normal noise."""

from typing import ClassVar

from ..common.arrays import Curves, Lanes
from .base import Likelihood


class Gaussian(Likelihood):
    """Ordinary least squares. It suits magnitudes well above the noise floor, and real or imaginary parts."""

    is_unbiased: ClassVar[bool] = True

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, float]:
        return signal, 1.0

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        return data
