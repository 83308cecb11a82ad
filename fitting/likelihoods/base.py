"""What a likelihood provides."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..common.arrays import Curves, Lanes, namespace
from ..runtime.shapes import pad_samples


class WeightedSignal(eqx.Module):
    """Data times the square roots of their weights, which makes a weighted least-squares problem a plain one.

    Both arrays are 0 at a sample that does not count. If all count, `root_weights` may be one column for all lanes.
    """

    values: Curves
    root_weights: Curves


class Likelihood(eqx.Module):
    """A fit minimises  Σ w (mean(S) − data)²,  where S is the noise-free signal and w is a sample's weight.

    Data that are NaN do not count. That is how clipped, left-out and padding samples are marked. Every method works
    on NumPy arrays and inside compiled programs.
    """

    root_weights: Float[Any, "samples 1"]

    # Whether mean(S) is S. Only then can the linear part be solved in closed form at each step.
    is_unbiased: ClassVar[bool] = False

    @abc.abstractmethod
    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, Curves | float]:
        """The expected data at the noise level `sigma`, and their derivative by the signal."""

    @abc.abstractmethod
    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        """Roughly the signal whose mean is `data`. The search for starts works on this."""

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
