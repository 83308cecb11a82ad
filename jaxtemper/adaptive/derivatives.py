"""Derivatives of an adaptive solve. The loop that chooses the steps cannot be reversed, so they are taken again in a
scan, which is built and run only if a derivative is wanted."""

import math
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..guard import guarded, split_by_tangent
from .control import Limits, Outcome, march
from .problem import Problem
from .step import Place, State, Step, Stepper

# These steps converged once, but rounding may differ.
_MOST_ITERATIONS = 16


@eqx.filter_custom_jvp
def march_differentiably(problem: Problem, limits: Limits, valid: Array, *, max_steps: int) -> tuple[Array, Outcome]:
    """As `march`."""
    return march(problem, limits, valid, max_steps)


@march_differentiably.def_jvp
def _march_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, max_steps: int) -> tuple[Any, Any]:
    problem, limits, valid = primals
    states, outcome = march_differentiably(problem, limits, valid, max_steps=max_steps)
    varied, fixed = split_by_tangent(problem, tangents[0])
    record = lax.stop_gradient(outcome)
    _, change = jax.jvp(lambda varied: _replay(eqx.combine(varied, fixed), limits, record), (varied,), (tangents[0],))
    return (states, outcome), (jnp.where(jnp.isnan(states), 0, change), jax.tree.map(lambda _: None, outcome))


def _replay(problem: Problem, limits: Limits, outcome: Outcome) -> Array:
    """The scan has room for `max_steps`, in blocks. Blocks and steps that no member of a batch needs are skipped, and
    reverse mode keeps only the state at the start of each."""
    stepper, room = Stepper(problem), len(outcome.places.size)
    stride = math.isqrt(room - 1) + 1
    nothing = jnp.zeros((stride, len(problem.u0)), problem.u0.dtype)

    def advance(given: tuple[Array, State]) -> tuple[State, Array]:
        number, state = given
        stop, offset, size = (record[number] for record in outcome.places)
        # The steps stretch with the gap between their stops, which gives the derivatives by the times.
        stretch = stepper.gaps[stop] / lax.stop_gradient(stepper.gaps[stop])
        step = Step(stepper, state, Place(stop, offset * stretch, size * stretch))
        return step.finish(step.solve_differentiably(limits.allowed, _MOST_ITERATIONS)), number < outcome.kept

    @jax.checkpoint
    def one_step(state: State, number: Array) -> tuple[State, Array]:
        state = lax.cond(
            eqxi.unvmap_any(number < outcome.kept), lambda: guarded(advance, (number, state)), lambda: state
        )
        return state, state.u

    @jax.checkpoint
    def one_block(state: State, numbers: Array) -> tuple[State, Array]:
        is_needed = eqxi.unvmap_any(numbers[0] < outcome.kept)
        return lax.cond(is_needed, lambda: lax.scan(one_step, state, numbers), lambda: (state, nothing))

    numbers = jnp.arange(-(-room // stride) * stride, dtype=jnp.int32).reshape(-1, stride)
    us = lax.scan(one_block, stepper.start(), numbers)[1].reshape(numbers.size, -1)
    origins = jnp.where(jnp.arange(room) < outcome.kept, outcome.places.stop, len(problem.stops))
    steps_before = jnp.searchsorted(origins, jnp.arange(len(problem.stops)))
    return jnp.where(steps_before[:, None] > 0, us[steps_before - 1], problem.u0[None])
