"""An exponential in a field gradient that is not known."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import NOT_NEGATIVE, Parameter, relaxation_time
from ..formula import model


@model(
    T2=relaxation_time(),
    spread=Parameter(0.0, lambda t_max: 4 / t_max, "Hz", domain=NOT_NEGATIVE),
    contains={"mono": {"spread": 0}},
    along="te",
    equation="|sinc(spread·t)| exp(−t/T2)",
    reference="Fernández-Seara and Wehrli, 2000",
)
def sinc(t: Array, T2: Array, spread: Array) -> Array:
    """An ideal slice, across which the field changes by `spread`."""
    # As a complex decay, it keeps its sign when the phase is fitted, and otherwise loses it.
    return jnp.sinc(spread * t) * jnp.exp(-t / T2) + 0j
