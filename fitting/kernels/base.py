"""What the signal models need from a solver."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtemper.arithmetic import Split

from ..common.arrays import Curves, Lanes
from ..runtime.module import Module


class Relaxation(NamedTuple):
    """E_α(−k t^α) with its derivatives: real `Curves`, or a `Split` of them."""

    value: Any
    by_log_k: Any
    by_alpha: Any


class Recovery(NamedTuple):
    """The solution of the tempered equation D^(α,ρ) u = k(1 − u) from u = `start`, with its derivatives."""

    value: Curves
    by_log_k: Curves
    by_alpha: Curves
    by_rho: Curves
    by_start: Curves


class Kernel(Module):
    """The times at which many voxels ("lanes", the last axis) are evaluated, as fractions of the last echo time.

    That is all that a formula needs. A solver adds the constants that it works out from the times.
    """

    # The residual, in peaks, above which a fit with the rough form is as good as one with the final form.
    rough_suffices_above: ClassVar[float] = math.inf
    # Whether one evaluation costs so much that the search should count every one.
    is_costly: ClassVar[bool] = False

    times: Float[Any, "echoes 1"]

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "Kernel":
        """For ranking starts, so it may be in float32. `times` increase from 0 or more, and precession turns by
        at most `fastest` radians over them."""
        return cls.final(times, fastest)

    @classmethod
    def final(cls, times: np.ndarray, fastest: float = 0.0) -> "Kernel":
        """Accurate, for the last stage of a fit."""
        return cls(times[:, None])


class ClosedForm(Kernel):
    """For a formula that is as good in float32, and twice as fast."""

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "Kernel":
        return cls(times[:, None].astype(np.float32))


class Solver(Kernel):
    """A kernel that evaluates E_α(−k t^α)."""

    @abc.abstractmethod
    def decay(self, k: Lanes, alpha: Lanes) -> Relaxation:
        """For real k > 0."""

    @abc.abstractmethod
    def precession(self, k: Split, alpha: Lanes) -> Relaxation:
        """For k in the fourth quadrant."""

    @abc.abstractmethod
    def recovery(self, k: Lanes, alpha: Lanes, rho: Lanes, start: Lanes) -> Recovery:
        """For real k > 0."""
