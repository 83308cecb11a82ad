"""What the signal models need from a solver."""

import abc
from typing import Any, NamedTuple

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

    times: Float[Any, "echoes 1"]

    @classmethod
    @abc.abstractmethod
    def rough(cls, times: np.ndarray, fastest: float) -> "Kernel":
        """Fast, in float32, for ranking starts. `times` increase from 0 or more; precession turns by at most `fastest`
        radians over them."""

    @classmethod
    @abc.abstractmethod
    def final(cls, times: np.ndarray, fastest: float) -> "Kernel":
        """Accurate, for the last stage of a fit."""

    @abc.abstractmethod
    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        """For real k > 0."""

    @abc.abstractmethod
    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        """For k in the fourth quadrant."""
