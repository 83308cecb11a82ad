"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for a voxel that no dictionary can resolve.

The particles start as draws from the posterior at a higher noise level. The noise is then lowered in stages. Each
reweights and resamples the particles, and moves them by a few Metropolis–Hastings steps. A step proposes from the
Gauss–Newton approximation at the particle, as simplified manifold MALA does (Girolami and Calderhead, 2011), with a
random ridge: a large one follows a curved valley, and a small one crosses a straight one.

The linear part is drawn afresh with each proposal, and counts through its weight (Andrieu and Roberts, 2009).
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..common.arrays import Lanes, Points, take, where_lanes
from ..engine.objective import Objective
from ..likelihoods import Likelihood
from ..linear import Evaluation
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier
from ..runtime.module import Module
from .space import Density
from .weights import Observed, Weighed, in_lanes, weighed

_MOVES, _MOST_STAGES = 3, 40
# The effective sample size that each stage keeps, as a share of the particles.
_TARGET_ESS = 0.5
# The factors by which a stage may raise 1/σ².
_RISES = np.geomspace(1.05, 30, 12)
# In z, the least and the most that the ridge lets a proposal move.
_LEAST_STEP, _MOST_STEP = 0.03, 2.0


class RandomNumbers(Module):
    """For each of some steps, which are used in turn. Every voxel meets the same, so no result depends on another."""

    normals: Float[Any, "steps coordinates particles"]
    uniforms: Float[Any, "steps coefficients particles"]
    ridges: Float[Any, "steps particles"]
    log_thresholds: Float[Any, "steps particles"]


@functools.cache
def random_numbers(coordinates: int, coefficients: int, particles: int, steps: int = 63) -> RandomNumbers:
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(_LEAST_STEP), np.log(_MOST_STEP), (steps, particles)))
    normals, uniforms = rng.normal(size=(steps, coordinates, particles)), rng.random((steps, coefficients, particles))
    return RandomNumbers(normals, uniforms, sizes**-2, np.log(rng.random((steps, particles))))


class _Particles(Module):
    """`uniforms` are those from which the linear part was drawn, and `stretch` is |dz/dx|."""

    x: Points
    uniforms: Points
    log_prior: Lanes
    stretch: Points
    local: Evaluation
    weighed: Weighed


class _State(Module):
    """`precision` is 1/σ². `log_evidence` is over that at the start, and `acceptance` is the last stage's rate."""

    particles: _Particles
    step: Int[Array, ""]
    precision: Float[Array, ""]
    log_evidence: Float[Array, ""]
    acceptance: Float[Array, ""]


@compiled
def tempered_smc(
    objective: Objective,
    likelihood: Likelihood,
    prior: Density,
    observed: Observed,
    x: Points,
    precision: Array,
    numbers: RandomNumbers,
) -> list[Array]:
    """From the particles `x`, which follow one voxel's posterior at `precision`, to that at its own noise level.

    Returns:
        The particles, the leaves of their `Weighed`, the logarithm of the evidence over that at the start, and whether
        the noise level was reached with the particles still moving.
    """
    voxel, goal = in_lanes(observed, x.shape[1]), observed.voxels.sigma[0] ** -2
    lower, upper = voxel.voxels.lower, voxel.voxels.upper

    def evaluate(x: Points, uniforms: Points, precision: Array) -> _Particles:
        inside = jnp.clip(x, lower, upper)
        curve, jacobian = objective.curve(inside, voxel.voxels)
        data = objective.likelihood.weigh(voxel.voxels.signal)
        local = objective.linear_part.project(curve, jacobian, data, voxel.voxels.linear_limits)
        log_prior, stretch = prior(inside)
        log_prior = jnp.where(((inside == x) | ~prior.is_free).all(0), log_prior, -jnp.inf)
        found = weighed(objective, likelihood, voxel, curve, jnp.full_like(log_prior, precision), uniforms)
        return _Particles(inside, uniforms, log_prior, stretch, local, found)

    def step(state: _State) -> _State:
        """Reweighting and moving share one evaluation, which halves the time to compile."""
        here, random = state.particles, jax.tree.map(lambda rows: rows[state.step % len(rows)], numbers)
        begins_stage = state.step % (_MOVES + 1) == 1
        precision = lax.cond(begins_stage, _next_precision, lambda *_: state.precision, here, state.precision, goal)
        forward = _proposal(here, precision, random.ridges, prior)
        proposed = here.x + _solve_upper(forward[0], forward[1] + random.normals)
        stays = begins_stage | (state.step == 0)
        uniforms = jnp.where(stays, here.uniforms, random.uniforms)
        there = evaluate(jnp.where(stays, here.x, proposed), uniforms, precision)
        log_ratio = there.weighed.log_weight - here.weighed.log_weight

        def resample() -> _State:
            log_weights = jnp.where(state.step == 0, 0, jnp.nan_to_num(log_ratio, nan=-jnp.inf))
            ends = jnp.cumsum(jax.nn.softmax(log_weights))
            kept = jnp.searchsorted(ends, ends[-1] * (jnp.arange(len(ends), dtype=ends.dtype) + 0.5) / len(ends))
            log_mean = jax.nn.logsumexp(log_weights, b=1 / len(ends))
            return _State(take(there, kept), state.step + 1, precision, state.log_evidence + log_mean, 0 * precision)

        def move() -> _State:
            backward = _proposal(there, precision, random.ridges, prior)
            back = sum(backward[0][i] * (here.x - there.x)[i][None] for i in range(len(x))) - backward[1]
            proposing = _log_proposal(backward[0], back, prior) - _log_proposal(forward[0], random.normals, prior)
            accept = random.log_thresholds < log_ratio + there.log_prior - here.log_prior + proposing
            acceptance = state.acceptance + accept.mean(dtype=precision.dtype) / _MOVES
            return _State(where_lanes(accept, there, here), state.step + 1, precision, state.log_evidence, acceptance)

        return lax.cond(stays, resample, move)

    def goes_on(state: _State) -> Array:
        stages, place = jnp.divmod(state.step - 1, _MOVES + 1)
        return (place != 0) | (stages < 1) | ((state.precision < goal) & (stages < _MOST_STAGES))

    shapes = jax.eval_shape(evaluate, x, numbers.uniforms[0], precision)
    empty = jax.tree.map(lambda shape: jnp.ones(shape.shape, shape.dtype), shapes)
    first = eqx.tree_at(lambda particles: (particles.x, particles.uniforms), empty, (x, numbers.uniforms[0]))
    end = lax.while_loop(goes_on, step, _State(first, jnp.int32(0), precision, 0 * precision, 0 * precision))
    is_resolved = (end.precision >= goal) & (end.acceptance > 0.02)
    return [end.particles.x, *jax.tree.leaves(end.particles.weighed), end.log_evidence, is_resolved]


def _next_precision(particles: _Particles, precision: Array, goal: Array) -> Array:
    """The largest rise that keeps the target ESS."""
    excess = particles.local.loss - particles.local.loss.min()
    rises = jnp.asarray(_RISES, excess.dtype)
    weights = jnp.exp((precision * (1 - rises))[:, None] * excess[None])
    is_enough = weights.sum(1) ** 2 >= _TARGET_ESS * len(excess) * (weights**2).sum(1)
    return jnp.minimum(precision * jnp.where(is_enough, rises, rises[0]).max(), goal)


def _proposal(particles: _Particles, precision: Array, ridge: Lanes, prior: Density) -> tuple[Array, Points]:
    """L, where LLᵀ is the proposal's inverse covariance, and Lᵀ times the step to its mean.

    This is Cholesky's rule, column by column. LAPACK's overhead for each matrix would dominate at this size.
    """
    ridges = jnp.where(prior.is_free, ridge[None] * particles.stretch**2, 1e20)
    size = len(ridges)
    rest = precision * jnp.concatenate([particles.local.curvature, -particles.local.gradient[None]])
    columns = []
    for j in range(size):
        pivot = jnp.sqrt(jnp.maximum(rest[j, j], 0) + ridges[j])[None]
        row = np.arange(size + 1)[:, None]
        columns.append(fusion_barrier(jnp.where(row == j, pivot, jnp.where(row > j, rest[:, j] / pivot, 0))))
        rest = fusion_barrier(rest - columns[j][:, None] * columns[j][None, :size])
    factor = jnp.stack(columns, axis=1)
    return factor[:size], factor[size]


def _solve_upper(factor: Array, right: Points) -> Points:
    """Lᵀ x = right"""
    solution: dict[int, Lanes] = {}
    for i in reversed(range(len(right))):
        solution[i] = (right[i] - sum(factor[j, i] * value for j, value in solution.items())) / factor[i, i]
    return jnp.stack([solution[i] for i in range(len(right))])


def _log_proposal(factor: Array, normals: Points, prior: Density) -> Lanes:
    diagonal = jnp.stack([factor[i, i] for i in range(len(normals))])
    return sum(jnp.where(prior.is_free, jnp.log(diagonal) - normals**2 / 2, 0))
