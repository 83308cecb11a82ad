"""How the data scatter about the signal, and which samples count."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .common.arrays import Curves, Lanes, from_parts, namespace
from .common.messages import InputError
from .noise import magnitude
from .runtime.module import Module
from .runtime.shapes import pad_samples

_BY_NAME: dict[str, type["Likelihood"]] = {}


class WeightedSignal(Module):
    """Data times the square roots of their weights, which makes a weighted least-squares problem a plain one.

    Both arrays are 0 at a sample that does not count. If all count, `root_weights` may be one column for all lanes.
    """

    values: Curves
    root_weights: Curves


class Likelihood(Module):
    """A fit minimises  Σ w (mean(S) − data)²,  where S is the noise-free signal and w is a sample's weight.

    Data that are NaN do not count. That is how clipped, left-out and padding samples are marked. Every method works
    on NumPy arrays and inside compiled programs. There, signals, data and the argument `sigma` arrive divided by their
    voxel's peak. A subclass has a `name`, and its further fields are plain numbers, which are stored with the results.

    Attributes:
        sigma: The noise level in the data's unit, if the mean depends on it.
        root_weights: The square roots of the weights, which `weighted` fills in.
    """

    sigma: float | None = None
    root_weights: Float[Any, "samples 1"] = eqx.field(default=None, kw_only=True)

    name: ClassVar[str]
    # Whether mean(S) is S. Only then can the linear part be solved in closed form at each step.
    is_unbiased: ClassVar[bool] = False
    # How many real numbers a sample is.
    values_per_sample: ClassVar[int] = 1
    # A user's code may have been edited since a program was stored.
    has_user_code: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name, cls.has_user_code = vars(cls).get("name", cls.__name__.lower()), cls.__module__ != __name__
        _BY_NAME[cls.name] = cls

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

    def expected(self, signal: np.ndarray) -> np.ndarray:
        """The mean of signals of any shape, in the data's unit."""
        return self.mean(signal.reshape(-1, 1), np.array([self.sigma or 0.0]))[0].reshape(signal.shape)

    def signal_with_mean(self, data: np.ndarray) -> np.ndarray:
        """The inverse of `expected`, for a region's mean curve."""
        return self.without_bias(data.reshape(-1, 1), np.array([self.sigma or 0.0])).reshape(data.shape)

    def describe(self) -> str:
        """Its sentence for the methods text, if it needs one."""
        return "" if self.is_unbiased else f"Data were compared with their mean under the likelihood {self.name}."

    def record(self) -> dict[str, Any]:
        """As plain data, for a summary."""
        names = [field.name for field in dataclasses.fields(self) if not field.kw_only]
        return {"name": self.name} | {name: getattr(self, name) for name in names}

    def weighted(self, weights: Float[np.ndarray, " samples"]) -> Self:
        """For samples that are each the mean of so many measurements."""
        return dataclasses.replace(self, root_weights=np.sqrt(weights)[:, None])

    def padded(self, samples: int) -> Self:
        """For data that were padded to this length."""
        return dataclasses.replace(self, root_weights=pad_samples(self.root_weights, samples, 0))

    def weigh(self, data: Curves) -> WeightedSignal:
        xp = namespace(data)
        is_missing = xp.isnan(data)
        if xp is np and not is_missing.any():
            return WeightedSignal(data * self.root_weights, self.root_weights)
        weighted = xp.where(is_missing, 0, data * self.root_weights), xp.where(is_missing, 0, self.root_weights)
        return WeightedSignal(*weighted)


class Gaussian(Likelihood):
    """Ordinary least squares. It suits magnitudes well above the noise floor, and real or imaginary parts."""

    is_unbiased: ClassVar[bool] = True

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, float]:
        return signal, 1.0

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        return data


class ComplexGaussian(Gaussian):
    """Independent normal noise, of one deviation, in the real and the imaginary part. It has no floor."""

    name: ClassVar[str] = "complex_gaussian"
    values_per_sample: ClassVar[int] = 2

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        of_a_part = Gaussian(root_weights=self.root_weights).log_density
        return of_a_part(data.real, signal.real, sigma) + of_a_part(self._imaginary(data), signal.imag, sigma)

    def weigh(self, data: Curves) -> WeightedSignal:
        real, imaginary = map(super().weigh, (data.real, self._imaginary(data)))
        return WeightedSignal(from_parts(real.values, imaginary.values), real.root_weights)

    @staticmethod
    def _imaginary(data: Curves) -> Curves:
        """A complex NaN may be NaN in its real part alone."""
        return data.imag + 0 * data.real


class Rician(Likelihood):
    """Rice's law for one channel, and the non-central chi law for the root sum of squares of several.

    The data are compared with their expected magnitude, which has a floor (Gudbjartsson and Patz, 1995). Averaging
    magnitudes, as over a diffusion shell, leaves the floor where it is, and makes the spread about it nearly normal.
    """

    channels: int = eqx.field(static=True, default=1)
    is_averaged: bool = eqx.field(static=True, default=False, kw_only=True)

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, Curves]:
        return magnitude.expected_magnitude(signal, sigma[None], self.channels)

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        if self.is_averaged:  # a mean lies so near the floor that the rough form would leave much of it
            return sigma[None] * magnitude.signal_with_mean(data / sigma[None], 1.0, self.channels)
        return magnitude.without_floor(data, sigma[None], self.channels)

    def signal_with_mean(self, data: np.ndarray) -> np.ndarray:
        return magnitude.signal_with_mean(data, self.sigma or 0.0, self.channels)

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        xp, counts = namespace(data), self.root_weights**2
        density = magnitude.log_likelihood(data, signal, sigma[None], self.channels)
        if self.is_averaged:
            variance = magnitude.variance_of_magnitude(signal / sigma[None], self.channels)
            residual = (self.mean(signal, sigma)[0] - data) / sigma[None]
            density = xp.where(counts > 1, -(counts * residual**2 / variance + xp.log(variance)) / 2, density)
        return xp.where(xp.isnan(data), 0, density)

    def weighted(self, weights: Float[np.ndarray, " samples"]) -> Self:
        return dataclasses.replace(super().weighted(weights), is_averaged=bool((weights != 1).any()))

    def describe(self) -> str:
        several = f"root sum of squares of {self.channels} channels (non-central chi)"
        law = "Rician magnitude" if self.channels == 1 else several
        return f"Data were compared with the expected {law}, with σ = {self.sigma:.4g}."


def stored_likelihood(options: Mapping[str, Any]) -> Likelihood:
    """That of a summary's options. Releases before 0.4 stored only σ and the channel count of a Rician fit."""
    if "likelihood" not in options:
        return Rician(options["sigma"], options.get("channels", 1)) if options["sigma"] else Gaussian()
    fields = dict(options["likelihood"])
    if (name := fields.pop("name")) not in _BY_NAME:
        raise InputError(f"these results were fitted with the likelihood {name}; import the module that defines it")
    return _BY_NAME[name](**fields)
