"""What the diffusion models share: their parameters, and the curve of a random walk."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.special import relaxation_function

from ..common.arrays import Curves, Jacobian, Lanes
from ..common.messages import InputError
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from ..kernels import SOLVERS, RealContour
from ..runtime.fusion import fusion_barrier
from .coordinates import DeclaredCoordinates, grid_starts

DIFFUSIVITY = Parameter(1e-5, 1e-2, "mm^2/s", log=True)
ALPHA = Parameter(0.2, 1.0, symbol="α", domain=(0.05, 1.0), positive=True)
BETA = Parameter(0.2, 1.0, symbol="β", domain=(0.05, 2.0), positive=True)
# In seconds. A longer diffusion time was probably given in milliseconds.
_LONGEST_TIME = 3.0


def random_walk(b: Array, D: Array, alpha: Array, beta: Array | float, times: Any = None, t0: Any = None) -> Array:
    """E_α(−(bD)^β (t/t₀)^(α−β)) at these diffusion times. Without a `t0`, they are all the same."""
    x = jnp.where(b == 0, 0 * D, (jnp.where(b == 0, 1, b) * D) ** beta)
    if t0 is not None:
        x *= jnp.exp((alpha - beta) * _log_ratios(times, t0))
    return relaxation_function(-x, jnp.where(jnp.isnan(alpha), 1, alpha))  # a voxel without a fit gives NaN


def _log_ratios(times: Any, t0: float) -> Array:
    """A volume without weighting may be listed at a time of 0."""
    if times is None:
        raise InputError("this model was set up for several diffusion times, so give it a protocol with diffusion_time")
    return jnp.log(jnp.where(times > 0, times / t0, 1))


def _median_time(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
    """t₀ is the median of the distinct times, so that it does not depend on how the volumes are grouped."""
    if (t0 := constants.get("t0")) is not None and not 0 < t0 <= _LONGEST_TIME:
        raise InputError(
            f"t0 is a diffusion time in seconds, and must be positive and at most {_LONGEST_TIME:g}; got {t0:g}"
        )
    if constants.get("t0", 0) is not None or "diffusion_time" not in protocol.varying:
        return {}
    times = np.unique(protocol["diffusion_time"][protocol["b"] > 0])
    if not times[0]:
        raise InputError("a volume with a b-value above 0 cannot have a diffusion time of 0")
    return {"t0": float(np.median(times))} if len(times) > 1 else {}


def random_walk_hooks(beta_is: str | None) -> dict[str, Any]:
    """For a model that is `random_walk` with this parameter as β, or with β = 1. Its first two are D and α.

    Such a model has few minima, but screening them runs in float32, which halves the time of a fit.
    """

    def tuned_decay(
        model: Any, kernel: RealContour, coordinates: DeclaredCoordinates, x: tuple[Lanes, ...], columns: Any = None
    ) -> tuple[Curves, Jacobian]:
        widths, is_weighted = dict(zip(coordinates.names, coordinates.widths, strict=True)), kernel.times > 0
        exponents = {name: row * widths[name] for name, row in zip(coordinates.names[1:], x[1:], strict=True)}
        beta = (exponents[beta_is] if beta_is else jnp.ones_like(x[0]))[None]
        log_b = fusion_barrier(jnp.log(jnp.where(is_weighted, kernel.times, 1)))
        log_bd = log_b + fusion_barrier(x[0] + jnp.log(coordinates.t_max))[None]
        log_argument, t0 = beta * log_bd, model.constants.get("t0")
        if t0 is not None:
            times = (columns or {}).get("diffusion_time", model.constants["diffusion_time"])
            log_ratio = _log_ratios(times, t0).astype(log_bd.dtype).reshape(-1, 1)
            log_argument += (exponents["alpha"][None] - beta) * log_ratio
        argument = fusion_barrier(jnp.where(is_weighted, jnp.exp(log_argument), 0))
        value, by_log, by_alpha = kernel.mittag_leffler(argument, exponents["alpha"])
        if t0 is not None:
            by_alpha, log_bd = by_alpha + by_log * log_ratio, log_bd - log_ratio
        by_exponent = {"alpha": by_alpha}
        if beta_is:
            by_exponent[beta_is] = by_exponent.get(beta_is, 0) + by_log * log_bd
        return value, [by_log * beta, *(by_exponent[name] * widths[name] for name in exponents)]

    solvers = dict.fromkeys(SOLVERS, RealContour)
    hooks = {"along": "b", "starts": grid_starts, "solvers": solvers, "constants_from_protocol": _median_time}
    return hooks | {"tuned_decay": classmethod(tuned_decay)}
