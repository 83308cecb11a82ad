"""Derivatives of an adaptive solve. The loop that chooses the steps cannot be reversed, so they are taken again in a
scan, which is built and run only if a derivative is wanted."""

import functools
import math
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..checks import guarded, split_by_tangent
from .control import Limits, Outcome, march
from .problem import Problem
from .sensitivities import Sensitivities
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
    varied, fixed = split_by_tangent(problem, tangents[0])
    constant = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, problem)
    reached, outcome = march(constant, limits, valid, max_steps, Sensitivities.along(tangents[0]))
    replay = functools.partial(_replay, limits=limits, outcome=outcome, stops_move=tangents[0].stops is not None)
    states, change = jax.jvp(lambda varied: replay(eqx.combine(varied, fixed)), (varied,), (tangents[0],))
    states, change = jnp.where(jnp.isnan(reached), jnp.nan, states), jnp.where(jnp.isnan(reached), 0, change)
    return (states, outcome), (change, jax.tree.map(lambda _: None, outcome))


def _replay(problem: Problem, limits: Limits, outcome: Outcome, stops_move: bool) -> Array:
    """The scan has room for `max_steps`, in blocks. Blocks and steps that no member of a batch needs are skipped, and
    reverse mode keeps only the state at the start of each."""
    stepper, room = Stepper(problem), len(outcome.places.size)
    stride = math.isqrt(room - 1) + 1
    no_rate, nothing = jnp.zeros_like(problem.u0), jnp.zeros((stride, len(problem.u0)), problem.u0.dtype)

    def advance(given: tuple[Array, State]) -> tuple[tuple[State, Array], Array]:
        number, state = given
        stop, offset, size = (record[number] for record in outcome.places)
        # The steps stretch with the gap between their stops, which gives the derivatives by the times.
        stretch = stepper.gaps[stop] / lax.stop_gradient(stepper.gaps[stop])
        step = Step(stepper, state, Place(stop, offset * stretch, size * stretch))
        slopes = step.with_derivatives(step.solve(limits.allowed, _MOST_ITERATIONS)[0])
        return (step.finish(slopes), step.final_rate(slopes) if stops_move else no_rate), number < outcome.kept

    @jax.checkpoint
    def one_step(state: State, number: Array) -> tuple[State, tuple[Array, Array]]:
        is_needed = eqxi.unvmap_any(number < outcome.kept)
        state, rate = lax.cond(is_needed, lambda: guarded(advance, (number, state)), lambda: (state, no_rate))
        return state, (state.u, rate)

    @jax.checkpoint
    def one_block(state: State, numbers: Array) -> tuple[State, tuple[Array, Array]]:
        is_needed = eqxi.unvmap_any(numbers[0] < outcome.kept)
        return lax.cond(is_needed, lambda: lax.scan(one_step, state, numbers), lambda: (state, (nothing, nothing)))

    numbers = jnp.arange(-(-room // stride) * stride, dtype=jnp.int32).reshape(-1, stride)
    us, rates = (part.reshape(numbers.size, -1) for part in lax.scan(one_block, stepper.start(), numbers)[1])
    origins = jnp.where(jnp.arange(room) < outcome.kept, outcome.places.stop, len(problem.stops))
    first = jnp.searchsorted(problem.stops, problem.stops)
    steps_before = jnp.searchsorted(origins, first)
    # The steps end at the first of several equal stops. The others lie 0 beyond it, but have derivatives of their own.
    beyond, rates = problem.stops - problem.stops[first], jnp.nan_to_num(rates[steps_before - 1], posinf=0, neginf=0)
    return jnp.where(steps_before[:, None] > 0, us[steps_before - 1] + beyond[:, None] * rates, problem.u0[None])
