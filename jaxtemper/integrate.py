"""`solve`: its arguments are checked here, and it is carried out on a given mesh or with step control."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .adaptive import Adaptive
from .caputo import Operator
from .checks import concrete, inexact, require
from .equation import Equation, RightHandSide
from .methods import FastL1, Method
from .methods.base import warn_of_coarse_tempering
from .newton import Newton
from .solution import Solution, SolveError, Status
from .stepping import on_mesh

_CAUSES = {
    Status.STEP_FAILED: "Newton's iteration did not converge, or the state is not finite; try smaller steps",
    Status.INVALID_ARGUMENT: "alpha, rho, ts or save_at is outside its domain",
    Status.UNSUITABLE_MESH: "the mesh does not suit the method: it spans more `decades`, or is not uniform",
}


def solve(
    f: RightHandSide,
    u0: PyTree,
    ts: ArrayLike,
    *,
    alpha: PyTree,
    rho: PyTree = 0.0,
    args: Any = None,
    method: Method | Adaptive | None = None,
    slope: PyTree | None = None,
    newton: Newton | None = None,
    save_at: ArrayLike | None = None,
    checkpoint: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve  e^(−ρt) D^α (e^(ρt) u) = f(t, u, args)  from u(ts[0]) = u0, with D^α the Caputo derivative.

    Only `Adaptive` checks its error. The other methods return what the mesh gives, however coarse that is.

    Args:
        f: any function, solved for by `newton`; a `Diagonal`, `Linear` or `Tridiagonal` term, solved directly; or
            one of those with a nonlinear part, as a `Semilinear`.
        u0: a real or complex array, or a pytree of them.
        ts: strictly increasing: the mesh, or for `Adaptive` the start and then the output times.
        alpha: the order: a scalar, or one for each leaf or component of `u0`. It is in (0, 1], or for `Adaptive` with
            a `slope`, in (0, 2].
        rho: the tempering rate, 0 or more, in the same forms.
        args: passed on to `f`. Its arrays and floats are traced, so that their values can change without compiling.
        method: `FastL1()` by default.
        slope: du/dt at the start, in the forms of `alpha`. It counts only for components whose order is above 1.
        save_at: times to keep instead of all of `ts`. Between the points of a mesh they are interpolated linearly.
        checkpoint: let reverse mode keep O(√steps) states, and recompute the others. `Adaptive` always does.
        throw: raise `SolveError` on failure. Under `jit` or `vmap` nothing can be raised: read `status` there.

    >>> solution = solve(lambda t, u, k: -k * u, 1.0, [0.0, 1.0], alpha=0.5, args=1.0, method=Adaptive(1e-5))
    >>> round(float(solution.us[-1]), 4)
    0.4276
    """
    u0, method = jax.tree.map(inexact, _numbers_as_array(u0)), method or FastL1()
    if slope is not None and not isinstance(method, Adaptive):
        raise ValueError("a slope belongs to orders above 1, which need method=Adaptive()")
    operator = Operator.checked(ts, alpha, rho, u0, slope)
    mesh = concrete(ts)
    if save_at is not None and mesh is not None:
        require("save_at", save_at, lambda t: _within(t, mesh.astype(operator.ts.dtype)), "within the mesh")
    if isinstance(method, Adaptive):
        settled: Any = method.settled(ts, alpha, rho, operator)
    else:
        settled = method.adapted_to(ts, alpha, operator.ts.dtype)
        warn_of_coarse_tempering(mesh, rho)
    times = None if save_at is None else jnp.atleast_1d(jnp.asarray(save_at, operator.ts.dtype))

    rest = operator, settled, newton or Newton(), times, checkpoint
    traced_args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) in (float, complex) else leaf, args)
    try:
        solution = _solve(f, u0, traced_args, *rest)
    except TypeError:
        # f needs a plain number, as in `if k > 0` or `math.gamma(k)`. Or it is wrong, and fails again.
        solution = _solve(f, u0, args, *rest)

    status = concrete(solution.status)
    if throw and status is not None and status != Status.OK:
        if isinstance(method, Adaptive):
            raise SolveError(settled.explain(solution))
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


@eqx.filter_jit
def _solve(
    f: RightHandSide,
    u0: PyTree,
    args: Any,
    operator: Operator,
    method: Any,
    newton: Newton,
    save_at: Array | None,
    checkpoint: bool,
) -> Solution:
    equation = Equation(f, u0, args, operator, newton)
    valid = operator.is_valid() & (save_at is None or _within(save_at, operator.ts).all())
    if isinstance(method, Method):
        return on_mesh(equation, operator, method, save_at, checkpoint, valid)
    return method.solve(equation, operator, operator.ts if save_at is None else save_at, valid)
