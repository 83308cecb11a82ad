"""Coordinates and starts for a model whose first parameter is a relaxation time, and whose others are pure numbers
or rates.

The first coordinate is log(1 + t_max/4T). That is logarithmic for fast decays and linear for slow ones, which
straightens the valley along which 1/T trades against another rate. Rates are multiplied by t_max.
"""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtemper.arithmetic import Split

from ..common.arrays import Lanes, Points
from ..common.parameter import Limits, Parameter
from ..runtime.fusion import fusion_barrier
from .base import SignalModel
from .coordinates import Candidates, Coordinates, Parameters

_KNEE = 4.0
_SPEEDS = 42


class SpeedCoordinates(Coordinates):
    is_rate: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def spanning(cls, declared: Mapping[str, Parameter], limits: Limits, t_max: float) -> Self:
        return cls(np.float64(t_max), tuple(limits), tuple("/s" in declared[name].unit for name in limits))

    def scales(self) -> list[Any]:
        """What each parameter after the first is multiplied by."""
        return [self.t_max if is_rate else 1 for is_rate in self.is_rate[1:]]

    def encode(self, values: Mapping[str, Any]) -> Points:
        time, *others = (values[name] for name in self.names)
        scaled = (value * scale for value, scale in zip(others, self.scales(), strict=True))
        return np.stack(np.broadcast_arrays(np.log1p(self.t_max / (_KNEE * time)), *scaled))

    def decode(self, x: Points) -> Parameters:
        time = self.t_max / (_KNEE * x[0].__array_namespace__().expm1(x[0]))
        others = (row / scale for row, scale in zip(x[1:], self.scales(), strict=True))
        return dict(zip(self.names, (time, *others), strict=True))

    def speed(self, first: Lanes) -> tuple[Lanes, Lanes]:
        """t_max/T, and its derivative."""
        return _KNEE * jnp.expm1(first), _KNEE * jnp.exp(first)


def with_tau(values: Mapping[str, Any], constant: str) -> dict[str, Any]:
    """With both a fractional equation's `constant`, such as T2′ in s^α, and its time τ = T2′^(1/α)."""
    if constant in values:
        return {"tau": values[constant] ** (1 / values["alpha"]), **values}
    return {constant: values["tau"] ** values["alpha"], **values}


class OrderCoordinates(SpeedCoordinates):
    """The first coordinate follows τ, or the `constant` itself when the bounds are on that. The second is α."""

    constant: ClassVar[str] = "T2prime"

    def decode(self, x: Points) -> Parameters:
        return with_tau(super().decode(x), self.constant)

    def rate(self, first: Lanes, alpha: Lanes, scaled_omega: Any = 0) -> tuple[Split, list[Split]]:
        """k = 1/T2′ − iω for time in units of t_max, and the derivatives of log k by the axes of τ, α and ω."""
        speed, growth = self.speed(first)
        log_t_max = jnp.log(self.t_max)
        unit = jnp.exp((alpha - 1) * log_t_max)
        if self.names[0] == self.constant:
            real, by_speed, by_alpha = speed * unit, growth / speed, log_t_max
        else:
            real, by_speed, by_alpha = jnp.exp(alpha * jnp.log(speed)), alpha * growth / speed, jnp.log(speed)
        k = Split(real, -unit * scaled_omega)
        changes = Split(real * by_speed, 0), Split(real * by_alpha, k.im * log_t_max), Split(0, -unit)
        return k, fusion_barrier([change / k for change in changes])


class SpeedModel(SignalModel):
    along: ClassVar[str | None] = "te"
    coordinates: ClassVar[type[Coordinates]] = SpeedCoordinates

    @staticmethod
    @abc.abstractmethod
    def candidates(speeds: np.ndarray, lower: dict[str, float], upper: dict[str, float]) -> Candidates:
        """Points of t_max/T and the other coordinates, given the speeds that the echoes can tell apart and the box."""

    @classmethod
    def starts(cls, coordinates: Any, lower: np.ndarray, upper: np.ndarray, times: np.ndarray) -> Candidates:
        # From no decay to one that is over before the first echo, in steps of about 10%.
        speeds = np.geomspace(1, 1 + min(4 / times[times > 0][0], 1000), _SPEEDS) - 1
        corners = (dict(zip(coordinates.names, corner, strict=True)) for corner in (lower, upper))
        found = cls.candidates(np.maximum(speeds, 1e-6), *corners)

        speed, *others = np.moveaxis(found.groups, -1, 0)
        time = next(name for name, parameter in cls.declared.items() if parameter.unit == "s")
        values = {time: coordinates.t_max / speed.clip(1e-6)}
        for name, row, scale in zip(coordinates.names[1:], others, coordinates.scales(), strict=True):
            values[name] = row / scale
        return found._replace(groups=np.moveaxis(coordinates.encode(cls.with_all_forms(values)), 0, -1))
