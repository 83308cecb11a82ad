"""The tempered fractional Bloch model."""

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.arithmetic import Split

from ...common.arrays import Curves, Jacobian, Lanes, from_parts
from ...common.parameter import NOT_NEGATIVE, Parameter
from ...kernels import Solver
from ..coordinates import Candidates
from ..speed import OrderCoordinates
from .fractional import BlochModel, Fractional, relaxation

# Orders, as fractions of the way from α's upper bound to its lower one.
_RINGING_ORDERS = np.array([0.03, 0.07, 0.12, 0.18, 0.25, 0.33, 0.43])
_SMOOTH_ORDERS = np.array([[1.0, 0.85], [0.7, 0.56]])
_MOST_FREQUENCIES = 64
_SPEEDS = 28
_SCORED_SHARE = 1 / 4


class Tempered(BlochModel):
    """S(t) = A0 e^(−ρt) |E_α(−(1/T2′ + iω) t^α)| + C, with T2′ in s^α, ρ in 1/s and ω in rad/s^α."""

    name: ClassVar[str] = "tempered"
    declared: ClassVar[Mapping[str, Parameter]] = {
        **Fractional.declared,
        # Fixing ρ at 0 raises the MSE of real images by about 1% at most, so its prior leans to small values.
        "rho": Parameter(0.0, lambda t_max: 10 / t_max, "1/s", symbol="ρ", domain=NOT_NEGATIVE, prior=(0.025, 0.75)),
        "omega": Parameter(0.0, 250.0, "rad/s^alpha", symbol="ω", domain=NOT_NEGATIVE, prior=(0.25, 0.8)),
    }
    # The phase shows which way the precession turns.
    declared_with_phase: ClassVar[Mapping[str, Parameter]] = {
        "omega": Parameter(-250.0, 250.0, "rad/s^alpha", symbol="ω", prior=(0.5, 0.75))
    }
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {
        "fractional": {"rho": 0, "omega": 0},
        "precessing": {"rho": 0},
    }
    nested: ClassVar[str | None] = "fractional"
    turns_with: ClassVar[str | None] = "omega"
    equation: ClassVar[str] = "exp(−ρt) |E_α(−(1/T2′ + iω) t^α)|"
    reference: ClassVar[str] = "Feng, Liu, Anh and Qin, 2021"
    colour: ClassVar[str | None] = "#009e73"

    A0: Any
    T2prime: Any
    alpha: Any
    rho: Any
    omega: Any
    C: Any = 0.0

    def decay(self, te: Array, solver: str) -> Array:
        curve = jnp.exp(-self.rho * te) * relaxation(1 / self.T2prime + 1j * self.omega, self.alpha, te, solver)
        return curve if self.uses_phase else jnp.abs(curve)

    @classmethod
    def tuned_decay(
        cls, kernel: Solver, coordinates: OrderCoordinates, x: tuple[Lanes, ...]
    ) -> tuple[Curves, Jacobian]:
        return (_complex_decay if cls.uses_phase else _modulus_of_decay)(kernel, coordinates, x)

    @staticmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        """At high α the curve rings, and each frequency has a minimum of its own. At low α there is one broad basin."""

        # Each point is scored as if its decay could shift half way to the next, so fewer speeds will do.
        logarithms, spacing = np.linspace(0, np.log1p(speeds[-1]), _SPEEDS, retstep=True)
        speeds = np.expm1(logarithms)
        slow_orders, order_spacing = np.linspace(np.log(0.012), np.log(0.6), _SPEEDS, retstep=True)

        def orders(fractions: np.ndarray) -> np.ndarray:
            return upper["alpha"] - fractions * (upper["alpha"] - lower["alpha"])

        def decays(alphas: np.ndarray, omegas: Any) -> list[tuple[float, ...]]:
            choices = itertools.product(omegas, alphas, (0, 0.5, 1), speeds)
            return [(speed * (1 - share), alpha, speed * share, omega) for omega, alpha, share, speed in choices]

        def ringing(omega: float) -> list[tuple[float, ...]]:
            # With little other decay, α and ω alone set its speed, so α needs finer steps.
            alphas = orders(np.exp(slow_orders))
            slow = [(speed, alpha, rho, omega) for speed, rho in ((0, 0), (0.7, 0), (0, 0.7)) for alpha in alphas]
            return decays(orders(_RINGING_ORDERS), [omega]) + slow

        # For each sign that ω may have, the least and the most of its size.
        sides = [
            (sign, max(0, low), high)
            for sign, low, high in ((1, lower["omega"], upper["omega"]), (-1, -upper["omega"], -lower["omega"]))
            if high > 0
        ] or [(1, 0, 0)]
        omegas = np.concatenate([sign * _frequencies(low, high) for sign, low, high in sides])
        smooth = [
            decays(alphas, sign * (low + np.array([0.3, 1, 2.2, 5])))
            for sign, low, _ in sides
            for alphas in orders(_SMOOTH_ORDERS)
        ]
        groups = np.array(smooth + [ringing(omega) for omega in omegas])
        reach, slow = np.zeros(groups.shape), np.s_[len(smooth) :, -3 * _SPEEDS :, 1]
        reach[..., 2] = spacing / 2 * (1 + groups[..., 0] + groups[..., 2])
        reach[slow] = order_spacing / 2 * (upper["alpha"] - groups[slow])
        best = min(len(omegas), 3 + len(omegas) // len(sides) // 10)
        found = Candidates(groups, always=len(smooth), best=best, reach=reach, share=_SCORED_SHARE)
        # The phase ranks the groups so well that no start need be tried on trust. That halves the search.
        return found._replace(always=0, best=best + 2, within=2.0) if len(sides) > 1 else found


def _modulus_of_decay(kernel: Solver, coordinates: OrderCoordinates, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
    k, log_k_by = coordinates.rate(x[0], x[1], x[3])
    value, by_log_k, by_alpha = kernel.precession(k, x[1])
    modulus, fading = jnp.sqrt(value.abs2() + 1e-30), jnp.exp(-x[2][None] * kernel.times)
    curve = fading * modulus
    # The curve changes by the real part of this, times the change in E.
    direction = value.conj() * (fading / modulus)
    along_k = direction * by_log_k
    by_speed, by_order, by_omega = ((along_k * change[None]).re for change in log_k_by)
    return curve, [by_speed, by_order + (direction * by_alpha).re, -kernel.times * curve, by_omega]


def _complex_decay(kernel: Solver, coordinates: OrderCoordinates, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
    """The kernel takes 1/T2′ − i|ω|. For a positive ω the decay is the conjugate of what it gives."""
    sign = jnp.where(x[3] < 0, -1, 1).astype(x[3].dtype)
    k, log_k_by = coordinates.rate(x[0], x[1], sign * x[3])
    value, by_log_k, by_alpha = kernel.precession(k, x[1])
    fading = jnp.exp(-x[2][None] * kernel.times)

    def tempered(part: Split) -> Curves:
        return from_parts(fading * part.re, -sign[None] * fading * part.im)

    by_speed, by_order, by_omega = (by_log_k * change[None] for change in log_k_by)
    jacobian = [by_speed, by_order + by_alpha, value * -kernel.times, by_omega * sign[None]]
    return tempered(value), list(map(tempered, jacobian))


def _frequencies(low: float, high: float) -> np.ndarray:
    """About one per radian of phase at the last echo, and closer near 0. None is 0, where ω has no gradient."""
    levels = [max(low, min(0.5, high / 2))]
    while levels[-1] < high:
        levels.append(levels[-1] + min(0.5 + 0.15 * levels[-1], 1.2 + 0.03 * levels[-1]))
    chosen = np.unique(np.linspace(0, len(levels) - 1, _MOST_FREQUENCIES).round().astype(int))
    return np.minimum(levels, high)[chosen]
