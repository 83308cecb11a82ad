"""A gradient method in well-scaled coordinates, with warm restarts (Loshchilov and Hutter, 2017).

The loss has narrow, curved valleys that do not follow the axes, so no scaling of each axis alone helps a gradient
method along them. Here it works on  y = Lᵀx / length,  where LLᵀ is the damped Gauss–Newton matrix at the latest
restart. In y the valley is round, and the minimum is predicted to be at a distance of 1. Gradients and steps are
projected onto the bounds in y too, since clipping x would throw a step out of its valley.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from ..common.arrays import where_lanes
from ..runtime.module import Module
from .quadratic import Matrix, Quadratic, Scalar, Vector, bounded_step, cholesky, times

_FIRST_DAMPING, _RAISE, _LOWER = 0.03, 8.0, 0.2
# A cycle ends early at this many times the best loss, or if its first step gains nothing.
_ASTRAY = 5.0


class _Cycle(Module):
    """The steps from one restart to the next. They began at the loss `value`, which was `predicted` to fall so far."""

    matrix: Matrix
    factor: Matrix
    length: Scalar
    origin: Vector
    value: Scalar
    predicted: Scalar
    damping: Scalar


class _State(Module):
    best: Quadratic
    cycle: _Cycle
    steps: Int[Array, " lanes"]
    inner: optax.OptState


def whitened(inner: optax.GradientTransformation, cycle_length: int) -> optax.GradientTransformationExtraArgs:
    """For independent problems along the last axis. `update` needs the keywords of `levenberg_marquardt`.

    Args:
        inner: The gradient method, for one problem.
        cycle_length: After so many steps it starts afresh from the best point so far, with new coordinates.
    """
    inner_init, inner_update = jax.vmap(inner.init, -1, -1), jax.vmap(inner.update, -1, -1)

    def init(params: Any) -> _State:
        nowhere, one = Quadratic.unknown(params), jnp.ones_like(params[0])
        cycle = _Cycle(
            nowhere.curvature, nowhere.curvature, one, params, nowhere.value, one, one * _FIRST_DAMPING / _LOWER
        )
        return _State(nowhere, cycle, jnp.full(one.shape, cycle_length, jnp.int32), inner_init(params))

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        here, lower, upper = (
            Quadratic(params, known["value"], updates, known["curvature"]),
            known["lower"],
            known["upper"],
        )
        best = where_lanes(here.value < state.best.value, here, state.best)
        most = jnp.where(state.steps == 1, state.cycle.value, _ASTRAY * best.value)
        restarts = (state.steps >= cycle_length) | ~(here.value < most)
        fresh = best, _next_cycle(state.cycle, best, lower, upper), 0 * state.steps, inner_init(params)
        point, cycle, steps, inner_state = where_lanes(restarts, fresh, (here, state.cycle, state.steps, state.inner))

        def to_y(change: Vector) -> Vector:
            return times(cycle.factor.swapaxes(0, 1), change) / cycle.length[None]

        room = lower - point.params, upper - point.params
        gradient = -to_y(bounded_step(cycle.matrix, point.gradient, *room))
        wanted, inner_state = inner_update(gradient, inner_state, to_y(point.params - cycle.origin))
        step = bounded_step(cycle.matrix, -times(cycle.factor, wanted) * cycle.length[None], *room)
        return point.params + step - params, _State(best, cycle, steps + 1, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _next_cycle(last: _Cycle, best: Quadratic, lower: Vector, upper: Vector) -> _Cycle:
    """The damping falls if the last cycle gained most of what was predicted, and rises if it gained little."""
    achieved = (last.value - best.value) / last.predicted
    damping = last.damping * jnp.where(achieved > 0.5, _LOWER, jnp.where(achieved > 0.1, 1, _RAISE))
    damping = damping.clip(100 * jnp.finfo(damping.dtype).eps, 1e10)
    matrix, step = best.damped(damping), best.step(damping, lower, upper)
    length = jnp.sqrt(abs(sum(step * times(matrix, step))) + 1e-30)
    predicted = jnp.maximum(best.decrease(step), 1e-30)
    return _Cycle(matrix, cholesky(matrix), length, best.params, best.value, predicted, damping)
