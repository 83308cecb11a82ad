"""`solve`: one `lax.scan` over the mesh, for every method."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .caputo import Operator, Vector
from .checks import concrete, inexact, nan_unless, require
from .equation import Equation, RightHandSide
from .methods import FastL1, Method
from .newton import Newton


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    STEP_FAILED = 1
    INVALID_ARGUMENT = 2
    UNSUITABLE_MESH = 3


_CAUSES = {
    Status.STEP_FAILED: "Newton's iteration did not converge, or the state is not finite; try smaller steps",
    Status.INVALID_ARGUMENT: "alpha, rho, ts or save_at is outside its domain",
    Status.UNSUITABLE_MESH: "the mesh does not suit the method: it spans more `decades`, or is not uniform",
}


class SolveError(RuntimeError):
    """A solve failed."""


class Solution(eqx.Module):
    """`us` has the structure of `u0`, with time as a new first axis. It is NaN from a failed step onwards."""

    ts: Float[Array, " times"]
    us: PyTree
    status: Int[Array, ""]
    completed_steps: Int[Array, ""]


def solve(
    f: RightHandSide,
    u0: PyTree,
    ts: ArrayLike,
    *,
    alpha: PyTree,
    rho: PyTree = 0.0,
    args: Any = None,
    method: Method | None = None,
    newton: Newton | None = None,
    save_at: ArrayLike | None = None,
    checkpoint: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve  e^(−ρt) D^α (e^(ρt) u) = f(t, u, args)  from u(ts[0]) = u0, with D^α the Caputo derivative.

    Args:
        f: any function, solved for by `newton`; or a `Diagonal`, `Linear` or `Tridiagonal` term, solved directly.
        u0: a real or complex array, or a pytree of them.
        ts: the mesh, strictly increasing.
        alpha: the order, in (0, 1]: a scalar, or one for each leaf or component of `u0`.
        rho: the tempering rate, 0 or more, in the same forms.
        method: `FastL1()` by default.
        save_at: times to keep instead of the whole mesh. Those between mesh points are interpolated linearly.
        checkpoint: let reverse mode keep O(√steps) states, and recompute the others.
        throw: raise `SolveError` on failure. Under `jit` or `vmap` nothing can be raised: read `status` there.

    >>> from jaxtemper import graded_mesh
    >>> solution = solve(lambda t, u, k: -k * u, 1.0, graded_mesh(1.0, 200, 3.0), alpha=0.5, args=1.0)
    >>> round(float(solution.us[-1]), 3)
    0.428
    """
    u0 = jax.tree.map(inexact, _numbers_as_array(u0))
    operator = Operator.checked(ts, alpha, rho, u0)
    mesh = concrete(ts)
    if save_at is not None and mesh is not None:
        require("save_at", save_at, lambda t: _within(t, mesh.astype(operator.ts.dtype)), "within the mesh")
    method = (method or FastL1()).adapted_to(ts, alpha, operator.ts.dtype)
    times = None if save_at is None else jnp.atleast_1d(jnp.asarray(save_at, operator.ts.dtype))
    solution = _solve(f, u0, args, operator, method, newton or Newton(), times, checkpoint)

    status = concrete(solution.status)
    if throw and status is not None and status != Status.OK:
        step = int(solution.completed_steps) + 1
        at = "" if mesh is None else f" (t = {mesh[step]:g})"
        raise SolveError(f"step {step} of {operator.steps}{at} failed: {_CAUSES[Status(int(status))]}")
    return solution


def _numbers_as_array(u0: PyTree) -> PyTree:
    """`[0.0, 1.0]` means a vector, not a pytree of two scalars."""
    is_numbers = isinstance(u0, list) and all(eqx.is_array_like(x) and jnp.ndim(x) == 0 for x in u0)
    return jnp.asarray(u0) if is_numbers else u0


def _within(times: Any, ts: Any) -> Any:
    rounding = 4 * jnp.finfo(ts.dtype).eps * abs(ts).max()
    return (times >= ts[0] - rounding) & (times <= ts[-1] + rounding)


class _Carry(NamedTuple):
    n: Int[Array, ""]
    u: Vector
    memory: Any
    completed: Int[Array, ""]
    saved: Array | None


@eqx.filter_jit
def _solve(
    f: RightHandSide,
    u0: PyTree,
    args: Any,
    operator: Operator,
    method: Method,
    newton: Newton,
    save_at: Array | None,
    checkpoint: bool,
) -> Solution:
    ts = operator.ts
    equation = Equation(f, u0, args, operator, newton)
    constants, memory = method.init(operator, equation)
    snapshots = None if save_at is None else _Snapshots(ts, save_at)

    def step(carry: _Carry, _: None) -> tuple[_Carry, Any]:
        n = carry.n + 1
        base, gain = method.split(operator, constants, carry.memory, n, carry.u)
        u = equation.step(ts[n], base, gain, carry.u)
        memory = method.remember(operator, constants, carry.memory, n, carry.u, u, equation(ts[n], u))
        completed = carry.completed + jnp.isfinite(u).all()
        if snapshots is None:
            return _Carry(n, u, memory, completed, None), u
        return _Carry(n, u, memory, completed, snapshots.record(carry.saved, n, u)), None

    saved = None if snapshots is None else snapshots.start(equation.u0)
    start = _Carry(jnp.int32(0), equation.u0, memory, jnp.int32(0), saved)
    end, us = (_checkpointed_scan if checkpoint else lax.scan)(step, start, length=operator.steps)
    us = jnp.concatenate([equation.u0[None], us]) if snapshots is None else snapshots.interpolate(end.saved)

    valid = operator.is_valid() & (save_at is None or _within(save_at, ts).all())
    suitable = method.suits(operator)
    status = jnp.select(
        [~valid, ~suitable, end.completed < operator.steps],
        [Status.INVALID_ARGUMENT.value, Status.UNSUITABLE_MESH.value, Status.STEP_FAILED.value],
    )
    us = equation.unflatten(nan_unless(valid & suitable, us))
    return Solution(ts if save_at is None else save_at, us, status, jnp.where(valid & suitable, end.completed, 0))


class _Snapshots:
    """Keeps the state on either side of each chosen time, and nothing else."""

    def __init__(self, ts: Array, times: Array) -> None:
        self.after = jnp.clip(jnp.searchsorted(ts, times), 1, len(ts) - 1)
        self.fraction = ((times - ts[self.after - 1]) / (ts[self.after] - ts[self.after - 1]))[:, None]
        self.kept = jnp.sort(jnp.concatenate([self.after - 1, self.after]))

    def _slot(self, n: Array) -> Array:
        """Steps share the slot of the next kept one, which overwrites them."""
        return jnp.searchsorted(self.kept, n, method="scan_unrolled")

    def start(self, u0: Vector) -> Array:
        return jnp.tile(u0, (len(self.kept) + 1, 1))

    def record(self, saved: Any, n: Array, u: Vector) -> Array:
        return lax.dynamic_update_index_in_dim(saved, u, self._slot(n), 0)

    def interpolate(self, saved: Any) -> Array:
        return (1 - self.fraction) * saved[self._slot(self.after - 1)] + self.fraction * saved[self._slot(self.after)]


def _checkpointed_scan(step: Callable, carry: _Carry, length: int) -> tuple[_Carry, Any]:
    stride = math.isqrt(length)

    @jax.checkpoint
    def stretch(carry: _Carry, _: None) -> tuple[_Carry, Any]:
        return lax.scan(step, carry, length=stride)

    carry, most = lax.scan(stretch, carry, length=length // stride)
    carry, rest = lax.scan(step, carry, length=length % stride)
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(-1, *a.shape[2:]), b]), most, rest)
