"""T1 from spoiled gradient echoes at variable flip angles."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...common.messages import InputError
from ...common.parameter import Parameter
from ...data.known import b1_unit
from ...data.protocol import Protocol
from ..base import CurveShape
from ..coordinates import grid_starts
from ..formula import model

_NEEDS_TR = "vfa needs the repetition time: give the protocol a column tr, or fix tr, in seconds"


def _checked(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
    if not (protocol["tr"].min() if "tr" in protocol else constants["tr"] or 0) > 0:
        raise InputError(_NEEDS_TR)
    if "tr" not in protocol and (doubts := Protocol.of({"flip": protocol["flip"], "tr": constants["tr"]}).doubts()):
        raise InputError(doubts[0])
    return {"B1": constants["B1"] / b1_unit(constants["B1"])}


@model(
    T1=Parameter(0.005, 10.0, "s", log=True, prior=(0.68, 0.5)),
    known={"B1": 1.0},
    along="flip",
    starts=grid_starts,
    many_minima=False,
    constants_from_protocol=_checked,
    shape_of_curves=CurveShape(rises=True, faintest=1e-3),
    equation="sin θ (1 − E)/(1 − E cos θ), where θ is B1 times the flip angle and E = exp(−TR/T1)",
    reference="Fram et al., 1987",
    colour="#0072b2",
)
def vfa(flip: Array, T1: Array, B1: Array, tr: Any = None) -> Array:
    """The steady state of a perfectly spoiled gradient echo. `B1` is the true flip angle over the nominal one."""
    if tr is None:
        raise InputError(_NEEDS_TR)
    angle, regained = jnp.radians(B1 * flip), -jnp.expm1(-tr / T1)
    # 1 − E cos θ, in a form that keeps its digits when θ and TR are small.
    return jnp.sin(angle) * regained / (regained + 2 * (1 - regained) * jnp.sin(angle / 2) ** 2)
