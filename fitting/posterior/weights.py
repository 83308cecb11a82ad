"""The true likelihood of proposed points, which makes the sampling exact however rough the proposal was."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..common.arrays import Curves, Lanes, Points, from_parts, take
from ..engine.objective import Objective, Voxels
from ..engine.prediction import interpolated_decay_time
from ..likelihoods import Likelihood
from ..linear import Coefficients, LinearPart
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier, total
from ..runtime.module import Module
from ..runtime.shapes import map_blocks

LANES = 256


class Observed(Module):
    """Voxels with a peak of 1, and their noise level.

    Draws are made as if `voxels.signal` had normal noise of `voxels.sigma`. If the likelihood is another, those are
    only a guide, and the true `data` and `sigma` then correct the weights.

    The prior density of an offset C goes as 1/(C − its lower limit + `offset_scale`)², between its limits.

    `shift` is how a voxel's signal would change if its known maps had their rounded values, as a dictionary's do.

    If the data are means over voxels, `sigma` is that of one voxel, and they count as so many `repeats`.
    """

    voxels: Voxels
    offset_scale: Lanes
    data: Curves | None = None
    sigma: Lanes | None = None
    shift: Curves | None = None
    repeats: Lanes | None = None

    def log_density(self, likelihood: Likelihood, signal: Curves) -> Curves:
        """The true one. A mean over voxels keeps their floor, but is normal about it."""
        if self.repeats is None:
            return likelihood.log_density(self.data, signal, self.sigma)
        return self.repeats[None] * Likelihood.log_density(likelihood, self.data, signal, self.sigma)


class Weighed(Module):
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

    @classmethod
    def from_leaves(cls, leaves: list[Any], linear_part: LinearPart) -> "Weighed":
        return jax.tree.unflatten(jax.tree.structure(cls(dict.fromkeys(linear_part.declared, 0), 0, 0, 0)), leaves)


def weighed(
    objective: Objective,
    likelihood: Likelihood,
    observed: Observed,
    curve: Curves,
    precision: Lanes,
    uniforms: Points,
    offset: Lanes | None = None,
) -> Weighed:
    """For points whose decays are `curve`, with the guide's 1/σ² set to `precision`. The `offset` is drawn here,
    unless it is given."""
    guide, linear = observed.voxels, objective.linear_part
    data = objective.likelihood.weigh(guide.signal)
    given = {} if offset is None else dict.fromkeys(linear.offsets, (offset, offset))
    coefficients, log_weight = linear.draw(curve, data, guide.linear_limits | given, precision, uniforms)
    for name in linear.offsets:
        (low, high), scale = observed.voxels.linear_limits[name], observed.offset_scale
        log_weight += jnp.log(scale * (scale + high - low) / (scale + coefficients[name] - low) ** 2)
    signal = linear.signal(coefficients, curve)
    error = fusion_barrier(-2 * total(objective.likelihood.log_density(guide.signal, signal, jnp.ones_like(precision))))
    correction = jnp.zeros_like(error)
    if observed.data is not None:
        correction = total(observed.log_density(likelihood, signal)) + precision * error / 2
    return Weighed(coefficients, log_weight - precision * error / 2, error, correction)


def in_lanes(observed: Observed, lanes: int) -> Observed:
    """A few voxels, each repeated so that they share the lanes equally."""

    def repeated(rows: Array) -> Array:
        if jnp.iscomplexobj(rows):
            return from_parts(repeated(rows.real), repeated(rows.imag))
        return jnp.repeat(rows, lanes // rows.shape[-1], axis=-1)

    return jax.tree.map(repeated, observed)


class Proposed(Module):
    """Draws in blocks of `LANES`, which some `voxels` share equally. `uniforms` are for drawing the linear part."""

    voxels: Int[Any, "blocks voxels"]
    x: Float[Any, "blocks coordinates lanes"]
    offset: Float[Any, "blocks lanes"]
    log_weight: Float[Any, "blocks lanes"]
    uniforms: Float[Any, "blocks coefficients lanes"]


@compiled
def weigh(
    objective: Objective, likelihood: Likelihood, observed: Observed, proposed: Proposed, count: int
) -> list[Any]:
    """For the first `count` blocks: the leaves of a `Weighed`, and then the 1/e time as the samples suggest it."""

    def fetch(number: Array) -> tuple[Proposed, Observed]:
        block = jax.tree.map(lambda blocks: blocks[number], proposed)
        return block, in_lanes(take(observed, block.voxels), LANES)

    def one_block(fetched: tuple[Proposed, Observed]) -> list[Array]:
        block, voxel = fetched
        guide = voxel.voxels
        x = jnp.clip(block.x, guide.lower, guide.upper)
        curve = objective.decay(x, guide.known.values)[0]
        real, imaginary = fusion_barrier((curve.real, curve.imag))
        seen = guide.known.attenuated(from_parts(real, imaginary) if jnp.iscomplexobj(curve) else real)
        found = weighed(objective, likelihood, voxel, seen, guide.sigma**-2, block.uniforms, block.offset)

        is_inside = ((x == block.x) | (guide.lower == guide.upper)).all(0)
        found = dataclasses.replace(
            found, log_weight=jnp.where(is_inside, found.log_weight + block.log_weight, -jnp.inf)
        )
        if objective.model.decay_time_is:
            return [*jax.tree.leaves(fusion_barrier(found)), block.offset]
        times = objective.decay.kernel.times * objective.decay.coordinates.t_max
        modulus = jnp.sqrt(real**2 + imaginary**2) if jnp.iscomplexobj(curve) else real
        return fusion_barrier([*jax.tree.leaves(found), interpolated_decay_time(modulus, times)])

    return map_blocks(one_block, fetch, count, len(proposed.x))
