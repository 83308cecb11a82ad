"""The stretched exponential model of diffusion."""

import jax.numpy as jnp
from jaxtyping import Array

from ..coordinates import grid_starts
from ..diffusion import BETA, DIFFUSIVITY
from ..formula import model


@model(
    D=DIFFUSIVITY,
    beta=BETA,
    along="b",
    contains={"adc": {"beta": 1}},
    starts=grid_starts,
    many_minima=False,
    equation="exp(−(bD)^β)",
    reference="Bennett et al., 2003",
    colour="#56b4e9",
)
def stretched_adc(b: Array, D: Array, beta: Array) -> Array:
    """A smooth spread of diffusion coefficients, which is wider the lower β is."""
    # The power's derivative is not finite at b = 0, so that value is kept out of it.
    return jnp.where(b == 0, 1, jnp.exp(-((jnp.where(b == 0, 1, b) * D) ** beta)))
