"""Draws from the prior as a dictionary, so that one matrix product weighs them all against a block of voxels."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..dictionary import Dictionary
from ..engine.decay_time import decay_times
from ..engine.objective import Decay
from ..likelihoods import Gaussian
from ..linear.amplitude_and_offset import dictionary_moments
from ..models.coordinates import Parameters
from ..models.starts import evenly_spread
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier
from ..runtime.shapes import Batch, map_blocks, pad_lanes
from . import linear
from .mixture import Priors
from .space import Space

_VOXELS_IN_A_CALL = 256
_CURVES_IN_A_GROUP = 16
# Keeps the squares of small weights from underflowing.
_LARGE = 1e8


class _Curves(NamedTuple):
    """`weights` are the prior's density over that at which the curves were drawn, and add up to 1. `to_start` turns
    them into those of the starting prior. `barred` is infinite for a curve that has no weight, and otherwise 0."""

    dictionary: Dictionary
    likelihood: Gaussian
    weights: Float[Any, "1 curves"]
    to_start: Float[Any, " curves"]
    barred: Float[Any, "1 curves"]


class Picks(NamedTuple):
    """Draws of a curve with A0 and C, for each voxel.

    `log_weights` make up for the approximate integral over A0 and C, which the two evidences are sums of. `effective`
    is how many equally likely curves the voxel's weights are worth.
    """

    index: Any
    amplitude: Any
    offset: Any
    squared_error: Any
    log_weights: Any
    log_evidence: Any
    log_start_evidence: Any
    effective: Any


class Library:
    """`size` curves of one model, at the times of `decay`."""

    def __init__(self, space: Space, decay: Decay, likelihood: Gaussian, priors: Priors, size: int) -> None:
        self.space, self._te = space, np.asarray(decay.kernel.times[:, 0]) * space.bounds.t_max
        # The tails are drawn more often than the prior would, because a posterior may press on a bound.
        stretched = dataclasses.replace(priors.used, covariances=1.3 * priors.used.covariances)
        self.z = stretched.points(size)
        x = space.coordinates(self.z)
        self.curves = decays(decay, x).astype(np.float32)

        drawn, allowed = stretched.log_density(self.z), space.is_allowed(x) & np.isfinite(self.curves).all(0)
        weights, start_weights = (
            allowed * np.exp(law.log_density(self.z) - drawn) for law in (priors.used, priors.start)
        )
        weights, start_weights = weights / weights.sum(), start_weights / start_weights.sum()
        dictionary = space.model.linear_part.dictionary(np.nan_to_num(self.curves), likelihood.root_weights)
        to_start, barred = start_weights / weights.clip(1e-30), np.where(weights > 0, 0, np.inf)[None]
        self._curves = jax.tree.map(np.float32, _Curves(dictionary, likelihood, weights[None], to_start, barred))
        self._on_device: dict[Any, _Curves] = {}

    @functools.cached_property
    def values(self) -> Parameters:
        """Every reported parameter of each curve, and its 1/e time."""
        values = reported_values(self.space, self.z, self.curves, self._te)
        return jax.tree.map(np.float32, values)

    def pick(self, centred: np.ndarray, signal: linear.Signal, precision: np.ndarray, draws: int) -> Picks:
        """`centred` is each signal less its mean, as (voxels, echoes), with NaN for a sample that has no weight."""
        device = jax.default_device.value
        if device not in self._on_device:
            self._on_device[device] = jax.device_put(self._curves)
        rows = np.column_stack([centred, precision, *signal])
        uniforms = evenly_spread(draws, 2, skip=1).T.astype(np.float32)
        has_gaps, parts, order = np.isnan(centred).any(1), [], []
        for gaps in np.unique(has_gaps).tolist():
            chosen = np.flatnonzero(has_gaps == gaps)
            for block in np.split(chosen, range(_VOXELS_IN_A_CALL, len(chosen), _VOXELS_IN_A_CALL)):
                inputs = pad_lanes(rows[block].T, _VOXELS_IN_A_CALL, np.float32).T
                found = _pick(self._on_device[device], inputs, len(block), uniforms, gaps=gaps)
                parts.append([field[: len(block)] for field in found])
                order.append(block)
        place = np.argsort(np.concatenate(order))
        return Picks(*(np.concatenate(fields)[place] for fields in zip(*parts, strict=True)))


def decays(decay: Decay, x: np.ndarray) -> np.ndarray:
    """At any number of points."""
    return decay.curves(x, _block(len(decay.kernel.times)))


def _block(echoes: int) -> int:
    """That of least squares on a CPU, whose programs can then be used again."""
    return max(Batch.sized_for("cpu", echoes).block, 256)


def reported_values(space: Space, z: np.ndarray, curves: np.ndarray, te: np.ndarray) -> Parameters:
    """The nonlinear parameters in all their forms, and the 1/e time, which is infinite if it never comes."""
    values = space.model.with_all_forms(space.values(z))
    times = decay_times(space.bounds, values, curves, te, _block(len(te)))
    return values | {"decay_time": np.where(np.isnan(times), np.inf, times)}


@compiled
def _pick(curves: _Curves, rows: Any, count: Any, uniforms: Any, *, gaps: bool) -> tuple[Any, ...]:
    echoes, size = curves.dictionary.curves.shape
    together = 16

    def fetch(number: Any) -> tuple[Array, Array, linear.Signal]:
        block = lax.dynamic_slice_in_dim(rows, number * together, together)
        precision, *fields = block[:, echoes:].T[..., None]
        return block[:, :echoes], precision, linear.Signal(*fields)

    def one_block(block: tuple[Array, Array, linear.Signal]) -> tuple[Array, ...]:
        centred, precision, signal = block
        shape = _shapes(curves, centred, gaps)
        errors = linear.best(shape, signal).squared_error + curves.barred
        least = errors.min(1, keepdims=True)
        weights = jnp.exp(precision * (least - errors) / 2) * (
            curves.weights * linear.rough_share(shape, signal, precision)
        )
        index, mass = _choose(weights, uniforms.shape[1])

        def chosen(values: Array) -> Array:
            return values[0][index] if len(values) == 1 else jnp.take_along_axis(values, index, axis=1)

        picked = linear.Shape(*map(chosen, shape))
        drawn, log_weights = linear.draw(picked, signal, precision, uniforms[:, None])
        log_weights -= jnp.log(linear.rough_share(picked, signal, precision))
        start_mass = jnp.matmul(weights, curves.to_start, precision="highest")
        evidences = [jnp.log(sums) - (precision * least)[:, 0] / 2 for sums in (mass, start_mass)]
        return index, *drawn, log_weights, *evidences, (_LARGE * mass) ** 2 / ((_LARGE * weights) ** 2).sum(1)

    found = map_blocks(one_block, fetch, -(-count // together), len(rows) // together)
    return tuple(field.reshape(len(rows), *field.shape[2:]) for field in found)


def _shapes(curves: _Curves, centred: Array, gaps: bool) -> linear.Shape:
    moments, *_ = dictionary_moments(curves.dictionary, curves.likelihood.weigh(centred.T), gaps)
    spread = fusion_barrier(jnp.sqrt(moments.variation))
    return linear.Shape(moments.mean, spread, moments.covariation * (1 / spread))


def _choose(weights: Float[Array, "voxels curves"], draws: int) -> tuple[Array, Array]:
    """Evenly spaced draws from each row, and its sum. A running sum over all curves would cost more than weighing
    them, so a group is chosen first, and then a curve in it."""
    groups = weights.reshape(len(weights), _CURVES_IN_A_GROUP, -1)
    running = jnp.asarray(np.triu(np.ones((_CURVES_IN_A_GROUP,) * 2)), weights.dtype)
    ends = jnp.cumsum(groups.sum(1), axis=1)
    targets = ends[:, -1:] * (jnp.arange(draws, dtype=weights.dtype)[None] + 0.5) / draws
    group = jax.vmap(functools.partial(jnp.searchsorted, method="scan"))(ends, targets)
    group = group.clip(0, ends.shape[1] - 1)
    left_over = jnp.take_along_axis(ends, group, axis=1) - targets
    members = jnp.matmul(jax.vmap(lambda voxel, rows: voxel[:, rows].T)(groups, group), running, precision="highest")
    within = (members[..., -1:] - left_over[..., None]).clip(1e-6 * members[..., -1:], 0.999999 * members[..., -1:])
    member = (members < within).sum(-1, dtype=jnp.int32).clip(0, _CURVES_IN_A_GROUP - 1)
    return member * ends.shape[1] + group.astype(jnp.int32), ends[:, -1]
