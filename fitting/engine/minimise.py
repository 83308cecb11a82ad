"""The one optimisation loop: any optax transformation, inside bounds, with a stopping rule for each problem.

A problem is one start of one voxel. A fixed number of lanes works through a queue of them. A lane whose problem has
stopped takes the next one, so slow voxels never hold up fast ones, and no arithmetic ever mixes two lanes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..common.arrays import Lanes, Points, take, where_lanes
from ..linear import Evaluation
from ..optimizers import Optimizer
from ..optimizers.quadratic import Quadratic
from ..runtime.module import Module
from ..runtime.shapes import Table
from .objective import Objective, Voxels

# That of the Gauss–Newton step by which a gradient method is judged.
_SLIGHT_DAMPING = 1e-4


class StoppingRule(Module):
    """When a problem stops.

    Levenberg–Marquardt is judged by its own steps. Those of a gradient method say nothing, since they may be small far
    from a minimum and large near one. So it is judged by what a Gauss–Newton step from its point is predicted to gain
    (the Newton decrement; Boyd and Vandenberghe, 2004). That is too hopeful where the Jacobian is nearly singular, so
    the built-in methods, which shorten their steps until they gain, also stop once `patience` of them gain nothing.

    Attributes:
        max_steps: It then stops without having converged.
        tol: A step is small if it changes the loss by less than this fraction.
        patience: It has converged after so many small steps in a row.
        catch_up: A step also counts as small if it makes up less than this fraction of the gap to the incumbent
            loss, since the start then cannot win. Gaps count up to half the incumbent. This saves up to 15% of a fit.
        trusts_prediction: Whether to skip the last small step if the gradient predicts that it is small. This saves
            3 to 7% of a fit.
        promising: A step is not small if the next is predicted to gain this many small steps' worth, since it has
            then only crossed a valley. This halves the voxels that miss the best minimum.
        steps_between_refills: How often the idle lanes take new problems.
    """

    max_steps: int
    tol: float
    patience: int = 2
    catch_up: float = 0.0
    trusts_prediction: bool = False
    promising: float = math.inf
    steps_between_refills: int = 2


class Problems(Module):
    """Each one's start, the number of its voxel, and the incumbent: the voxel's lowest loss from other starts."""

    start: Points
    voxel: Lanes
    incumbent: Lanes


class Minima(Module):
    """The best point that each problem has met."""

    x: Points
    loss: Lanes
    converged: Bool[Any, " lanes"]

    @classmethod
    def from_rows(cls, rows: Float[Any, "problems fields"]) -> "Minima":
        """From what `minimise` returns."""
        return cls(x=rows.T[2:], loss=rows.T[0], converged=rows.T[1] > 0)

    def or_lower(self, other: "Minima") -> "Minima":
        """In each lane, whichever has the lower loss. The arrays are NumPy's."""
        is_kept = (self.loss <= other.loss) & ~np.isnan(self.x[0])
        return jax.tree.map(lambda mine, others: np.where(is_kept, mine, others), self, other)


class _Run(Module):
    """The state of the problems that are in the lanes."""

    x: Points
    optimizer_state: PyTree
    best_x: Points
    best_loss: Lanes
    steps: Int[Array, " lanes"]
    small_steps: Int[Array, " lanes"]


class _Queue(Module):
    """`in_lanes` are the numbers of the problems in the lanes, and `begun` counts those that have been taken."""

    in_lanes: Int[Array, " lanes"]
    begun: Int[Array, ""]
    run: _Run
    results: Float[Array, "problems fields"]


def minimise(
    objective: Objective,
    voxels: Table[Voxels],
    problems: Table[Problems],
    count: int,
    rule: StoppingRule,
    *,
    optimizer: Optimizer,
    lanes: int,
) -> Float[Array, "problems fields"]:
    """Solve the first `count` problems. `Minima.from_rows` reads the result."""
    from ..optimizers.transformations import for_lanes  # optax is slow to import, and is needed only to compile

    transformation, dtype = for_lanes(optimizer), problems.rows.dtype
    # Below this the loss is the kernel's rounding error, and its changes mean nothing.
    rounding = len(objective.likelihood.root_weights) * (1e-12 if dtype == jnp.float32 else 1e-22)

    def begin(x: Points) -> _Run:
        zero = jnp.zeros(lanes, jnp.int32)
        return _Run(x, transformation.init(x), x, jnp.full(lanes, jnp.inf, dtype), zero, zero)

    def has_stopped(run: _Run) -> Bool[Array, " lanes"]:
        return (run.small_steps >= rule.patience) | (run.steps >= rule.max_steps)

    def propose(run: _Run, here: Evaluation, batch: Voxels) -> tuple[Points, PyTree]:
        lower, upper = objective.box(batch)
        known = dict(value=here.loss, curvature=here.curvature, lower=lower, upper=upper, data=batch)
        loss_for = functools.partial(_loss_of_one, objective)
        updates, state = transformation.update(here.gradient, run.optimizer_state, run.x, loss_for=loss_for, **known)
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, run.optimizer_state)
        return jnp.clip(run.x + updates, lower, upper).astype(dtype), state

    def by_own_steps(run: _Run, here: Evaluation, x: Points, small: Lanes) -> Lanes:
        """The small steps in a row, if the next goes to `x`."""
        predicted_decrease = jnp.abs(sum(here.gradient * (x - run.x)))
        has_crossed = predicted_decrease > rule.promising * small
        small_steps = (run.small_steps + 1) * ((abs(here.loss - run.best_loss) <= small) & ~has_crossed)
        # After a step that failed, the next sets out from an earlier point, whose gradient this is not.
        next_is_small = (here.loss < run.best_loss) & (predicted_decrease < small)
        return small_steps + (rule.trusts_prediction & next_is_small & (small_steps == rule.patience - 1))

    def by_decrement(run: _Run, here: Evaluation, batch: Voxels, small: Lanes) -> Lanes:
        local = Quadratic(run.x, here.loss, here.gradient, here.curvature)
        decrement = local.decrease(local.step(jnp.full_like(small, _SLIGHT_DAMPING), *objective.box(batch)))
        is_at_minimum = (abs(decrement) <= small) & (here.loss <= run.best_loss + small)
        has_stalled = isinstance(optimizer, str) & ~(rule.patience * (run.best_loss - here.loss) > small)
        return jnp.where(is_at_minimum, rule.patience, (run.small_steps + 1) * has_stalled)

    def step(run: _Run, batch: Voxels, incumbent: Lanes) -> _Run:
        here, is_active = objective(run.x, batch), ~has_stopped(run)
        is_better = is_active & (here.loss < run.best_loss)
        gap = jnp.clip(jnp.minimum(here.loss, run.best_loss) - incumbent, 0, incumbent / 2)
        small = rule.tol * here.loss + rule.catch_up * gap + rounding
        x, optimizer_state = propose(run, here, batch)
        small_steps = by_own_steps(run, here, x, small) if optimizer == "lm" else by_decrement(run, here, batch, small)
        return _Run(
            x,
            optimizer_state,
            best_x=where_lanes(is_better, run.x, run.best_x),
            best_loss=jnp.where(is_better, here.loss, run.best_loss),
            steps=run.steps + is_active,
            small_steps=jnp.where(is_active, small_steps, run.small_steps),
        )

    def refill_and_step(queue: _Queue) -> _Queue:
        is_idle = has_stopped(queue.run)
        begun = queue.begun + jnp.cumsum(is_idle, dtype=jnp.int32)
        in_lanes = jnp.where(is_idle, begun - 1, queue.in_lanes)
        current = problems[jnp.minimum(in_lanes, count - 1)]
        batch = voxels[current.voxel.astype(jnp.int32)]

        run = where_lanes(is_idle, begin(current.start), queue.run)
        run = lax.fori_loop(0, rule.steps_between_refills, lambda _, run: step(run, batch, current.incumbent), run)
        rows = jnp.stack([run.best_loss, run.small_steps >= rule.patience, *run.best_x], axis=1).astype(dtype)
        results = queue.results.at[in_lanes].set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)
        return _Queue(in_lanes, begun[-1], run, results)

    def has_work(queue: _Queue) -> Bool[Array, ""]:
        return (queue.begun < count) | (~has_stopped(queue.run) & (queue.in_lanes < count)).any()

    first = jnp.zeros(lanes, jnp.int32)
    x = jnp.zeros(jax.eval_shape(lambda: problems[first].start).shape, dtype)
    idle = dataclasses.replace(begin(x), steps=jnp.full(lanes, rule.max_steps, jnp.int32))
    no_results = jnp.zeros((len(problems.rows), 2 + len(x)), dtype)
    return lax.while_loop(has_work, refill_and_step, _Queue(first, jnp.int32(0), idle, no_results)).results


def _loss_of_one(objective: Objective, voxel: Voxels) -> Callable[..., Array]:
    """The `value_fn` that optax's line searches call. It costs nothing unless one does."""

    def evaluate(x: Array) -> Evaluation:
        batch = take(voxel, None)
        return take(objective(jnp.clip(x[:, None], *objective.box(batch)), batch), 0)

    @jax.custom_jvp
    def loss(x: Array) -> Array:
        return evaluate(x).loss

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        here = evaluate(primals[0])
        return here.loss, jnp.sum(here.gradient * tangents[0])

    # optax insists that `value_fn` accept every extra keyword.
    return lambda x, curvature=None, lower=None, upper=None: loss(jnp.stack(x))
