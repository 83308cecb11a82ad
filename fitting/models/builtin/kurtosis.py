"""The kurtosis model of diffusion."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import Parameter
from ..diffusion import DIFFUSIVITY
from ..formula import model

# The curve turns upward, and would overflow in a corner of the bounds. No fit comes near this exponent.
_MOST_EXPONENT = 5.0


@model(
    D=DIFFUSIVITY,
    K=Parameter(0.0, 3.0),
    along="b",
    contains={"adc": {"K": 0}},
    equation="exp(−bD + (bD)² K/6)",
    reference="Jensen et al., 2005",
    colour="#882255",
)
def kurtosis(b: Array, D: Array, K: Array) -> Array:
    """The first two cumulants of the displacements. It holds only below b = 3/(DK), where it turns upward."""
    return jnp.exp(jnp.minimum(-b * D + (b * D) ** 2 * K / 6, _MOST_EXPONENT))
