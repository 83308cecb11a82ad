"""One step: the values F of f at its points, for which  F = f(t, free part + weights · F).

A small system is solved directly. For a large one, the weights are split as LU with U's diagonal 1 (van der Houwen and
de Swart, 1997). With L in their place the stages can be solved one after another, and that preconditions GMRES.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from ..newton import solve_dense, solve_matrix_free
from .memory import Memory, Modes, Stages
from .polynomials import radau_points, step_weights
from .problem import Problem, Real

_MOST_DIRECT_UNKNOWNS = 160
_KRYLOV_TOL = 1e-6
# Of the tolerance.
_NEWTON_SHARE = 0.03


class Place(NamedTuple):
    """A step begins `offset` after the stop of this number. It is kept apart from the stop's time, because the steps
    after a jump are far too short to be added to that."""

    stop: Int[Array, ""]
    offset: Float[Array, ""]
    size: Float[Array, ""]


class State(NamedTuple):
    """`slope` is f at the end of the latest step."""

    u: Real
    slope: Real
    modes: Modes


class Trial(NamedTuple):
    """What a step's error is judged by, and the state after it. `at_start` is f at the step's start."""

    at_start: Real
    slopes: Stages
    values: Stages
    end: State


class Stepper:
    """What all steps share."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.memory, stages = problem, Memory(problem), problem.scheme.stages
        self.points = jnp.asarray(radau_points(stages), problem.u0.dtype)
        self.is_direct = stages * len(problem.u0) <= _MOST_DIRECT_UNKNOWNS
        self._plain_weights = None if problem.scheme.is_tempered else step_weights(problem.alpha, None, stages)

        stops = lax.stop_gradient(problem.stops)
        self.next_stop = jnp.searchsorted(stops, stops, side="right").clip(max=len(stops) - 1).astype(jnp.int32)
        self.gaps = problem.stops[self.next_stop] - problem.stops
        self.is_jump = jnp.isin(stops, problem.jumps)
        # f is never asked for its value at a jump, which could be either side's. XLA would flush 0's neighbours to 0.
        margin = jnp.maximum(abs(stops) * jnp.finfo(stops.dtype).eps, jnp.finfo(stops.dtype).tiny)
        self._earliest = jnp.where(self.is_jump, stops + margin, -jnp.inf)
        self._latest = jnp.where(self.is_jump, stops - margin, jnp.inf)[self.next_stop]

    def start(self) -> State:
        return State(self.problem.u0, jnp.zeros_like(self.problem.u0), self.memory.empty())

    def time(self, stop: Array, offset: Array) -> Array:
        """At which f is evaluated."""
        t = self.problem.stops[stop] + offset
        return t + lax.stop_gradient(t.clip(self._earliest[stop], self._latest[stop]) - t)

    def weights(self, size: Array) -> Float[Array, " #components stages stages"]:
        problem, weights = self.problem, self._plain_weights
        if weights is None:
            weights = step_weights(problem.alpha, problem.rho * size, len(self.points))
        return (size**problem.alpha)[:, None, None] * weights


class Step:
    """The equations of one step."""

    def __init__(self, stepper: Stepper, state: State, place: Place) -> None:
        self.stepper, self.problem, self.state = stepper, stepper.problem, state
        self.place, self.size = place, place.size
        lags, stops = stepper.points * place.size, stepper.problem.stops
        self.times = stepper.time(place.stop, place.offset + lags)
        self.free = stepper.memory.free_part(state.modes, stops[place.stop] - stops[0] + place.offset, lags)
        self.weights = stepper.weights(place.size)

    def values(self, slopes: Stages) -> Stages:
        """u at the step's points."""
        return self.free + self._integral(slopes)

    def finish(self, slopes: Stages) -> State:
        return State(
            self.values(slopes)[-1], slopes[-1], self.stepper.memory.after(self.state.modes, self.size, slopes)
        )

    def final_rate(self, slopes: Stages) -> Real:
        """du/dt at the step's end, which is the derivative of its last value by its size."""

        def last_value(size: Array) -> Real:
            step = Step(self.stepper, self.state, self.place._replace(size=size))
            return step.values(step.with_derivatives(slopes))[-1]

        return lax.stop_gradient(jax.jvp(last_value, (self.size,), (jnp.ones_like(self.size),))[1])

    def trial(self, slopes: Stages, is_fresh: Array) -> Trial:
        """A step `is_fresh` at the start and after a jump, where f is not yet known."""
        fresh = self.problem.f(self.stepper.time(self.place.stop, self.place.offset), self.state.u)
        return Trial(jnp.where(is_fresh, fresh, self.state.slope), slopes, self.values(slopes), self.finish(slopes))

    def solve(self, allowed: Callable[[Stages], Stages], most: int) -> tuple[Stages, Bool[Array, ""]]:
        """F, and whether Newton's iteration found it within `most` steps. `allowed(u)` is the error that u may have."""

        def improve(carry: tuple[Stages, Array, Array]) -> tuple[Stages, Array, Array]:
            slopes, _, count = carry
            correction = self._inverse_jacobian(slopes, _KRYLOV_TOL)(-self._residual(slopes))
            slopes += correction
            return slopes, (abs(self._integral(correction)) / allowed(self.values(slopes))).max(), count + 1

        def unfinished(carry: tuple[Stages, Array, Array]) -> Array:
            return (carry[1] > _NEWTON_SHARE) & (carry[2] < most)

        start = (
            jnp.broadcast_to(self.state.slope, self.free.shape),
            jnp.full((), jnp.inf, self.free.dtype),
            jnp.int32(0),
        )
        slopes, change, _ = lax.while_loop(unfinished, improve, start)
        return slopes, change <= _NEWTON_SHARE

    def with_derivatives(self, root: Stages) -> Stages:
        """The F that `solve` found, differentiable by the implicit function theorem."""

        def tangent_solve(linear: Callable[[Stages], Stages], rhs: Stages) -> Stages:
            if self.stepper.is_direct:
                matrix = jax.jacfwd(linear)(jnp.zeros_like(rhs)).reshape(rhs.size, rhs.size)
                return solve_dense(matrix, rhs.ravel()).reshape(rhs.shape)
            precondition = self._preconditioner(root)
            return _on_flat(lambda x: precondition(linear(x)), precondition(rhs), None)

        root = lax.stop_gradient(root)
        return lax.custom_root(self._residual, root, lambda _, guess: guess, tangent_solve)

    def damped(self, slopes: Stages, error: Real) -> Real:
        """What is left of an error at the step's start once the stiff components have settled."""
        gain = jnp.broadcast_to(self.weights[:, 0, 0], error.shape)
        t, u = self.times[0], self.values(slopes)[0]
        if self.problem.shifted is not None:
            return self.problem.shifted(t, gain, error)
        return solve_dense(self._shifted_matrix(t, u, gain), error)

    def _integral(self, slopes: Stages) -> Stages:
        if len(self.weights) == 1:
            return jnp.matmul(self.weights[0], slopes, precision="highest")
        return (self.weights * slopes.T[:, None]).sum(-1).T

    def _residual(self, slopes: Stages) -> Stages:
        return slopes - jax.vmap(self.problem.f)(self.times, self.values(slopes))

    def _jacobian(self, t: Array, u: Real) -> Float[Array, "components components"]:
        """An infinite slope, as of √u at 0, is left out."""
        jacobian = jax.jacfwd(lambda u: self.problem.f(t, u))(u)
        return jnp.where(jnp.isfinite(jacobian), jacobian, 0)

    def _shifted_matrix(self, t: Array, u: Real, gain: Real) -> Array:
        return jnp.eye(len(u), dtype=u.dtype) - gain[:, None] * self._jacobian(t, u)

    def _inverse_jacobian(self, slopes: Stages, tol: float) -> Callable[[Stages], Stages]:
        """Of the residual, at `slopes`."""
        if self.stepper.is_direct:
            jacobians = jax.vmap(self._jacobian)(self.times, self.values(slopes))
            coupling = jacobians[:, :, None] * self.weights.transpose(1, 2, 0)[:, None]
            matrix = jnp.eye(slopes.size, dtype=slopes.dtype) - coupling.reshape(slopes.size, slopes.size)
            return lambda rhs: solve_dense(matrix, rhs.ravel()).reshape(rhs.shape)
        linear, precondition = jax.linearize(self._residual, slopes)[1], self._preconditioner(slopes)
        return lambda rhs: _on_flat(lambda x: precondition(linear(x)), precondition(rhs), tol)

    def _preconditioner(self, slopes: Stages) -> Callable[[Stages], Stages]:
        lower = _lower_factor(lax.stop_gradient(self.weights)).transpose(1, 2, 0)
        gains = jnp.broadcast_to(jnp.diagonal(lower).T, slopes.shape)
        shifted, factors = self.problem.shifted, None
        if shifted is None:
            factors = jax.vmap(lu_factor)(jax.vmap(self._shifted_matrix)(self.times, self.values(slopes), gains))

        def precondition(rhs: Stages) -> Stages:
            def stage(earlier: Stages, given: tuple[Any, ...]) -> tuple[Stages, Real]:
                number, t, gain, column, diagonal, factor = given
                right = gain * diagonal + earlier[number]
                change = lu_solve(factor, right) if shifted is None else shifted(t, gain, right)
                found = (change - earlier[number]) / gain
                return earlier + column * found[None], found

            each = jnp.arange(len(rhs)), self.times, gains, lower.swapaxes(0, 1), rhs, factors
            return lax.scan(stage, jnp.zeros_like(rhs), each)[1]

        return precondition


def _on_flat(linear: Callable[[Stages], Stages], rhs: Stages, tol: float | None) -> Stages:
    return solve_matrix_free(lambda x: linear(x.reshape(rhs.shape)).ravel(), rhs.ravel(), tol).reshape(rhs.shape)


def _lower_factor(matrices: Float[Array, "count stages stages"]) -> Float[Array, "count stages stages"]:
    """Crout's L."""

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(rest.shape[1])[None] >= j, rest[:, :, j], 0)
        return rest - column[:, :, None] * (rest[:, j] / rest[:, j, j, None])[:, None], column

    return lax.scan(eliminate, matrices, jnp.arange(matrices.shape[1]))[1].transpose(1, 2, 0)
