"""Sequential Monte Carlo, for a voxel whose posterior is too narrow for the shared curves.

Its particles start as draws from the library at an inflated noise level. The noise is then lowered in steps, each
followed by resampling and by Metropolis moves. A move proposes from the Gauss–Newton approximation at the particle,
tethered to it by a spring of random length: a short one follows a curved valley, and a long one crosses a straight one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..common.arrays import take
from ..engine.objective import Objective, Voxels
from ..linear.amplitude_and_offset import DataMoments
from ..runtime.compiled import compiled
from ..runtime.fusion import total
from ..runtime.shapes import map_blocks, pad_lanes
from . import linear
from .mixture import Mixture
from .resampling import normalised, resample
from .space import Positions, Space

_LANES, _BLOCKS_IN_A_CALL = 256, 16
_MOST_STEPS = 60
_MOVES = 3
_KEPT_SHARE = 0.5
_SHORTEST_TETHER, _LONGEST_TETHER = 0.03, 2.0
_RISES = np.geomspace(1.02, 30, 12)


class _Particles(NamedTuple):
    """Arrays that end in (voxels, particles). The gradient and the curvature are of half the squared error."""

    z: np.ndarray
    log_prior: np.ndarray
    shape: linear.Shape
    gradient: np.ndarray
    curvature: np.ndarray


class Annealed(NamedTuple):
    """`log_gain` is the evidence over that at the starting noise. `resolved` is false where the noise level was not
    reached, or hardly any of the last moves were accepted."""

    z: Positions
    shape: linear.Shape
    precision: np.ndarray
    log_gain: np.ndarray
    resolved: np.ndarray


def anneal(
    space: Space,
    objective: Objective,
    prior: Mixture,
    voxels: Voxels,
    signal: linear.Signal,
    z: Positions,
    precision: np.ndarray,
) -> Annealed:
    """From the particles `z`, which follow the posterior at `precision`, to that at each voxel's own noise level."""

    def evaluate(z: Positions, chosen: np.ndarray) -> _Particles:
        return _evaluate(space, objective, prior, take(voxels, chosen), z)

    # Every voxel meets the same random numbers, so its result does not depend on its neighbours.
    rng, goal, precision = np.random.default_rng(0), voxels.sigma**-2, precision.copy()
    log_gain, accepted = np.zeros(len(goal)), np.ones(len(goal))
    everyone = evaluate(z, np.arange(len(goal)))
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(precision < goal)
        if not len(active):
            break
        data = linear.Signal(*(field[active, None] for field in signal))
        particles = jax.tree.map(lambda field, active=active: field[..., active, :], everyone)
        precision[active], log_weights = _next_precision(particles.shape, data, precision[active], goal[active])
        weights, log_mean = normalised(log_weights)
        log_gain[active] += log_mean
        survivors = resample(weights, z.shape[-1])
        particles = jax.tree.map(lambda field, at=survivors: field[..., np.arange(len(at))[:, None], at], particles)

        accepted[active] = 0
        for _ in range(_MOVES):
            particles, moved = _move(
                particles, data, precision[active, None], rng, lambda z, at=active: evaluate(z, at)
            )
            accepted[active] += moved.mean(1) / _MOVES
        for whole, part in zip(jax.tree.leaves(everyone), jax.tree.leaves(particles), strict=True):
            whole[..., active, :] = part
    return Annealed(everyone.z, everyone.shape, precision, log_gain, (precision >= goal) & (accepted > 0.02))


def _log_likelihood(shape: linear.Shape, signal: linear.Signal, precision: np.ndarray) -> np.ndarray:
    at = linear.best(shape, signal)
    return np.log(linear.share_of_box(shape, signal, at, precision)) - precision * at.squared_error / 2


def _next_precision(
    shape: linear.Shape, signal: linear.Signal, precision: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The largest rise that leaves the particles' weights worth a set share of their number, and those weights."""
    errors = linear.best(shape, signal).squared_error
    errors = errors - errors.min(1, keepdims=True)
    chosen = precision * _RISES[0]
    for rise in _RISES[1:]:
        weights = np.exp(errors * (precision * (1 - rise) / 2)[:, None])
        enough = weights.sum(1) ** 2 >= _KEPT_SHARE * errors.shape[1] * (weights**2).sum(1)
        chosen = np.where(enough, precision * rise, chosen)
    chosen = np.minimum(chosen, goal)
    return chosen, _log_likelihood(shape, signal, chosen[:, None]) - _log_likelihood(shape, signal, precision[:, None])


def _move(
    here: _Particles, signal: linear.Signal, precision: np.ndarray, rng: np.random.Generator, evaluate: Any
) -> tuple[_Particles, np.ndarray]:
    axes, _, count = here.z.shape
    stiffness = np.exp(rng.uniform(np.log(_SHORTEST_TETHER), np.log(_LONGEST_TETHER), count)) ** -2
    kick = rng.standard_normal((axes, 1, count))

    factor, pull = _proposal(here, precision, stiffness)
    there = evaluate(here.z + _solve_upper(factor, pull + kick))
    back_factor, back_pull = _proposal(there, precision, stiffness)
    back_kick = np.einsum("ji...,j...->i...", back_factor, here.z - there.z) - back_pull

    def log_odds(particles: _Particles, factor: np.ndarray, kick: np.ndarray) -> np.ndarray:
        """The posterior's density here, times that of proposing the other point."""
        proposing = np.log(np.einsum("ii...->i...", factor).prod(0)) - (kick**2).sum(0) / 2
        return particles.log_prior + _log_likelihood(particles.shape, signal, precision) + proposing

    accept = np.log(rng.random(count)) < log_odds(there, back_factor, back_kick) - log_odds(here, factor, kick)
    return jax.tree.map(lambda new, old: np.where(accept, new, old), there, here), accept


def _proposal(particles: _Particles, precision: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L, with LLᵀ the proposal's inverse covariance, and Lᵀ times the step to its mean."""
    matrix, force = precision * particles.curvature, -precision * particles.gradient
    factor, pull = np.zeros_like(matrix), np.zeros_like(force)
    for i in range(len(force)):  # Cholesky's rule; LAPACK's overhead for each matrix would dominate at this size
        for j in range(i + 1):
            rest = matrix[i, j] - (factor[i, :j] * factor[j, :j]).sum(0)
            factor[i, j] = np.sqrt(rest.clip(0) + stiffness) if i == j else rest / factor[j, j]
        pull[i] = (force[i] - (factor[i, :i] * pull[:i]).sum(0)) / factor[i, i]
    return factor, pull


def _solve_upper(factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    solution = np.zeros_like(rhs)
    for i in reversed(range(len(rhs))):
        solution[i] = (rhs[i] - (factor[i + 1 :, i] * solution[i + 1 :]).sum(0)) / factor[i, i]
    return solution


def _evaluate(space: Space, objective: Objective, prior: Mixture, voxels: Voxels, z: Positions) -> _Particles:
    axes, count, each = z.shape
    x = space.coordinates(z)
    stretch = (space.coordinates(z + 1e-6) - x) / 1e-6
    blocks, owners = x.reshape(axes, -1, _LANES).transpose(0, 2, 1), np.repeat(np.arange(count), each // _LANES)
    parts = []
    for start in range(0, len(owners), _BLOCKS_IN_A_CALL):
        span = slice(start, start + _BLOCKS_IN_A_CALL)
        inputs = blocks[..., span], take(voxels, owners[span])
        points, owned = jax.tree.map(lambda field: np.moveaxis(pad_lanes(field, _BLOCKS_IN_A_CALL), -1, 0), inputs)
        parts.append(np.array(_local_models(objective, points, owned, len(owners[span]))))
    rows = np.concatenate(parts, axis=1)[:, : len(owners)].reshape(-1, count, each)

    shape, gradient, triangle = np.split(rows, [3, 3 + axes])
    curvature = np.zeros((axes, axes, count, each))
    curvature[np.tril_indices(axes)] = triangle
    usable = space.is_allowed(x) & np.isfinite(rows).all(0)
    log_prior = np.where(usable, prior.log_density(z), -np.inf)
    return _Particles(z, log_prior, linear.Shape(*shape), gradient * stretch, curvature * stretch * stretch[:, None])


@compiled
def _local_models(objective: Objective, x: Any, voxels: Voxels, count: Any) -> Any:
    """For each of the first `count` blocks of one voxel's particles: their shapes, gradients and curvatures."""

    def fetch(number: Any) -> Any:
        return tuple(x[number]), jax.tree.map(lambda rows: jnp.repeat(rows[number][..., None], _LANES, axis=-1), voxels)

    def one_block(block: Any) -> Any:
        point, voxel = block
        curve, jacobian = objective.decay(point)
        data = objective.likelihood.weigh(voxel.signal)
        local = objective.model.linear_part.project(curve, jacobian, data, voxel.linear_limits)
        mean = total(data.root_weights**2 * curve) / DataMoments.of(data).weight
        centred = data.root_weights * (curve - mean[None])
        spread = jnp.sqrt(total(centred**2)) + 1e-12
        overlap = total(centred * data.values) / spread
        triangle = [entry for i, row in enumerate(local.curvature) for entry in row[: i + 1]]
        return [mean, spread, overlap, *local.gradient, *triangle]

    return map_blocks(one_block, fetch, count, len(x))
