"""The monoexponential model of diffusion."""

import jax.numpy as jnp
from jaxtyping import Array

from ..coordinates import grid_starts
from ..diffusion import DIFFUSIVITY
from ..formula import model


@model(
    D=DIFFUSIVITY,
    along="b",
    starts=grid_starts,
    many_minima=False,
    equation="exp(−bD)",
    reference="Stejskal and Tanner, 1965",
    colour="#0072b2",
)
def adc(b: Array, D: Array) -> Array:
    """Gaussian diffusion, with the apparent diffusion coefficient D."""
    return jnp.exp(-b * D)
