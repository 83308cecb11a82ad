"""What the models of inversion recovery share: their parameters, their starts, and the sign of their signal."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..common.arrays import Curves, Jacobian
from ..common.messages import InputError
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from ..kernels import SOLVERS, Kernel
from ..kernels.contour import FineContour, inverted_recovery
from .base import CurveShape, SignalModel
from .coordinates import Candidates, Coordinates, evenly_spread
from .speed import OrderCoordinates, SpeedCoordinates, with_tau

# A perfect inversion is 2, and a saturation 1. A short repetition time lowers it, and a Look–Locker readout raises it.
INVERSION = Parameter(0.5, 2.5, symbol="k", domain=(0.0, np.inf), prior=(0.68, 0.5))

_POINTS_TRIED, _MOST_TIMES = 2**14, 12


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
    coordinates: ClassVar[type[Coordinates]] = SpeedCoordinates

    @classmethod
    def as_measured(cls, curve: Array, jacobian: Jacobian | None = None) -> tuple[Curves, Jacobian]:
        """M_z and its derivatives, with the sign that the data give them."""
        sign = 1 if cls.uses_phase else cls.constants["polarity"] or jnp.where(curve < 0, -1, 1).astype(curve.dtype)
        return sign * curve, [sign * column for column in jacobian or ()]

    @classmethod
    def starts(cls, coordinates: Any, lower: np.ndarray, upper: np.ndarray, times: np.ndarray) -> Candidates:
        """Magnitudes have a minimum for each number of samples that may lie before the null. So the points are grouped
        by that, and each group has as many, however small a part of the box it is."""
        dimensions, times = len(lower), np.unique(times) * coordinates.t_max
        points = lower + evenly_spread(_POINTS_TRIED, dimensions) * (upper - lower)
        values, some = coordinates.decode(points.T), np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)
        rate, alpha, rho = 1 / values.get("T1", values.get("T1prime")), values.get("alpha", 1.0), values.get("rho", 0.0)
        curves = inverted_recovery(rate, alpha, rho, 1 - values["inversion"], times[np.unique(some), None], pairs=3)
        # A tempered curve may also fall towards 0 from above, which looks like the part before a null.
        kinds = np.where(curves[-1] < curves[0], -1, (curves < 0).sum(0))
        counts, group, sizes = np.unique(kinds, return_inverse=True, return_counts=True)

        members = min(4 ** (dimensions + 1), 512)
        groups = np.array([np.resize(points[group == one], (members, dimensions)) for one in range(len(counts))])
        spacing = (sizes[:, None, None] / _POINTS_TRIED / members) ** (1 / dimensions) * (upper - lower)
        return Candidates(groups, always=0, best=min(dimensions, len(groups)), reach=spacing / 2)

    @classmethod
    def curve_shape(cls) -> CurveShape:
        return CurveShape(is_signed=bool(cls.constants["polarity"]), rises=True)

    @staticmethod
    def constants_from_protocol(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
        if constants["polarity"] not in (-1, 0, 1):
            raise InputError(f"polarity is 0 for magnitudes, or 1 or -1 for signed data; got {constants['polarity']}")
        return {"uses_tr": int("tr" in protocol.varying)} if constants["uses_tr"] is None else {}


class _T1Coordinates(OrderCoordinates):
    constant: ClassVar[str] = "T1prime"


class FractionalRecovery(RecoveryModel):
    """A solution of the Bloch equation for M_z, with a Caputo derivative of order α."""

    coordinates: ClassVar[type[Coordinates]] = _T1Coordinates
    solvers: ClassVar[Mapping[str, type[Kernel]]] = SOLVERS | {"contour": FineContour}

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        return with_tau(values, _T1Coordinates.constant)

    @staticmethod
    def constants_from_protocol(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
        if constants["uses_tr"] or "tr" in protocol.varying:
            raise InputError(
                "the repetition time varies, which a fractional recovery cannot describe, since it would remember all "
                "the earlier pulses; ir allows for it"
            )
        return RecoveryModel.constants_from_protocol(protocol, constants)
