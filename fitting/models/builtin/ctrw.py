"""The continuous-time random walk."""

from typing import Any

from jaxtyping import Array

from ..diffusion import ALPHA, BETA, DIFFUSIVITY, random_walk, random_walk_hooks
from ..formula import model


@model(
    D=DIFFUSIVITY,
    alpha=ALPHA,
    beta=BETA,
    contains={"qdi": {"beta": "alpha"}, "subdiffusion": {"beta": 1}, "stretched_adc": {"alpha": 1}},
    contains_without={"stretched_adc": "t0"},
    equation="E_α(−(bD)^β)",
    reference="Ingo et al., 2014; Karaman et al., 2016",
    colour="#009e73",
    **random_walk_hooks(beta_is="beta"),
)
def ctrw(b: Array, D: Array, alpha: Array, beta: Array, diffusion_time: Any = None, t0: Any = None) -> Array:
    """α describes the waiting times, and β the lengths of the jumps. D is that at the diffusion time `t0`."""
    return random_walk(b, D, alpha, beta, diffusion_time, t0)
