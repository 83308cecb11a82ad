"""What a likelihood provides."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .common.arrays import Curves, Lanes, from_parts, namespace
from .noise.magnitude import expected_magnitude, log_likelihood, variance_of_magnitude, without_floor
from .runtime.module import Module
from .runtime.shapes import pad_samples


class WeightedSignal(Module):
    """Data times the square roots of their weights, which makes a weighted least-squares problem a plain one.

    Both arrays are 0 at a sample that does not count. If all count, `root_weights` may be one column for all lanes.
    """

    values: Curves
    root_weights: Curves


class Likelihood(Module):
    """A fit minimises  Σ w (mean(S) − data)²,  where S is the noise-free signal and w is a sample's weight.

    Data that are NaN do not count. That is how clipped, left-out and padding samples are marked. Every method works
    on NumPy arrays and inside compiled programs. Signals, data and `sigma` arrive divided by their voxel's peak. A
    subclass that has a field with an entry for each sample must extend `padded`.
    """

    root_weights: Float[Any, "samples 1"]

    # Whether mean(S) is S. Only then can the linear part be solved in closed form at each step.
    is_unbiased: ClassVar[bool] = False
    # How many real numbers a sample is.
    values_per_sample: ClassVar[int] = 1

    @abc.abstractmethod
    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, Curves | float]:
        """The expected data at the noise level `sigma`, and their derivative by the signal."""

    @abc.abstractmethod
    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        """Roughly the signal whose mean is `data`. The search for starts works on this."""

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        """Each sample's log-likelihood, less what does not depend on the signal. Only the posterior needs it. By
        default the data are normal about their mean, so it is −w (mean(S) − data)² / 2σ²."""
        weighted = self.weigh(data)
        residual = weighted.root_weights * self.mean(signal, sigma)[0] - weighted.values
        return residual**2 * (-0.5 / sigma**2)[None]

    def weigh(self, data: Curves) -> WeightedSignal:
        xp = namespace(data)
        is_missing = xp.isnan(data)
        if xp is np and not is_missing.any():
            return WeightedSignal(data * self.root_weights, self.root_weights)
        weighted = xp.where(is_missing, 0, data * self.root_weights), xp.where(is_missing, 0, self.root_weights)
        return WeightedSignal(*weighted)

    def padded(self, samples: int) -> Self:
        """For data that were padded to this length."""
        return dataclasses.replace(self, root_weights=pad_samples(self.root_weights, samples, 0))


class Gaussian(Likelihood):
    """Ordinary least squares. It suits magnitudes well above the noise floor, and real or imaginary parts."""

    is_unbiased: ClassVar[bool] = True

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, float]:
        return signal, 1.0

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        return data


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


class Rician(Likelihood):
    """Rice's law for one channel, and the non-central chi law for the root sum of squares of several.

    The data are compared with their expected magnitude, which has a floor (Gudbjartsson and Patz, 1995).
    """

    channels: int = eqx.field(static=True, default=1)

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, Curves]:
        return expected_magnitude(signal, sigma[None], self.channels)

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        return without_floor(data, sigma[None], self.channels)

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        xp = namespace(data)
        return xp.where(xp.isnan(data), 0, log_likelihood(data, signal, sigma[None], self.channels))


class AveragedRician(Rician):
    """Each sample is the mean of as many magnitudes as its weight says, and σ is the noise level of one of them.

    Averaging leaves the floor where it is, and narrows the spread about it. That spread is then close to normal.
    """

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        xp, counts = namespace(data), self.root_weights**2
        variance = variance_of_magnitude(signal / sigma[None], self.channels)
        residual = (self.mean(signal, sigma)[0] - data) / sigma[None]
        normal = xp.where(xp.isnan(data), 0, -(counts * residual**2 / variance + xp.log(variance)) / 2)
        return xp.where(counts > 1, normal, super().log_density(data, signal, sigma))
