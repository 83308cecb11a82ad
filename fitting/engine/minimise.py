"""The one optimisation loop: any optax transformation, inside bounds, with a stopping rule for each problem.

A fixed number of lanes works through a queue of problems. A lane whose problem has stopped takes the next one, so
slow voxels never hold up fast ones, and no arithmetic ever mixes two lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..kernels.base import Lanes, where_lanes
from .compiled import compiled
from .objective import Evaluation, Objective, Point, Voxels


class StoppingRule(NamedTuple):
    """Converged once `patience` steps in a row have each changed the loss by less than `tol` of it.

    A run that has a loss to beat also stops if its steps make up less than `pace` of its lag behind that, of
    which at most half that loss counts. One that `foresees` need not take the last of those steps, if the gradient
    shows that it would be so small.
    """

    max_steps: int
    tol: float
    patience: int = 2
    steps_between_refills: int = 2
    pace: float = 0.0
    foresees: bool = False


class _Run(NamedTuple):
    x: Point
    optimizer_state: Any
    best_x: Point
    best_loss: Lanes
    steps: Int[Array, " lanes"]
    quiet_steps: Int[Array, " lanes"]


class _Queue(NamedTuple):
    """`problems` are those in the lanes, and `taken` counts those that have been begun."""

    problems: Int[Array, " lanes"]
    taken: Int[Array, ""]
    run: _Run
    results: Array


@compiled
def minimise(
    objective: Objective,
    voxels: Float[Any, "voxels fields"],
    starts: Float[Any, "problems coordinates+2"],
    count: Any,
    rule: StoppingRule,
    *,
    optimizer: Any,
    lanes: int,
) -> Float[Any, "problems coordinates+2"]:
    """Minimise from the first `count` starts; the other rows are never read.

    Each table has a row for what is fetched or stored at once, which keeps the program small and quick to compile.
    A voxel's row is its `Voxels`, end to end. A start's is its point, its voxel's number, and the loss to beat. A
    result's is the best point, the loss there, and 1 if it converged.
    """
    from ..optimizers.transformations import for_lanes

    transformation = for_lanes(optimizer)
    dtype, size = starts.dtype, starts.shape[1] - 2
    echoes, parameters = len(objective.kernel.times), objective.model.dimensions() + 2
    # Below this the loss is the kernel's rounding error, and its changes mean nothing.
    noise = echoes * (1e-12 if dtype == jnp.float32 else 1e-22)

    def begin(x: Point) -> _Run:
        zero = jnp.zeros(lanes, jnp.int32)
        return _Run(x, transformation.init(x), x, jnp.full(lanes, jnp.inf, dtype), zero, zero)

    def stopped(run: _Run) -> Array:
        return (run.quiet_steps >= rule.patience) | (run.steps >= rule.max_steps)

    def propose(run: _Run, at_x: Evaluation, batch: Voxels) -> tuple[Point, Any]:
        lower, upper = batch.lower[:size], batch.upper[:size]
        known = dict(value=at_x.loss, curvature=at_x.curvature, lower=lower, upper=upper, data=batch)
        loss_for = functools.partial(_loss_of_one, objective)
        updates, state = transformation.update(at_x.gradient, run.optimizer_state, run.x, loss_for=loss_for, **known)
        return jnp.clip(run.x + updates, lower, upper).astype(dtype), state

    def step(run: _Run, batch: Voxels, bars: Lanes) -> _Run:
        at_x, active = objective(run.x, batch), ~stopped(run)
        better = active & (at_x.loss < run.best_loss)
        lag = jnp.clip(jnp.minimum(at_x.loss, run.best_loss) - bars, 0, bars / 2)
        negligible = rule.tol * at_x.loss + rule.pace * lag + noise
        quiet_steps = (run.quiet_steps + 1) * (abs(at_x.loss - run.best_loss) <= negligible)
        x, state = propose(run, at_x, batch)
        # After a step that failed, the next sets out from an earlier point, whose gradient this is not.
        next_is_quiet = better & (jnp.abs(sum(at_x.gradient * (x - run.x))) < negligible)
        quiet_steps += rule.foresees & next_is_quiet & (quiet_steps == rule.patience - 1)
        return _Run(
            x,
            jax.tree.map(lambda new, old: new.astype(old.dtype), state, run.optimizer_state),
            where_lanes(better, run.x, run.best_x),
            jnp.where(better, at_x.loss, run.best_loss),
            run.steps + active,
            jnp.where(active, quiet_steps, run.quiet_steps),
        )

    def refill_and_work(queue: _Queue) -> _Queue:
        free = stopped(queue.run)
        taken = queue.taken + jnp.cumsum(free, dtype=jnp.int32)
        problems = jnp.where(free, taken - 1, queue.problems)
        x, (owners, bars) = jnp.split(_columns(starts, jnp.minimum(problems, count - 1)), [size])
        rows = _columns(voxels, owners.astype(jnp.int32))
        signal, lower, upper, (sigma,) = jnp.split(rows, [echoes, echoes + parameters, echoes + 2 * parameters])

        run = where_lanes(free, begin(x), queue.run)
        batch = Voxels(signal, lower, upper, sigma)
        run = lax.fori_loop(0, rule.steps_between_refills, lambda _, run: step(run, batch, bars), run)
        row = jnp.stack([*run.best_x, run.best_loss, run.quiet_steps >= rule.patience], axis=1).astype(dtype)
        results = queue.results.at[problems].set(row, mode="drop", unique_indices=True, wrap_negative_indices=False)
        return _Queue(problems, taken[-1], run, results)

    def has_work(queue: _Queue) -> Array:
        return (queue.taken < count) | (~stopped(queue.run) & (queue.problems < count)).any()

    idle = begin(jnp.zeros((size, lanes), dtype))._replace(steps=jnp.full(lanes, rule.max_steps, jnp.int32))
    empty = _Queue(jnp.zeros(lanes, jnp.int32), jnp.int32(0), idle, jnp.zeros((len(starts), size + 2), dtype))
    return lax.while_loop(has_work, refill_and_work, empty).results


_in_haste = compiled(minimise.traceable, "in haste")
_thoroughly = compiled(minimise.traceable, "thoroughly")


def minimiser_for(objective: Objective) -> Callable[..., Any]:
    """`minimise`, compiled in the manner that suits this objective."""
    if objective.kernel.is_costly:
        return _thoroughly
    is_light = not objective.model.many_minima and objective.kernel.times.dtype == jnp.float64
    return _in_haste if is_light else minimise


def _columns(table: Array, rows: Int[Array, " lanes"]) -> Float[Array, "fields lanes"]:
    return table.at[rows].get(mode="clip", wrap_negative_indices=False).T


def _loss_of_one(objective: Objective, voxel: Voxels) -> Any:
    """The `value_fn` that optax's line searches call. It costs nothing unless one does."""

    def evaluate(x: Array) -> Evaluation:
        inside = jnp.clip(x, voxel.lower[: len(x)], voxel.upper[: len(x)])
        return jax.tree.map(lambda lane: lane[0], objective(*jax.tree.map(lambda a: a[..., None], (inside, voxel))))

    @jax.custom_jvp
    def loss(x: Array) -> Array:
        return evaluate(x).loss

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        at_x = evaluate(primals[0])
        return at_x.loss, jnp.sum(at_x.gradient * tangents[0])

    # optax insists that `value_fn` accept every extra keyword.
    return lambda x, curvature=None, lower=None, upper=None: loss(jnp.stack(x))
