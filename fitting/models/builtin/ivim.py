"""Intravoxel incoherent motion."""

import jax.numpy as jnp
from jaxtyping import Array

from ...common.parameter import Parameter
from ..coordinates import OrderedCoordinates
from ..diffusion import DIFFUSIVITY
from ..formula import model


class _SlowerTissue(OrderedCoordinates):
    smaller, larger = "D", "Dstar"


@model(
    D=DIFFUSIVITY,
    f=Parameter(0.0, 1.0, domain=(0.0, 1.0), prior=(0.15, 0.7)),
    Dstar=Parameter(3e-3, 0.5, "mm^2/s", log=True, symbol="D*"),
    along="b",
    contains={"adc": {"f": 0, "Dstar": 0.02}},
    coordinates=_SlowerTissue,
    equation="f exp(−b D*) + (1 − f) exp(−bD)",
    reference="Le Bihan et al., 1988",
    colour="#cc3311",
)
def ivim(b: Array, D: Array, f: Array, Dstar: Array) -> Array:
    """A share `f` of the signal is blood, whose flow through capillaries looks like fast diffusion."""
    return f * jnp.exp(-b * Dstar) + (1 - f) * jnp.exp(-b * D)
