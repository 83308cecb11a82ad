"""Ordinary anisotropic diffusion, averaged over all directions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..coordinates import OrderedCoordinates
from ..diffusion import DIFFUSIVITY
from ..formula import model

# The integrand is even in the cosine, so half of a Gauss–Legendre rule serves. It is good to 1e-8 up to bD = 100.
_COSINES, _WEIGHTS = (half[32:] for half in np.polynomial.legendre.leggauss(64))


class _Prolate(OrderedCoordinates):
    smaller, larger = "Dperp", "Dpar"


@model(
    Dpar=DIFFUSIVITY,
    Dperp=DIFFUSIVITY,
    along="b",
    contains={"adc": {"Dpar": "D", "Dperp": "D"}},
    coordinates=_Prolate,
    equation="the mean over directions of exp(−b (Dperp + (Dpar − Dperp) cos²θ))",
    reference="Callaghan, Jolley and Lelievre, 1979",
)
def powder(b: Array, Dpar: Array, Dperp: Array) -> Array:
    """A cylindrical tensor, with the diffusivity `Dpar` along its axis and a lower one, `Dperp`, across it."""
    diffusivities = Dperp + (Dpar - Dperp) * jnp.asarray(_COSINES**2, b.dtype)
    return (jnp.exp(-b[:, None] * diffusivities[None]) * jnp.asarray(_WEIGHTS, b.dtype)[None]).sum(1)
