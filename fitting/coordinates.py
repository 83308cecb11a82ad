"""The coordinates in which the nonlinear parameters are optimised.

They are dimensionless, and each depends on one bounded parameter, so that bounds stay a box:
(log(1 + t_max/4τ), α, ρ·t_max, ω·t_max). The first is logarithmic for fast decays and linear for slow ones, which
straightens the valley along which 1/τ trades against ρ. A smaller model uses a prefix.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtemper.arithmetic import Split

from .kernels import Lanes

Parameters = dict[str, np.ndarray]

NEUTRAL = {"alpha": 1.0, "rho": 0.0, "omega": 0.0}
_KNEE = 4.0


class Coordinates(eqx.Module):
    """`primed` puts T2′ in the place of τ = T2′^(1/α), for when the bounds are on T2′."""

    t_max: Any
    primed: bool = eqx.field(static=True, default=False)

    @property
    def names(self) -> tuple[str, ...]:
        return ("T2prime" if self.primed else "tau", *NEUTRAL)

    def encode(self, values: Mapping[str, Any], count: int) -> np.ndarray:
        """The first `count` coordinates, as rows. Parameters that `values` lacks take their neutral values."""
        time, alpha, rho, omega = ({**NEUTRAL, **values}[name] for name in self.names)
        rows = np.log1p(self.t_max / (_KNEE * time)), alpha, rho * self.t_max, omega * self.t_max
        return np.stack(np.broadcast_arrays(*rows[:count]))

    def decode(self, x: Any) -> Parameters:
        """The parameters that `x` stands for, with τ and T2′ both. NumPy or JAX."""
        scaled = zip(NEUTRAL, x[1:], (1, self.t_max, self.t_max), strict=False)
        return with_both_times(
            {self.names[0]: self.t_max / (_KNEE * x.__array_namespace__().expm1(x[0]))}
            | {n: v / s for n, v, s in scaled}
        )

    def gradients(self, x: np.ndarray) -> dict[str, dict[int, Any]]:
        """For each parameter, its derivatives along the coordinates on which it depends."""
        values, by_first = self.decode(x), 1 / np.expm1(-x[0])
        own, other = ("T2prime", "tau") if self.primed else ("tau", "T2prime")
        slopes: dict[str, dict[int, Any]] = {own: {0: values[own] * by_first}}
        if len(x) > 1:
            exponent, by_alpha = (1 / x[1], -1 / x[1] ** 2) if self.primed else (x[1], 1)
            slopes[other] = {0: values[other] * exponent * by_first, 1: values[other] * by_alpha * np.log(values[own])}
        return slopes | {name: {i: 1 if i == 1 else 1 / self.t_max} for i, name in enumerate(self.names[: len(x)]) if i}

    def speed(self, first: Lanes) -> tuple[Lanes, Lanes]:
        """t_max/τ, and its derivative."""
        return _KNEE * jnp.expm1(first), _KNEE * jnp.exp(first)

    def rate(self, x: Sequence[Lanes]) -> tuple[Split, list[Split]]:
        """k = 1/T2′ − iω for time in units of t_max, and the derivatives of log k by the axes of τ, α and ω."""
        (speed, growth), alpha, log_t_max = self.speed(x[0]), x[1], jnp.log(self.t_max)
        unit = jnp.exp((alpha - 1) * log_t_max)
        if self.primed:
            real, by_speed, by_alpha = speed * unit, growth / speed, log_t_max
        else:
            real, by_speed, by_alpha = jnp.exp(alpha * jnp.log(speed)), alpha * growth / speed, jnp.log(speed)
        k = Split(real, -unit * (x[3] if len(x) > 3 else 0))
        changes = Split(real * by_speed, 0), Split(real * by_alpha, k.im * log_t_max), Split(0, -unit)
        return k, [change / k for change in changes]


def with_both_times(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, completed with whichever of τ and T2′ it lacks. A monoexponential T2 is both."""
    alpha = values.get("alpha")
    if "T2prime" in values:
        return {"tau": values["T2prime"] if alpha is None else values["T2prime"] ** (1 / alpha), **values}
    tau = values["tau"] if "tau" in values else values["T2"]
    return {"tau": tau, "T2prime": tau if alpha is None else tau**alpha, **values}
