"""The stretched exponential."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import Parameter, relaxation_time
from ..coordinates import grid_starts
from ..formula import model


@model(
    T2=relaxation_time(),
    beta=Parameter(0.3, 1.0, symbol="β", domain=(0.05, 2.0), positive=True, prior=(0.75, 0.6)),
    contains={"mono": {"beta": 1}},
    decay_time_is="T2",
    along="te",
    starts=grid_starts,
    many_minima=False,
    equation="exp(−(t/T2)^β)",
)
def stretched(t: Array, T2: Array, beta: Array) -> Array:
    """A smooth spread of relaxation times, which is wider the lower β is."""
    # XLA has no fast power, and the logarithm is not finite at t = 0.
    return jnp.where(t == 0, 1, jnp.exp(-jnp.exp(beta * (jnp.log(jnp.where(t == 0, 1, t)) - jnp.log(T2)))))
