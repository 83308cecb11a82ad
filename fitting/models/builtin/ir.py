"""Exponential inversion recovery."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.messages import InputError
from ...common.parameter import Parameter
from ...kernels import SOLVERS, ClosedForm, Kernel
from ..coordinates import Candidates, evenly_spread
from ..recovery import INVERSION, RecoveryModel, recovery_time

_POINTS = 256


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
        rate, k = jnp.exp(-x[0])[None], x[1][None] * coordinates.widths[1]
        elapsed = kernel.times * (coordinates.t_max * rate)
        left = jnp.exp(-elapsed)
        curve, by_log_t1, by_k = 1 - k * left, -k * elapsed * left, -left
        if cls.constants["uses_tr"]:
            period = _repetition_times(columns)[:, None] * rate
            left = jnp.exp(-period)
            curve, by_log_t1, by_k = curve + (k - 1) * left, by_log_t1 + (k - 1) * period * left, by_k + left
        return cls.as_measured(curve, [by_log_t1, by_k * coordinates.widths[1]])

    @classmethod
    def starts(cls, coordinates: Any, lower: np.ndarray, upper: np.ndarray, times: np.ndarray) -> Candidates:
        """The sample nearest to the null may lie on either side of it, and each gives a minimum. So one group has an
        even number of samples before its null, and the other an odd number."""
        points = lower + evenly_spread(_POINTS, 2) * (upper - lower)
        values = coordinates.decode(points.T)
        null = values["T1"] * np.log(values["inversion"].clip(1)) / coordinates.t_max
        groups = points[np.argsort(np.searchsorted(np.unique(times), null) % 2, kind="stable")].reshape(2, -1, 2)
        return Candidates(groups, always=2, best=0)


def _repetition_times(columns: Mapping[str, Array] | None) -> Array:
    if "tr" not in (columns or {}):
        raise InputError("this ir allows for a repetition time that varies, so give it a protocol with ti and tr")
    return jnp.asarray((columns or {})["tr"])
