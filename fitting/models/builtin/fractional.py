"""The time-fractional model, and what the models that extend it share."""

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.special import relaxation_function

from ...common.arrays import Curves, Jacobian, Lanes
from ...common.parameter import Parameter, relaxation_time
from ...kernels import SOLVERS, Kernel, Solver
from ...kernels.stepped import stepped_relaxation
from ..coordinates import Candidates, Coordinates
from ..speed import OrderCoordinates, SpeedModel, with_tau

# How many values of α the dictionary has.
ORDERS = 6


class BlochModel(SpeedModel):
    """A solution of the Bloch equation with a Caputo derivative of order α."""

    coordinates: ClassVar[type[Coordinates]] = OrderCoordinates
    solvers: ClassVar[Mapping[str, type[Kernel]]] = SOLVERS

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        return with_tau(values, OrderCoordinates.constant)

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
