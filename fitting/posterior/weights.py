"""The true likelihood of proposed points, which makes the sampling exact however rough the proposal was."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..common.arrays import Curves, Lanes, Points, from_parts
from ..engine.decay_time import interpolated_decay_time
from ..engine.objective import Objective, Voxels
from ..likelihoods import Likelihood
from ..linear import Coefficients
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier, total
from ..runtime.shapes import map_blocks

LANES = 128


class Observed(eqx.Module):
    """Voxels with a peak of 1, and their noise level.

    Draws are made as if `voxels.signal` had normal noise of `voxels.sigma`. If the likelihood is another, those are only
    a guide, and the true `data` and `sigma` then correct the weights.
    """

    voxels: Voxels
    data: Curves | None = None
    sigma: Lanes | None = None


class Weighed(eqx.Module):
    """Points in the model's coordinates, completed by a draw of the linear part.

    Attributes:
        coefficients: That draw.
        log_weight: The logarithm of the guide's likelihood, times the draw's prior density over its own.
        squared_error: The weighted sum over the guide's samples.
        log_correction: The logarithm of the true likelihood over the guide's.
    """

    coefficients: Coefficients
    log_weight: Lanes
    squared_error: Lanes
    log_correction: Lanes


def weighed(
    objective: Objective, likelihood: Likelihood, observed: Observed, curve: Curves, precision: Lanes, uniforms: Points
) -> Weighed:
    """For points whose decays are `curve`, with the guide's 1/σ² set to `precision`."""
    guide, linear = observed.voxels, objective.linear_part
    data = objective.likelihood.weigh(guide.signal)
    coefficients, log_weight = linear.draw(curve, data, guide.linear_limits, precision, uniforms)
    signal = linear.signal(coefficients, curve)
    error = fusion_barrier(-2 * total(objective.likelihood.log_density(guide.signal, signal, jnp.ones_like(precision))))
    correction = jnp.zeros_like(error)
    if observed.data is not None:
        correction = total(likelihood.log_density(observed.data, signal, observed.sigma)) + precision * error / 2
    return Weighed(coefficients, log_weight - precision * error / 2, error, correction)


def in_lanes(observed: Observed, voxel: Any, lanes: int) -> Observed:
    """One voxel, repeated."""

    def repeated(rows: Array) -> Array:
        if jnp.iscomplexobj(rows):
            return from_parts(repeated(rows.real), repeated(rows.imag))
        return jnp.broadcast_to(rows[..., None], (*rows.shape, lanes))

    return jax.tree.map(lambda rows: repeated(rows[..., voxel]), observed)


@compiled
def weigh(
    objective: Objective,
    likelihood: Likelihood,
    observed: Observed,
    x: Float[Array, "blocks coordinates lanes"],
    offsets: Float[Array, "blocks lanes"],
    uniforms: Float[Array, "patterns coefficients lanes"],
    count: int,
) -> list[Array]:
    """For the first `count` blocks of draws. Each voxel of `observed` has one block for each pattern of `uniforms`.

    Returns:
        The leaves of a `Weighed`, and then the 1/e time as it is interpolated from the samples.
    """

    def fetch(number: Array) -> tuple[Array, Array, Array, Observed]:
        voxel = jax.tree.map(lambda rows: rows[..., number // len(uniforms), None], observed)
        return x[number], offsets[number], uniforms[number % len(uniforms)], voxel

    def one_block(block: tuple[Array, Array, Array, Observed]) -> list[Array]:
        points, offset, numbers, voxel = block
        voxel = in_lanes(voxel, 0, LANES)
        voxel.voxels.linear_limits.update(dict.fromkeys(objective.linear_part.offsets, (offset, offset)))
        inside = jnp.clip(points, voxel.voxels.lower, voxel.voxels.upper)
        curve = objective.decay(inside)[0]
        parts = fusion_barrier((curve.real, curve.imag))
        curve, modulus = (
            (from_parts(*parts), jnp.sqrt(parts[0] ** 2 + parts[1] ** 2))
            if jnp.iscomplexobj(curve)
            else (parts[0],) * 2
        )
        found = weighed(objective, likelihood, voxel, curve, voxel.voxels.sigma**-2, numbers)
        times = objective.decay.kernel.times * objective.decay.coordinates.t_max
        return [*jax.tree.leaves(found), interpolated_decay_time(modulus, times)]

    return map_blocks(one_block, fetch, count, len(x))
