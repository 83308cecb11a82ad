"""Choosing the steps.

A step's error is judged by its defect: how far its polynomial misses f at the step's start, which is not among its
points. As in Hairer and Wanner's RADAU5, the stiff components are then damped, since their errors do not last.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..solution import Status
from .memory import Stages
from .polynomials import basis_at, to_legendre
from .problem import Problem, Real
from .sensitivities import Sensitivities
from .step import Place, State, Step, Stepper, Trial

_MOST_ITERATIONS = 8
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.1
# Below order 1 an error fades, so a step under this share of the way to the next output may err by more.
_FADING_SHARE = 1e-4
# Above order 1 an error grows, and is judged after this share of the whole duration.
_GROWING_SHARE = 1e-2
# Steps within this factor of the shortest are not shortened for the sake of a derivative.
_NEAR_THE_LEAST = 300


class Limits(NamedTuple):
    """`shortest` is the least lag that the sum of exponentials covers, over the duration."""

    rtol: Array
    atol: Array
    max_step: Array
    shortest: Array

    def allowed(self, us: Stages) -> Real:
        """The error that each component may have, on a step with these values."""
        return self.atol + self.rtol * abs(us).max(0, keepdims=True) + jnp.finfo(us.dtype).tiny


class Outcome(NamedTuple):
    """`places` are the first `kept` steps'."""

    status: Int[Array, ""]
    kept: Int[Array, ""]
    rejected: Int[Array, ""]
    places: Place


class _Pace(NamedTuple):
    """The size to try next, the time since the start or the latest jump, and the rejections in a row."""

    size: Array
    age: Array
    refusals: Array


class _March(NamedTuple):
    state: State
    derivatives: State | None
    stop: Array
    offset: Array
    pace: _Pace
    states: Float[Array, "stops components"]
    outcome: Outcome


def march(
    problem: Problem, limits: Limits, valid: Array, max_steps: int, sensitivities: Sensitivities | None = None
) -> tuple[Float[Array, "stops components"], Outcome]:
    """The state at each stop, or NaN where it was not reached. The tolerance holds for the `sensitivities` too."""
    stepper, stops = Stepper(problem), problem.stops
    horizons = (
        problem.outputs[jnp.searchsorted(problem.outputs, stops, side="right").clip(max=len(problem.outputs) - 1)]
        - stops
    )
    shortest = limits.shortest * problem.duration / stepper.points[0]
    first_sizes = jnp.maximum(jnp.minimum(limits.rtol, 1e-4) * horizons, 100 * shortest)

    def unfinished(now: _March) -> Array:
        return valid & (stops[now.stop] < stops[-1]) & (now.outcome.status == Status.OK.value)

    def attempt(now: _March) -> _March:
        wanted, left = jnp.minimum(now.pace.size, limits.max_step), stepper.gaps[now.stop] - now.offset
        lands = left <= wanted * 1.01
        place = Place(now.stop, now.offset, jnp.where(lands, left, jnp.minimum(wanted, left / 2)))
        step = Step(stepper, now.state, place)
        slopes, converged = step.solve(limits.allowed, _MOST_ITERATIONS)
        is_fresh = now.pace.age == 0
        error_of = functools.partial(_error, step, slopes, limits, horizons[now.stop] - now.offset)
        trial, derivatives = step.trial(slopes, is_fresh), None
        error, least_size = error_of(trial), jnp.maximum(shortest, jnp.finfo(shortest.dtype).eps * now.offset)
        if sensitivities is not None and now.derivatives is not None:
            changes = sensitivities.of_trial(step, slopes, is_fresh, now.derivatives)
            errors, derivatives = jax.vmap(error_of)(changes), changes.end
            # A derivative that is infinite at some time must not cost the solution itself.
            counts = jnp.isfinite(errors) & (place.size > _NEAR_THE_LEAST * least_size)
            error = jnp.maximum(error, jnp.where(counts, errors, 0).max())
        error = jnp.where(converged & jnp.isfinite(error), error, jnp.inf)
        keep = error <= 1

        state, derivatives = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old), (trial.end, derivatives), (now.state, now.derivatives)
        )
        arrives, next_stop = keep & lands, stepper.next_stop[now.stop]
        stop = jnp.where(arrives, next_stop, now.stop)
        offset = jnp.where(arrives, 0, now.offset + keep * place.size)
        pace = _next_pace(now.pace, place.size, error, len(slopes))
        restarts = arrives & stepper.is_jump[stop]
        pace = _Pace(jnp.where(restarts, first_sizes[stop], pace.size), jnp.where(restarts, 0, pace.age), pace.refusals)

        _, kept, rejected, places = now.outcome
        places = jax.tree.map(lambda record, entry: record.at[kept].set(entry), places, place)
        kept, rejected = kept + keep, rejected + ~keep
        is_stuck = ~keep & (pace.size < least_size)
        is_spent = (kept + rejected >= max_steps) & (stops[stop] < stops[-1])
        status = jnp.select([is_stuck, is_spent], [Status.STEP_FAILED.value, Status.OUT_OF_STEPS.value]).astype(
            jnp.int32
        )
        states = now.states.at[next_stop].set(jnp.where(arrives, state.u, jnp.nan))
        return _March(state, derivatives, stop, offset, pace, states, Outcome(status, kept, rejected, places))

    none, zero, zeros = jnp.int32(0), jnp.zeros((), stops.dtype), jnp.zeros(max_steps, stops.dtype)
    states = jnp.full((len(stops), len(problem.u0)), jnp.nan, problem.u0.dtype).at[0].set(problem.u0)
    outcome = Outcome(none, none, none, Place(jnp.zeros(max_steps, jnp.int32), zeros, zeros))
    derivatives = None if sensitivities is None else sensitivities.start(stepper)
    first = _March(stepper.start(), derivatives, none, zero, _Pace(first_sizes[0], zero, none), states, outcome)
    end = lax.while_loop(unfinished, attempt, first)
    return end.states[jnp.searchsorted(stops, stops)], end.outcome


def _error(step: Step, slopes: Stages, limits: Limits, horizon: Array, trial: Trial) -> Array:
    """Of a `trial`, or of its derivative, over what is allowed. `slopes` are the solution's own."""
    problem, place, stages = step.problem, step.place, len(slopes)
    rows = np.stack([basis_at(np.zeros(1), stages)[0], to_legendre(stages)[-1]])
    extrapolated, last_term = jnp.matmul(jnp.asarray(rows, slopes.dtype), trial.slopes, precision="highest")
    defect = jnp.where(jnp.isfinite(trial.at_start), trial.at_start - extrapolated, stages * last_term)

    allowed = limits.allowed(trial.values)[0]
    raw = step.weights[:, 0, 0] * defect
    damped = step.damped(slopes, raw)
    fading = jnp.minimum(place.size / (_FADING_SHARE * horizon), 1) ** (1 - problem.alpha).clip(0)
    growth = (jnp.maximum(_GROWING_SHARE * problem.duration / place.size, 1) / step.stepper.points[0]) ** (
        problem.alpha - 1
    ).clip(0)
    # If damping turns the error round, it grows faster than the step can follow. An implicit step would then settle on
    # the unstable equilibrium, and stay there.
    is_unstable = (raw * damped / allowed / allowed).sum() < 0
    return (jnp.where(is_unstable, abs(raw), abs(damped) * fading) * growth / allowed).max()


def _next_pace(pace: _Pace, size: Array, error: Array, stages: int) -> _Pace:
    keep, factor = error <= 1, _SAFETY * error ** (-1 / stages)
    # Soon after the start, the solution looks the same at every scale, so the step may grow as its age does.
    age = pace.age + keep * size
    grown = size * (factor * jnp.where(pace.age > 0, age / pace.age, 1)).clip(
        max=jnp.where(pace.refusals > 0, 1, _MOST_GROWTH)
    )
    # A step that was cut short by a stop says little about the next.
    grown = jnp.where((size < pace.size) & (factor > 1), jnp.maximum(grown, pace.size), grown)
    # Rejections in a row mean a kink, at which the error falls far more slowly than the order says.
    shrunk = size * factor.clip(_MOST_SHRINKING, jnp.where(pace.refusals > 0, 0.3, 0.8))
    return _Pace(jnp.where(keep, grown, shrunk), age, jnp.where(keep, 0, pace.refusals + 1))
