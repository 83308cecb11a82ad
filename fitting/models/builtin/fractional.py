"""The time-fractional model, and what the models that extend it share."""

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.arithmetic import Split
from jaxtemper.special import relaxation_function

from ...common.arrays import Curves, Jacobian, Lanes, Points
from ...common.parameter import Parameter, relaxation_time
from ...kernels import SOLVERS, Kernel, Solver
from ...kernels.stepped import stepped_relaxation
from ...runtime.fusion import fusion_barrier
from ..coordinates import Candidates, Coordinates, Parameters
from ..speed import SpeedCoordinates, SpeedModel

# How many values of α the dictionary has.
ORDERS = 6


class OrderCoordinates(SpeedCoordinates):
    """The first coordinate follows τ = T2′^(1/α), or T2′ itself when the bounds are on T2′. The second is α."""

    def decode(self, x: Points) -> Parameters:
        return BlochModel.with_all_forms(super().decode(x))

    def rate(self, first: Lanes, alpha: Lanes, scaled_omega: Any = 0) -> tuple[Split, list[Split]]:
        """k = 1/T2′ − iω for time in units of t_max, and the derivatives of log k by the axes of τ, α and ω."""
        speed, growth = self.speed(first)
        log_t_max = jnp.log(self.t_max)
        unit = jnp.exp((alpha - 1) * log_t_max)
        if self.names[0] == "T2prime":
            real, by_speed, by_alpha = speed * unit, growth / speed, log_t_max
        else:
            real, by_speed, by_alpha = jnp.exp(alpha * jnp.log(speed)), alpha * growth / speed, jnp.log(speed)
        k = Split(real, -unit * scaled_omega)
        changes = Split(real * by_speed, 0), Split(real * by_alpha, k.im * log_t_max), Split(0, -unit)
        return k, fusion_barrier([change / k for change in changes])


class BlochModel(SpeedModel):
    """A solution of the Bloch equation with a Caputo derivative of order α."""

    coordinates: ClassVar[type[Coordinates]] = OrderCoordinates
    solvers: ClassVar[Mapping[str, type[Kernel]]] = SOLVERS

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        if "T2prime" in values:
            return {"tau": values["T2prime"] ** (1 / values["alpha"]), **values}
        return {"T2prime": values["tau"] ** values["alpha"], **values}

    @staticmethod
    def guess_decay_time(values: Mapping[str, Any]) -> np.ndarray | None:
        """From the real part of the transform's pole, which dominates the early decay."""
        k, alpha = 1 / values["T2prime"] + 1j * abs(values.get("omega", 0)), values["alpha"]
        direction = np.minimum((np.pi - np.angle(k)) / alpha, np.pi)
        return 2.2 / (values.get("rho", 0) - abs(k) ** (1 / alpha) * np.cos(direction))


def relaxation(k: Array, alpha: Array, te: Array, solver: str) -> Array:
    """E_α(−k t^α), the solution of D^α u = −ku from u = 1."""
    alpha = jnp.where(jnp.isnan(k), 1, alpha)  # a voxel without a fit gives NaN, not an error
    if solver == "contour":
        return relaxation_function(-k * jnp.where(te == 0, 0, jnp.where(te == 0, 1, te) ** alpha), alpha)
    return stepped_relaxation(k[..., 0], alpha[..., 0], te.ravel())


class Fractional(BlochModel):
    """S(t) = A0 E_α(−t^α/T2′) + C, with T2′ in s^α."""

    name: ClassVar[str] = "fractional"
    declared: ClassVar[Mapping[str, Parameter]] = {
        "T2prime": relaxation_time("s^alpha", symbol="T2′"),
        "tau": relaxation_time(symbol="τ", instead_of="T2prime"),
        "alpha": Parameter(0.3, 1.0, symbol="α", domain=(0.05, 1.0), positive=True, prior=(0.75, 0.6)),
    }
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {"mono": {"T2prime": "T2", "tau": "T2", "alpha": 1}}
    nested: ClassVar[str | None] = "mono"
    many_minima: ClassVar[bool] = False
    equation: ClassVar[str] = "E_α(−t^α/T2′)"
    reference: ClassVar[str] = "Magin et al., 2009"
    colour: ClassVar[str | None] = "#e69f00"
    dashes: ClassVar[tuple[int, ...]] = (5, 4)

    A0: Any
    T2prime: Any
    alpha: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        return relaxation(1 / self.T2prime, self.alpha, te, solver)

    @staticmethod
    def tuned_decay(kernel: Solver, coordinates: OrderCoordinates, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
        k, log_k_by = coordinates.rate(*x)
        value, by_log_k, by_alpha = kernel.decay(k.re, x[1])
        return value, [by_log_k * log_k_by[0].re[None], by_log_k * log_k_by[1].re[None] + by_alpha]

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        # The monoexponential optimum is a start too, and covers α near 1. Another is made only if it is as good.
        orders = np.linspace(lower["alpha"], upper["alpha"], ORDERS, endpoint=False)
        return Candidates(np.array([list(itertools.product(speeds, orders))]), always=0, best=1, within=1.05)
