"""What the diffusion models share: their parameters, their starts, and the curve E_α(−(bD)^β)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.special import relaxation_function

from ..common.arrays import Curves, Jacobian, Lanes
from ..common.parameter import Parameter
from ..kernels import SOLVERS, RealContour
from ..runtime.fusion import fusion_barrier
from .coordinates import Candidates, DeclaredCoordinates

DIFFUSIVITY = Parameter(1e-5, 1e-2, "mm^2/s", log=True)
ALPHA = Parameter(0.2, 1.0, symbol="α", domain=(0.05, 1.0), positive=True)
BETA = Parameter(0.2, 1.0, symbol="β", domain=(0.05, 2.0), positive=True)

_POINTS = 256


def grid_starts(coordinates: Any, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray) -> Candidates:
    """One start: the best point of a grid, which has 4 values of each parameter but D."""
    counts = [_POINTS // 4 ** (len(lower) - 1) * max(1, len(lower) - 1), *[4] * (len(lower) - 1)]
    lines = [np.linspace(low, high, count) for low, high, count in zip(lower, upper, counts, strict=True)]
    return Candidates(np.stack(np.meshgrid(*lines), axis=-1).reshape(1, -1, len(lower)), always=1, best=0)


def random_walk(b: Array, D: Array, alpha: Array, beta: Array | float) -> Array:
    """E_α(−(bD)^β)"""
    x = jnp.where(b == 0, 0 * D, (jnp.where(b == 0, 1, b) * D) ** beta)
    return relaxation_function(-x, jnp.where(jnp.isnan(alpha), 1, alpha))  # a voxel without a fit gives NaN


def random_walk_hooks(beta_is: str | None) -> dict[str, Any]:
    """For a model that is `random_walk` with this parameter as β, or with β = 1. Its first two are D and α.

    Such a model has few minima, but screening them runs in float32, which halves the time of a fit.
    """

    def tuned_decay(
        kernel: RealContour, coordinates: DeclaredCoordinates, x: tuple[Lanes, ...]
    ) -> tuple[Curves, Jacobian]:
        widths, is_weighted = dict(zip(coordinates.names, coordinates.widths, strict=True)), kernel.times > 0
        exponents = {name: row * widths[name] for name, row in zip(coordinates.names[1:], x[1:], strict=True)}
        beta = (exponents[beta_is] if beta_is else jnp.ones_like(x[0]))[None]
        log_b = fusion_barrier(jnp.log(jnp.where(is_weighted, kernel.times, 1)))
        log_bd = log_b + fusion_barrier(x[0] + jnp.log(coordinates.t_max))[None]
        argument = fusion_barrier(jnp.where(is_weighted, jnp.exp(beta * log_bd), 0))
        value, by_log, by_alpha = kernel.mittag_leffler(argument, exponents["alpha"])
        by_exponent = {"alpha": by_alpha}
        if beta_is:
            by_exponent[beta_is] = by_exponent.get(beta_is, 0) + by_log * log_bd
        return value, [by_log * beta, *(by_exponent[name] * widths[name] for name in exponents)]

    solvers = dict.fromkeys(SOLVERS, RealContour)
    return {"along": "b", "starts": grid_starts, "solvers": solvers, "tuned_decay": tuned_decay}
