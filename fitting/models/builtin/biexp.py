"""The biexponential model."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import Parameter, relaxation_time
from ..coordinates import OrderedCoordinates
from ..formula import model


class _OrderedTimes(OrderedCoordinates):
    smaller, larger = "T2short", "T2long"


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
