"""Subdiffusion."""

from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import Array

from ...common.arrays import Points
from ...common.parameter import Parameter
from ..coordinates import DeclaredCoordinates, Parameters
from ..diffusion import ALPHA, DIFFUSIVITY, random_walk, random_walk_hooks
from ..formula import model


def _with_kurtosis(values: Mapping[str, Any]) -> dict[str, Any]:
    """K = 6 Γ²(1 + α)/Γ(1 + 2α) − 3"""
    from scipy import special  # slow to import

    alpha = values["alpha"]
    gamma = jax.scipy.special.gamma if isinstance(alpha, jax.Array) else special.gamma
    return {**values, "K": 6 * gamma(1 + alpha) ** 2 / gamma(1 + 2 * alpha) - 3}


class _WithKurtosis(DeclaredCoordinates):
    def decode(self, x: Points) -> Parameters:
        return _with_kurtosis(super().decode(x))


@model(
    D=DIFFUSIVITY,
    alpha=ALPHA,
    derived={"K": Parameter(0.0, 3.0)},
    with_all_forms=_with_kurtosis,
    coordinates=_WithKurtosis,
    contains={"adc": {"alpha": 1}},
    equation="E_α(−bD)",
    reference="Yang et al., 2022; Farquhar et al., 2024",
    colour="#999933",
    **random_walk_hooks(beta_is=None),
)
def subdiffusion(b: Array, D: Array, alpha: Array, diffusion_time: Any = None, t0: Any = None) -> Array:
    """Its kurtosis K follows from α, and needs no limit on b. D is that at the diffusion time `t0`."""
    return random_walk(b, D, alpha, 1.0, diffusion_time, t0)
