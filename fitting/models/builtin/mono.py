"""The monoexponential model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.parameter import Parameter, relaxation_time
from ...kernels import SOLVERS, ClosedForm, Kernel
from ..coordinates import Candidates
from ..speed import SpeedCoordinates, SpeedModel
from .fractional import ORDERS


class Mono(SpeedModel):
    """S(t) = A0 exp(−t/T2) + C.

    >>> round(float(Mono(A0=100, T2=0.05, C=0)([0.05])[0]), 2)
    36.79
    """

    name: ClassVar[str] = "mono"
    declared: ClassVar[Mapping[str, Parameter]] = {"T2": relaxation_time()}
    solvers: ClassVar[Mapping[str, type[Kernel]]] = dict.fromkeys(SOLVERS, ClosedForm)
    many_minima: ClassVar[bool] = False
    decay_time_is: ClassVar[str | None] = "T2"
    equation: ClassVar[str] = "exp(−t/T2)"
    colour: ClassVar[str | None] = "#0072b2"

    A0: Any
    T2: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        return jnp.exp(-te / self.T2)

    @staticmethod
    def tuned_decay(kernel: Kernel, coordinates: SpeedCoordinates, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
        speed, growth = coordinates.speed(x[0])
        curve = jnp.exp(-speed[None] * kernel.times)
        return curve, [-growth[None] * kernel.times * curve]

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        # With as many points as the fractional model's dictionary, this one shares its compiled program.
        finer = np.interp(np.linspace(0, len(speeds) - 1, ORDERS * len(speeds)), np.arange(len(speeds)), speeds)
        return Candidates(finer[None, :, None], always=1, best=0)
