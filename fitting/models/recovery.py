"""What the models of inversion recovery share: their parameters, their starts, and the sign of their signal."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..common.arrays import Curves, Jacobian, Lanes, Points
from ..common.messages import InputError
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from ..kernels import SOLVERS, Kernel
from .base import CurveShape, SignalModel
from .coordinates import Coordinates, DeclaredCoordinates, Parameters

# A perfect inversion is 2, and a saturation 1. A short repetition time lowers it, and a Look–Locker readout raises it.
INVERSION = Parameter(0.5, 2.5, symbol="k", domain=(0.0, np.inf), prior=(0.68, 0.5))


def recovery_time(unit: str = "s", symbol: str | None = None, instead_of: str | None = None) -> Parameter:
    """A time from far before the first inversion time to far beyond the last."""
    ends = (lambda t_max: t_max / 500, lambda t_max: 50 * t_max)
    return Parameter(*ends, unit, log=True, symbol=symbol, prior=(0.52, 0.4), instead_of=instead_of)


class RecoveryModel(SignalModel):
    """S = A0 · M_z/M0, from M_z(0) = (1 − k) M0.

    `polarity` is 0 for magnitudes, 1 for signed data, and −1 for those that are upside down. `uses_tr` says whether the
    repetition time varies. A constant one only changes the meaning of A0 and k.
    """

    along: ClassVar[str | None] = "ti"
    arguments: ClassVar[tuple[str, ...]] = ("ti",)
    constants: ClassVar[Mapping[str, Any]] = {"polarity": 0, "uses_tr": None}

    @classmethod
    def as_measured(cls, curve: Array, jacobian: Jacobian | None = None) -> tuple[Curves, Jacobian]:
        """M_z and its derivatives, with the sign that the data give them."""
        sign = 1 if cls.uses_phase else cls.constants["polarity"] or jnp.where(curve < 0, -1, 1).astype(curve.dtype)
        return sign * curve, [sign * column for column in jacobian or ()]

    @classmethod
    def curve_shape(cls) -> CurveShape:
        return CurveShape(is_signed=bool(cls.constants["polarity"]), rises=True)

    @staticmethod
    def constants_from_protocol(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
        if constants["polarity"] not in (-1, 0, 1):
            raise InputError(f"polarity is 0 for magnitudes, or 1 or -1 for signed data; got {constants['polarity']}")
        return {"uses_tr": int("tr" in protocol.varying)} if constants["uses_tr"] is None else {}


class _BothTimes(DeclaredCoordinates):
    """The first coordinate is the logarithm of τ = T1′^(1/α), or of T1′ itself when the bounds are on T1′."""

    def decode(self, x: Points) -> Parameters:
        return FractionalRecovery.with_all_forms(super().decode(x))


class FractionalRecovery(RecoveryModel):
    """A solution of the Bloch equation for M_z, with a Caputo derivative of order α."""

    coordinates: ClassVar[type[Coordinates]] = _BothTimes
    solvers: ClassVar[Mapping[str, type[Kernel]]] = SOLVERS

    @staticmethod
    def rate(coordinates: Any, first: Lanes, alpha: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """1/T1′ for time in units of t_max, and its logarithm's derivatives by the first coordinate and by α."""
        log_t_max, ones = jnp.log(coordinates.t_max), jnp.ones_like(alpha)
        if coordinates.names[0] == "T1prime":
            return jnp.exp(alpha * log_t_max - first), -ones, log_t_max * ones
        return jnp.exp(alpha * (log_t_max - first)), -alpha, log_t_max - first

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        if "T1prime" in values:
            return {"tau": values["T1prime"] ** (1 / values["alpha"]), **values}
        return {"T1prime": values["tau"] ** values["alpha"], **values}

    @staticmethod
    def constants_from_protocol(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
        if constants["uses_tr"] or "tr" in protocol.varying:
            raise InputError(
                "the repetition time varies, which a fractional recovery cannot describe, since it would remember all "
                "the earlier pulses; ir allows for it"
            )
        return RecoveryModel.constants_from_protocol(protocol, constants)
