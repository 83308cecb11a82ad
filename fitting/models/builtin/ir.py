"""Exponential inversion recovery."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.messages import InputError
from ...common.parameter import Parameter
from ...kernels import SOLVERS, ClosedForm, Kernel
from ..recovery import INVERSION, RecoveryModel, recovery_time


class InversionRecovery(RecoveryModel):
    """S = A0 |1 − k exp(−TI/T1) + (k − 1) exp(−TR/T1)|, without the last term where TR is constant."""

    name: ClassVar[str] = "ir"
    declared: ClassVar[Mapping[str, Parameter]] = {"T1": recovery_time(), "inversion": INVERSION}
    constants: ClassVar[Mapping[str, Any]] = {**RecoveryModel.constants, "tr": None}
    solvers: ClassVar[Mapping[str, type[Kernel]]] = dict.fromkeys(SOLVERS, ClosedForm)
    many_minima: ClassVar[bool] = False
    equation: ClassVar[str] = "|1 − k exp(−TI/T1)|"
    reference: ClassVar[str] = "Barral et al., 2010"
    colour: ClassVar[str | None] = "#0072b2"

    A0: Any
    T1: Any
    inversion: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str, columns: Mapping[str, Array] | None = None) -> Array:
        curve = 1 - self.inversion * jnp.exp(-te / self.T1)
        if self.constants["uses_tr"]:
            curve += (self.inversion - 1) * jnp.exp(-_repetition_times(columns).reshape(te.shape) / self.T1)
        return self.as_measured(curve)[0]

    @classmethod
    def tuned_decay(
        cls, kernel: Kernel, coordinates: Any, x: tuple[Lanes, ...], columns: Mapping[str, Array] | None = None
    ) -> tuple[Curves, Jacobian]:
        speed, growth, k = (row[None] for row in (*coordinates.speed(x[0]), x[1]))
        left = jnp.exp(-speed * kernel.times)
        curve, by_speed, by_k = 1 - k * left, k * kernel.times * left, -left
        if cls.constants["uses_tr"]:
            periods = _repetition_times(columns)[:, None] / coordinates.t_max
            left = jnp.exp(-speed * periods)
            curve, by_speed, by_k = curve + (k - 1) * left, by_speed - (k - 1) * periods * left, by_k + left
        return cls.as_measured(curve, [growth * by_speed, by_k])


def _repetition_times(columns: Mapping[str, Array] | None) -> Array:
    if "tr" not in (columns or {}):
        raise InputError("this ir allows for a repetition time that varies, so give it a protocol with ti and tr")
    return jnp.asarray((columns or {})["tr"])
