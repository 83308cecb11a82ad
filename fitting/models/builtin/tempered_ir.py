"""Tempered fractional inversion recovery: the M_z of the tempered Bloch equation."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.parameter import Parameter
from ...kernels import Solver
from ...kernels.contour import inverted_recovery
from ...kernels.stepped import stepped_recovery
from ..recovery import FractionalRecovery
from .fractional_ir import FractionalInversionRecovery
from .tempered import Tempered


class TemperedInversionRecovery(FractionalRecovery):
    """S = A0 |M(TI)|, where D^(α,ρ) M = (1 − M)/T1′ from M = 1 − k. M settles at 1/(1 + ρ^α T1′), and not at 1."""

    name: ClassVar[str] = "tempered_ir"
    declared: ClassVar[Mapping[str, Parameter]] = {
        **FractionalInversionRecovery.declared,
        "rho": Tempered.declared["rho"],
    }
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"fractional_ir": {"rho": 0}}
    nested: ClassVar[str | None] = "fractional_ir"
    equation: ClassVar[str] = "|M(TI)|, where the tempered Caputo derivative of M is (1 − M)/T1′ and M(0) = 1 − k"
    reference: ClassVar[str] = "Feng, Liu, Anh and Qin, 2021"
    colour: ClassVar[str | None] = "#009e73"

    A0: Any
    T1prime: Any
    alpha: Any
    inversion: Any
    rho: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        alpha = jnp.where(jnp.isnan(self.alpha), 1, self.alpha)  # a voxel without a fit gives NaN, not an error
        values = 1 / self.T1prime, alpha, jnp.nan_to_num(self.rho), 1 - self.inversion
        if solver == "contour":
            return self.as_measured(inverted_recovery(*values, te))[0]
        rate, alpha, rho, start = (value[..., 0] for value in values)
        return self.as_measured(stepped_recovery(rate, alpha, rho, start, te.ravel()))[0]

    @classmethod
    def tuned_decay(cls, kernel: Solver, coordinates: Any, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
        rate, log_rate_by = coordinates.rate(*x[:2])
        curve, by_log_rate, by_alpha, by_rho, by_start = kernel.recovery(rate.re, x[1], x[3], 1 - x[2])
        by_speed, by_order = (by_log_rate * change.re[None] for change in log_rate_by[:2])
        return cls.as_measured(curve, [by_speed, by_order + by_alpha, -by_start, by_rho])
