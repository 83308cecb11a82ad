"""What the signal models need from a solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxtemper.arithmetic import Split

Lanes = Float[Array, " lanes"]
Curves = Float[Array, "echoes lanes"]


class Relaxation(NamedTuple):
    """E_α(−k t^α) with its derivatives: real `Curves`, or a `Split` of them."""

    value: Any
    by_log_k: Any
    by_alpha: Any


class Kernel(eqx.Module):
    """Evaluates many voxels ("lanes", the last axis) at fixed times, given as fractions of the last echo time."""

    final_dtype: ClassVar[type] = np.float64

    times: Float[Array, "echoes 1"]

    @classmethod
    @abc.abstractmethod
    def build(cls, times: np.ndarray, dtype: type, fastest: float) -> "Kernel":
        """For increasing `times`, of which the first may be 0, and precession up to `fastest` radians in all.

        The search asks for float32, and the last stage of a fit for `final_dtype`.
        """

    @abc.abstractmethod
    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        """For real k > 0."""

    @abc.abstractmethod
    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        """For k in the fourth quadrant."""
