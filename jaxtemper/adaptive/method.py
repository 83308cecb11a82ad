"""`Adaptive`, and the static choices that follow from its tolerances."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..caputo import Operator
from ..checks import PrecisionWarning, concrete, known_leaves, nan_unless, require
from ..equation import Equation
from ..soe import ExponentialSum
from ..solution import Solution, Status
from .control import Limits
from .derivatives import march_differentiably
from .problem import Problem, Scheme

_DEFAULT_STEPS = 10_000


class Adaptive(eqx.Module):
    """A stiffly stable method of high order, which keeps each step's error under  atol + rtol · |u|.

    On each step f is a polynomial through 7 to 12 Radau points, whose fractional integral is exact, tempering included.
    The past is a sum of exponentials, so every step costs the same. A step ends at each output time. When it is
    differentiated, the steps are chosen so that the tolerance holds for the derivatives too.

    Args:
        rtol: the relative tolerance.
        atol: the absolute tolerance; by default a thousandth of `rtol`.
        jump_ts: times at which f jumps or has a kink. Without them it costs many steps to find each.
        max_steps: of kept and rejected steps together; by default 10,000 more than there are output times.
        max_step: the longest step. Set it, or `jump_ts`, if a short pulse follows a quiet stretch.
        decades: log10(duration / shortest step). The default suits the tolerance and the order.
    """

    rtol: Any = 1e-6
    atol: Any = None
    jump_ts: Any = eqx.field(default=None, kw_only=True)
    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_step: Any = eqx.field(default=math.inf, kw_only=True)
    decades: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require("rtol", self.rtol, lambda tol: (tol >= 0) & (tol < 1), "at least 0 and below 1")
        require(
            "atol", self._atol, lambda tol: (tol >= 0) & (tol + self.rtol > 0), "at least 0, and not 0 as well as rtol"
        )
        require("max_step", self.max_step, lambda step: step > 0, "positive")
        require("jump_ts", self._jumps, lambda t: abs(t) < math.inf, "finite")
        if np.ndim(self.rtol) or np.ndim(self._atol):
            raise ValueError("rtol and atol must be single numbers")
        if self.max_steps is not None and (self.max_steps != int(self.max_steps) or self.max_steps < 1):
            raise ValueError(f"max_steps must be a whole number, at least 1; got {self.max_steps}")

    @property
    def _atol(self) -> Any:
        return self.rtol / 1000 if self.atol is None else self.atol

    @property
    def _jumps(self) -> Any:
        return () if self.jump_ts is None else self.jump_ts

    def settled(self, ts: ArrayLike, alpha: Any, rho: Any, operator: Operator) -> "Settled":
        """While the arguments may still be concrete. The choices are coarse, so that few programs are compiled."""
        dtype, asked = operator.ts.dtype, concrete((self.rtol, self._atol))
        floor = 8 * float(jnp.finfo(dtype).eps)
        wanted = floor if asked is None else float(asked[0] or asked[1])
        if wanted < floor:
            advice = "" if dtype == jnp.float64 else ' Enable float64 with jax.config.update("jax_enable_x64", True).'
            warnings.warn(
                f"{dtype} cannot deliver rtol={wanted:g}; using {floor:.0e}.{advice}", PrecisionWarning, stacklevel=3
            )

        is_loose = wanted > 3e-8 or dtype != jnp.float64
        decades = self.decades or (_decades(ts, alpha, is_loose) if dtype == jnp.float64 else 16)
        kernel = ExponentialSum.plan(max(1e-10 if is_loose else 0, floor), decades, dtype)
        rates = known_leaves(rho)
        scheme = Scheme(7 if is_loose else 12, kernel, is_tempered=rates is None or bool(rates.any()))
        limits = (jnp.maximum(self.rtol, floor), self._atol, self.max_step, 10.0**-decades)
        return Settled(
            scheme,
            Limits(*(jnp.asarray(limit, dtype) for limit in limits)),
            jnp.ravel(jnp.asarray(self._jumps, dtype)),
            self.max_steps,
        )


def _decades(ts: ArrayLike, alpha: Any, is_loose: bool) -> int:
    """A small order makes the start very steep, and an output soon after the start must be resolved by itself."""
    orders, times = known_leaves(alpha), concrete(ts)
    decades = 18 if is_loose else 24
    if orders is None or orders.min() < 0.25:
        decades += 18
    if times is None:
        return decades + 6
    closeness = math.log10((times[-1] - times[0]) / np.diff(times).min())
    return min(decades + 6 * int(closeness / 6 + 0.4), 140)


class Settled(eqx.Module):
    """An `Adaptive`, made ready for one problem."""

    scheme: Scheme
    limits: Limits
    jumps: Float[Array, " jumps"]
    max_steps: int | None = eqx.field(static=True)

    def solve(self, equation: Equation, operator: Operator, times: Array, valid: Array) -> Solution:
        """At `times`, which may be in any order."""
        start, end = operator.ts[0], times.max()
        outputs = times.clip(start)
        # Of several equal stops, the steps follow the first. That must be the jump, if there is one.
        unsorted = jnp.concatenate([start[None], self.jumps.clip(start, jnp.maximum(start, end)), outputs])
        order = jnp.argsort(unsorted, stable=True)
        stops = unsorted[order]
        problem = Problem.of(equation, operator, self.scheme, stops, jnp.sort(outputs), self.jumps)
        max_steps = int(self.max_steps or _DEFAULT_STEPS + len(stops))
        states, outcome = march_differentiably(problem, lax.stop_gradient(self.limits), valid, max_steps=max_steps)

        states = problem.as_given(states[jnp.argsort(order)[-len(outputs) :]])
        us = equation.unflatten(nan_unless(valid, states))
        status = jnp.where(valid, outcome.status, Status.INVALID_ARGUMENT.value)
        return Solution(times, us, status, outcome.kept, outcome.rejected)

    def explain(self, solution: Solution) -> str:
        """Why a solve failed."""
        reached = (
            np.isfinite(np.asarray(concrete(jax.tree.leaves(solution.us)[0]))).reshape(len(solution.ts), -1).all(1)
        )
        counts = f"{int(solution.completed_steps)} steps and {int(solution.rejected_steps)} rejections"
        where = f"after {counts}, before t = {np.asarray(concrete(solution.ts))[~reached].min():g}"
        if solution.status == Status.OUT_OF_STEPS:
            return f"Adaptive ran out of steps {where}; raise max_steps, or loosen the tolerances"
        return (
            f"Adaptive failed {where}: no step is short enough. The solution may blow up, or f may not be finite; "
            "if f jumps, give jump_ts, and if the solution is merely very steep, raise decades or atol"
        )
