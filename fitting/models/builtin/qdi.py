"""Quasi-diffusion."""

from jaxtyping import Array

from ..diffusion import ALPHA, DIFFUSIVITY, random_walk, random_walk_hooks
from ..formula import model


@model(
    D=DIFFUSIVITY,
    alpha=ALPHA,
    contains={"adc": {"alpha": 1}},
    equation="E_α(−(bD)^α)",
    reference="Barrick et al., 2020",
    colour="#e69f00",
    **random_walk_hooks(beta_is="alpha"),
)
def qdi(b: Array, D: Array, alpha: Array) -> Array:
    """A random walk whose mean squared displacement still grows linearly in time."""
    return random_walk(b, D, alpha, alpha)
