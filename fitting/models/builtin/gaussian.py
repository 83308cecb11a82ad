"""An exponential with Gaussian dephasing."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import NOT_NEGATIVE, Parameter, relaxation_time
from ..formula import model


@model(
    T2=relaxation_time(),
    width=Parameter(0.0, lambda t_max: 20 / t_max, "1/s", domain=NOT_NEGATIVE),
    contains={"mono": {"width": 0}},
    along="te",
    equation="exp(−t/T2 − (width·t)²/2)",
)
def gaussian(t: Array, T2: Array, width: Array) -> Array:
    """A voxel whose angular frequencies are spread normally, with the standard deviation `width`."""
    return jnp.exp(-t / T2 - (width * t) ** 2 / 2)
