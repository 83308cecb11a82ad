"""Time-fractional inversion recovery."""

from collections.abc import Mapping
from typing import Any, ClassVar

from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.parameter import Parameter
from ...kernels import Solver
from ..recovery import INVERSION, FractionalRecovery, recovery_time
from .fractional import Fractional, relaxation


class FractionalInversionRecovery(FractionalRecovery):
    """S = A0 |1 − k E_α(−TI^α/T1′)|, with T1′ in s^α."""

    name: ClassVar[str] = "fractional_ir"
    declared: ClassVar[Mapping[str, Parameter]] = {
        "T1prime": recovery_time("s^alpha", symbol="T1′"),
        "tau": recovery_time(symbol="τ", instead_of="T1prime"),
        "alpha": Fractional.declared["alpha"],
        "inversion": INVERSION,
    }
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"ir": {"T1prime": "T1", "tau": "T1", "alpha": 1}}
    nested: ClassVar[str | None] = "ir"
    equation: ClassVar[str] = "|1 − k E_α(−TI^α/T1′)|"
    reference: ClassVar[str] = "Magin et al., 2009"
    colour: ClassVar[str | None] = "#e69f00"

    A0: Any
    T1prime: Any
    alpha: Any
    inversion: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        return self.as_measured(1 - self.inversion * relaxation(1 / self.T1prime, self.alpha, te, solver))[0]

    @classmethod
    def tuned_decay(cls, kernel: Solver, coordinates: Any, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
        (rate, log_rate_by), k = coordinates.rate(*x[:2]), x[2][None]
        left, by_log_rate, by_alpha = kernel.decay(rate.re, x[1])
        by_speed, by_order = (by_log_rate * change.re[None] for change in log_rate_by[:2])
        return cls.as_measured(1 - k * left, [-k * by_speed, -k * (by_order + by_alpha), -left])
