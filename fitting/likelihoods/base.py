"""What a likelihood provides."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from ..common.arrays import Curves, Lanes, namespace
from ..runtime.module import Module
from ..runtime.shapes import pad_samples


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
