"""Intravoxel incoherent motion."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.parameter import Parameter
from ..coordinates import Candidates, Coordinates, OrderedCoordinates
from ..diffusion import DIFFUSIVITY
from ..formula import model


class _SlowerTissue(OrderedCoordinates):
    smaller, larger = "D", "Dstar"


def _starts(coordinates: Coordinates, lower: np.ndarray, upper: np.ndarray, b: np.ndarray) -> Candidates:
    """One for each of a few D*. Without low b-values, the error is flat in D* but for a dip near its lower bound."""
    D, f, Dstar = (np.linspace(low, high, count) for low, high, count in zip(lower, upper, (64, 24, 4), strict=True))
    groups = np.stack(np.meshgrid(Dstar, D, f, indexing="ij"), axis=-1)[..., [1, 2, 0]].reshape(len(Dstar), -1, 3)
    return Candidates(groups, always=1, best=2)


@model(
    D=DIFFUSIVITY,
    f=Parameter(0.0, 1.0, domain=(0.0, 1.0), prior=(0.15, 0.7)),
    Dstar=Parameter(3e-3, 0.5, "mm^2/s", log=True, symbol="D*"),
    along="b",
    contains={"adc": {"f": 0, "Dstar": 0.02}},
    coordinates=_SlowerTissue,
    starts=_starts,
    equation="f exp(−b D*) + (1 − f) exp(−bD)",
    reference="Le Bihan et al., 1988",
    colour="#cc3311",
)
def ivim(b: Array, D: Array, f: Array, Dstar: Array) -> Array:
    """A share `f` of the signal is blood, whose flow through capillaries looks like fast diffusion."""
    return f * jnp.exp(-b * Dstar) + (1 - f) * jnp.exp(-b * D)
