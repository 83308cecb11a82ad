"""The proposal for importance sampling: each voxel's posterior if the model were linear in every neighbourhood.

That is a mixture of normal laws in closed form. In one neighbourhood the data are

    a (curve + Σ extent_j δ_j tangent_j) + C · offset + noise,

so along tangent j they have the variance v_j = a² extent_j² + σ², and across all the tangents only σ². One matrix
product gives every voxel's component y_j along every entry's tangents. An entry is chosen by its evidence, then C is
drawn, and then δ.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..common.arrays import clamp
from ..linear.base import draw_between
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier, least_of_rows
from ..runtime.module import Module
from ..runtime.shapes import map_blocks
from .neighbourhoods import ENTRIES_IN_A_GROUP, Entries, Neighbourhoods

# So many voxels are scored at a time, or fewer if their scores would not stay in cache.
_MOST_VOXELS, _MOST_SCORES = 16, 2**17
# The float32 rounding of a squared error, as a share of the signal's sum of squares.
_ROUNDING = 5e-7
# The draws are spread a little more widely than the linear model would, so that they cover the true posterior.
_WIDENING = 1.15
# In units of its scale, the peak of the offset's prior. It holds three quarters of the mass.
_PEAK_WIDTH = 3.0


class Signals(Module):
    """Some voxels, along the first axis. `rows` are weighted, and as the dictionary takes them.

    `square` is their sum of squares. `offset_product` is their product with a constant offset, and `offset_square` is
    that offset's with itself. `Observed` explains `offset_scale`. `normals` are the random numbers for δ, and
    `uniforms` are those for C.
    """

    rows: Float[Any, "voxels rows"]
    square: Float[Any, "voxels 1"]
    offset_product: Float[Any, "voxels 1"]
    offset_square: Float[Any, "voxels 1"]
    variance: Float[Any, "voxels 1"]
    amplitude_limits: tuple[Float[Any, "voxels 1"], Float[Any, "voxels 1"]]
    offset_limits: tuple[Float[Any, "voxels 1"], Float[Any, "voxels 1"]]
    offset_scale: Float[Any, "voxels 1"]
    normals: Float[Any, "voxels directions draws"]
    uniforms: Float[Any, "voxels draws"]


@compiled
def propose(neighbourhoods: Neighbourhoods, signals: Signals, count: int, *, has_offset: bool) -> tuple[Any, ...]:
    """Draws for the first `count` voxels.

    Returns:
        For each draw: its entry, coordinates and offset; within the entry, the logarithm of its prior density over the
        proposal's; and the entry's own such ratio, which XLA would multiply in slowly. Then, for each voxel, the
        effective number of entries, and the evidence under the starting prior over that under the used.
    """
    at_once = min(_MOST_VOXELS, max(1, _MOST_SCORES // len(neighbourhoods.to_start)))

    def fetch(number: Array) -> Signals:
        return jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, number * at_once, at_once), signals)

    def one_block(block: Signals) -> tuple[Array, ...]:
        components = [jnp.matmul(block.rows, direction, precision="highest") for direction in neighbourhoods.directions]
        every = jax.tree.map(lambda lanes: lanes[..., None, :], neighbourhoods.entries)
        chi_square, height, *_ = _evidence(every, block, components, has_offset)
        chi_square = fusion_barrier(chi_square)
        scores = fusion_barrier(every.weight * height * jnp.exp((least_of_rows(chi_square) - chi_square) / 2))
        scores = scores / -least_of_rows(-scores)
        index, total = _systematic_choice(scores, block.uniforms.shape[1])

        chosen = jax.tree.map(
            lambda lanes: lanes.reshape(*lanes.shape[:-1], *index.shape), neighbourhoods.table[index.ravel()]
        )
        chosen = fusion_barrier(chosen)
        score, *components = fusion_barrier([_at(part, index) for part in (scores, *components)])
        x, offset, log_weights = _draw(chosen, block, components, has_offset)
        to_start = jnp.matmul(scores, neighbourhoods.to_start, precision="highest") / total
        ratios = chosen.weight * total[:, None] / score
        x, log_weights = fusion_barrier((x, log_weights))
        return index, x.swapaxes(0, 1), offset, log_weights, ratios, total**2 / (scores**2).sum(1), to_start

    found = map_blocks(one_block, fetch, -(-count // at_once), len(signals.rows) // at_once)
    return tuple(field.reshape(len(signals.rows), *field.shape[2:]) for field in found)


def _evidence(entry: Entries, signals: Signals, components: list[Array], has_offset: bool) -> tuple[Array, Array, Any]:
    """The evidence is about  height · exp(−χ²/2).  Returns χ², the height, and the `_Offset` if there is one.

    With y − C · offsets for the components, χ² = (Σs² − Σy²)/σ² + Σ y_j²/v_j, which is a parabola in C.
    """
    variance = signals.variance + _ROUNDING * signals.square
    amplitude = components[0] - signals.offset_limits[0] * entry.offsets[0] if has_offset else components[0]
    ratios = [1 / (1 + amplitude**2 * spread * (1 / variance)) for spread in entry.variances]
    absorbed = [1, *(1 - ratio for ratio in ratios)]
    absorbed += [1] * (len(components) - len(absorbed))

    def left_over(whole: Array, one: Any, other: Any) -> Array:
        return (whole - sum(share * a * b for share, a, b in zip(absorbed, one, other, strict=True))) * (1 / variance)

    chi_square, squared_height = left_over(signals.square, components, components), math.prod(ratios)
    amplitude_variance, offset, share = variance + amplitude**2 * entry.length_variance, None, jnp.ones_like(variance)
    if has_offset:
        (low, high), pull = signals.offset_limits, left_over(signals.offset_product, components, entry.offsets)
        curvature = left_over(signals.offset_square, entry.offsets, entry.offsets)
        curvature = jnp.maximum(curvature, 1e-6 * signals.offset_square / variance)
        best = clamp(pull / curvature, low, high)
        offset = _Offset(best, curvature, curvature * best - pull)
        chi_square += best * (offset.slope - pull)
        peak, tail = _parts(signals)
        share = offset.evidence(signals, peak) + offset.evidence(signals, tail)
        amplitude = components[0] - best * entry.offsets[0]
        amplitude_variance += entry.offsets[0] ** 2 / (4 / ((high - low) ** 2 + 1e-20) + curvature + offset.slope**2)

    low, high = (end * entry.length for end in signals.amplitude_limits)
    chi_square += (amplitude - clamp(amplitude, low, high)) ** 2 / amplitude_variance
    squared_height /= amplitude_variance + (high - low) ** 2 / (2 * math.pi)
    return chi_square, share * jnp.sqrt(squared_height), offset


def _parts(signals: Signals) -> list[tuple[Array, Array]]:
    """The range of C in two parts: the peak of its prior, and the tail. Within each, the prior changes slowly."""
    low, high = signals.offset_limits
    edge = jnp.minimum(low + _PEAK_WIDTH * signals.offset_scale, high)
    return [(low, edge), (edge, high)]


class _Offset(NamedTuple):
    """The `best` allowed C, and the curvature and the slope of χ²/2 there."""

    best: Array
    curvature: Array
    slope: Array

    def within(self, part: tuple[Array, Array]) -> "_Offset":
        best = clamp(self.best, *part)
        return _Offset(best, self.curvature, self.slope + self.curvature * (best - self.best))

    def evidence(self, signals: Signals, part: tuple[Array, Array]) -> Array:
        """About the integral over `part` of the prior times the likelihood, where that is 1 at its best."""
        (low, high), scale, there = signals.offset_limits, signals.offset_scale, self.within(part)
        length, whole = part[1] - part[0], high - low + 1e-15
        width = lax.rsqrt(1 / (length**2 + 1e-30) + self.curvature / (2 * math.pi) + there.slope**2)
        start = jnp.maximum(there.best - width / 2, part[0]) - low
        mass = scale * (scale + whole) / ((scale + start) * (scale + start + width)) * width / whole
        return mass * jnp.exp((self.best - there.best) * (self.slope + there.slope) / 2)

    def draw(self, signals: Signals) -> tuple[Array, Array]:
        """One part is chosen by its evidence, and then C in it. Also the density over that of the uniform law."""
        peak, tail = _parts(signals)
        in_peak, in_tail = self.evidence(signals, peak), self.evidence(signals, tail)
        chance = fusion_barrier(jnp.where(tail[1] > tail[0], in_peak / (in_peak + in_tail + 1e-30), 1))
        is_peak = signals.uniforms < chance
        uniforms = jnp.where(is_peak, signals.uniforms, 1 - signals.uniforms)
        chance = jnp.where(is_peak, chance, 1 - chance)
        part = fusion_barrier((jnp.where(is_peak, peak[0], tail[0]), jnp.where(is_peak, peak[1], tail[1])))
        best, curvature, slope = self.within(part)
        # The prior tilts the law, by about the slope that its logarithm has there.
        slope += 1 / (signals.offset_scale + best - peak[0])
        centre = fusion_barrier(clamp(best - slope / curvature, *part))
        slope += curvature * (centre - best)
        offset, density = draw_between(centre, curvature / _WIDENING, slope, part, uniforms / chance)
        return offset, density * chance * (tail[1] - peak[0] + 1e-20) / (part[1] - part[0] + 1e-20)


def _draw(entry: Entries, signals: Signals, components: list[Array], has_offset: bool) -> tuple[Array, Array, Array]:
    """Given C, δ_j is normal, with the mean  a · extent_j · y_j / v_j  and the variance  1 − (a · extent_j)² / v_j."""
    offset = log_weights = jnp.zeros_like(components[0])
    if has_offset:
        offset, density = fusion_barrier(_evidence(entry, signals, components, has_offset)[2]).draw(signals)
        offset, log_weights = fusion_barrier((offset, -jnp.log(density)))
        components = [y - offset * product for y, product in zip(components, entry.offsets, strict=True)]

    normals = fusion_barrier(signals.normals.swapaxes(0, 1))
    amplitude, across = components[0][None], jnp.stack(components[1 : 1 + len(normals)])
    explained = (amplitude * entry.extents) ** 2
    unexplained = _WIDENING * (signals.variance[None] + jnp.maximum(amplitude**2 * entry.variances - explained, 0))
    deviations = jnp.sqrt(unexplained / (explained + unexplained))
    delta = fusion_barrier(amplitude * entry.extents * across / (explained + unexplained) + deviations * normals)
    log_weights += sum(jnp.log(deviations) + (normals**2 - delta**2) / 2)
    steps = entry.steps.reshape(len(delta), *delta.shape)
    return entry.centre + sum(steps[:, j] * delta[j][None] for j in range(len(delta))), offset, log_weights


def _systematic_choice(weights: Float[Array, "voxels entries"], draws: int) -> tuple[Int[Array, "voxels draws"], Array]:
    """Systematic resampling (Kitagawa, 1996) of each row, and its sum. A running sum over all the entries would cost
    more than scoring them, so a group is chosen first, and then an entry in it."""
    running = list(
        itertools.accumulate(jnp.split(weights, ENTRIES_IN_A_GROUP, axis=1), lambda a, b: fusion_barrier(a + b))
    )
    ends, groups = jnp.cumsum(running[-1], axis=1), running[-1].shape[1]
    targets = ends[:, -1:] * (jnp.arange(draws, dtype=weights.dtype)[None] + 0.5) / draws
    group = _first_to_reach(targets, ends, jnp.zeros(targets.shape, jnp.int32), stride=1)
    whole = _at(running[-1], group)
    within = fusion_barrier(clamp(whole - (_at(ends, group) - targets), 1e-6 * whole, 0.999999 * whole))
    return _first_to_reach(within, jnp.concatenate(running, axis=1), group, stride=groups), ends[:, -1]


def _first_to_reach(targets: Array, sums: Array, first: Int[Array, "voxels draws"], stride: int) -> Array:
    """By bisection among the rising `sums` that lie `stride` apart from the `first` on. They number a power of 2."""

    def halve(turn: Array, place: Array) -> Array:
        step = jnp.int32(sums.shape[1]) >> jnp.int32(turn + 1)
        return jnp.where(_at(sums, place + step - stride) < targets, place + step, place)

    return lax.fori_loop(0, (sums.shape[1] // stride).bit_length() - 1, halve, first)


def _at(values: Float[Array, "voxels entries"], index: Int[Array, "voxels draws"]) -> Float[Array, "voxels draws"]:
    starts = values.shape[1] * jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return values.ravel().at[starts + index].get(mode="promise_in_bounds", wrap_negative_indices=False)
