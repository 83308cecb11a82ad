"""The fractional Bloch model with precession, and no tempering."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.parameter import Parameter
from ...kernels import Solver
from ..coordinates import Candidates
from ..speed import OrderCoordinates
from .fractional import BlochModel, Fractional, relaxation
from .tempered import Tempered


class Precessing(BlochModel):
    """S(t) = A0 |E_α(−(1/T2′ + iω) t^α)| + C: the tempered model with ρ = 0."""

    name: ClassVar[str] = "precessing"
    declared: ClassVar[Mapping[str, Parameter]] = {**Fractional.declared, "omega": Tempered.declared["omega"]}
    declared_with_phase: ClassVar[Mapping[str, Parameter]] = Tempered.declared_with_phase
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"fractional": {"omega": 0}}
    nested: ClassVar[str | None] = "fractional"
    turns_with: ClassVar[str | None] = "omega"
    equation: ClassVar[str] = "|E_α(−(1/T2′ + iω) t^α)|"
    reference: ClassVar[str] = "Qin et al., cited by Feng, Liu, Anh and Qin, 2021"

    A0: Any
    T2prime: Any
    alpha: Any
    omega: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        curve = relaxation(1 / self.T2prime + 1j * self.omega, self.alpha, te, solver)
        return curve if self.uses_phase else jnp.abs(curve)

    @classmethod
    def tuned_decay(
        cls, kernel: Solver, coordinates: OrderCoordinates, x: tuple[Lanes, ...]
    ) -> tuple[Curves, Jacobian]:
        speed, alpha, omega = x
        untempered = (speed, alpha, jnp.zeros_like(omega), omega)
        tempered = Tempered.with_phase() if cls.uses_phase else Tempered
        curve, (by_speed, by_alpha, _, by_omega) = tempered.tuned_decay(kernel, coordinates, untempered)
        return curve, [by_speed, by_alpha, by_omega]

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        found = Tempered.candidates(speeds, lower, upper)
        groups = np.delete(found.groups, 2, axis=-1)
        # Without ρ, it is the speed that may shift a little.
        return found._replace(groups=groups, reach=np.array([[[0.04, 0, 0]]]))
