"""The noise of complex images."""

from typing import ClassVar

from ..common.arrays import Curves, Lanes, from_parts
from .base import WeightedSignal
from .gaussian import Gaussian


class ComplexGaussian(Gaussian):
    """Independent normal noise, of one deviation, in the real and the imaginary part. It has no floor."""

    values_per_sample: ClassVar[int] = 2

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        part = Gaussian(self.root_weights)
        return part.log_density(data.real, signal.real, sigma) + part.log_density(
            self._imaginary(data), signal.imag, sigma
        )

    def weigh(self, data: Curves) -> WeightedSignal:
        real, imaginary = map(super().weigh, (data.real, self._imaginary(data)))
        return WeightedSignal(from_parts(real.values, imaginary.values), real.root_weights)

    @staticmethod
    def _imaginary(data: Curves) -> Curves:
        """A complex NaN may be NaN in its real part alone."""
        return data.imag + 0 * data.real
