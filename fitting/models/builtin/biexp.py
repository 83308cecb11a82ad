"""The biexponential model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.arrays import Points
from ...common.messages import InputError
from ...common.parameter import Parameter, relaxation_time
from ..coordinates import DeclaredCoordinates
from ..formula import model


class _OrderedTimes(DeclaredCoordinates):
    """Whichever of the first two coordinates is lower is T2short, so the order holds throughout the box."""

    def canonical(self, x: Points) -> Points:
        first, second, fraction = x
        xp, in_order = first.__array_namespace__(), first.real <= second.real
        return [xp.where(in_order, first, second), xp.where(in_order, second, first), fraction]

    def box(self, limits: Mapping[str, tuple[Any, Any]]) -> tuple[Points, Points]:
        (least, short_high), (long_low, most) = limits["T2short"], limits["T2long"]
        if least > most:
            raise InputError(f"T2short cannot exceed T2long, but it is at least {least:g} and T2long at most {most:g}")
        short, long = (least, np.minimum(short_high, most)), (np.maximum(long_low, least), most)
        return super().box({**limits, "T2short": short, "T2long": long})


@model(
    T2short=relaxation_time(),
    T2long=relaxation_time(),
    fraction=Parameter(0.0, 1.0, domain=(0.0, 1.0)),
    contains={"mono": {"T2short": "T2", "T2long": "T2", "fraction": 0}},
    coordinates=_OrderedTimes,
    along="te",
    equation="fraction · exp(−t/T2short) + (1 − fraction) exp(−t/T2long)",
)
def biexp(t: Array, T2short: Array, T2long: Array, fraction: Array) -> Array:
    """Two pools that do not exchange. `fraction` is the share of the one that decays faster."""
    return fraction * jnp.exp(-t / T2short) + (1 - fraction) * jnp.exp(-t / T2long)
