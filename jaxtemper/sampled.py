"""The tempered Caputo derivative and the tempered fractional integral of sampled data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from .caputo import Operator, Vector
from .checks import inexact, nan_unless, require_order
from .integrate import solve
from .methods import FastL1, FastTrapezoid, Method
from .methods.base import Block
from .terms import Diagonal


def tempered_derivative(
    us: ArrayLike, ts: ArrayLike, *, alpha: PyTree, rho: PyTree = 0.0, method: Method | None = None
) -> Inexact[Array, "steps ..."]:
    """e^(−ρt) D^α (e^(ρt) u) at `ts[1:]`, by the formulas that `solve` uses.

    They give no value at `ts[0]`, so the result is one shorter than `us`.

    Args:
        us: the samples, whose first axis is time.
        ts: their times, strictly increasing.
        alpha: the order, in (0, 1]: a scalar, or one for each component.
        rho: the tempering rate, 0 or more, in the same forms.
        method: `FastL1()` by default; or `L1()` or `WSGL(m)`.

    >>> ts = jnp.linspace(0, 1, 5)
    >>> round(float(tempered_derivative(ts, ts, alpha=0.5)[-1]), 4)  # 1 / Γ(1.5)
    1.1284
    """
    samples = inexact(us)
    if samples.shape[:1] != jnp.asarray(ts).shape:
        raise ValueError(f"us needs one row for each time; got shapes {samples.shape} and {jnp.asarray(ts).shape}")
    if not isinstance(method, Method | None):
        raise ValueError("samples have a mesh of their own; use FastL1, L1 or WSGL")
    operator = Operator.checked(ts, alpha, rho, samples[0])
    method = (method or FastL1()).adapted_to(ts, alpha, operator.ts.dtype)
    method = method.for_a_wider_mesh() or method
    flat = samples.reshape(len(samples), -1).astype(jnp.result_type(samples, operator.ts))
    return _differentiate(flat, operator, method).reshape(operator.steps, *samples.shape[1:])


class _Samples:
    def __init__(self, us: Block) -> None:
        self.us, self.u0 = us, us[0]

    def slope(self) -> Vector:
        raise ValueError("this method discretises the integral, not the derivative; use FastL1, L1 or WSGL")

    def first_values(self, count: int, derivative: Callable[[Block], Block]) -> Block:
        return self.us[1 : count + 1]


@eqx.filter_jit
def _differentiate(us: Block, operator: Operator, method: Method) -> Block:
    constants, memory = method.init(operator, _Samples(us))

    def step(memory: Any, n: Array) -> tuple[Any, Vector]:
        base, gain = method.split(operator, constants, memory, n, us[n - 1])
        slope = (us[n] - base) / gain
        return method.remember(operator, constants, memory, n, us[n - 1], us[n], slope), slope

    _, slopes = lax.scan(step, memory, jnp.arange(1, len(us)))
    return nan_unless(operator.is_valid() & method.suits(operator), slopes)


def tempered_integral(
    fs: ArrayLike, ts: ArrayLike, *, alpha: PyTree, rho: PyTree = 0.0, method: Method | None = None
) -> Inexact[Array, "times ..."]:
    """∫ (t − s)^(α−1) e^(−ρ(t−s)) f(s) ds / Γ(α) from `ts[0]` to each of `ts`, so the first value is 0.

    This is the solution of  e^(−ρt) D^α (e^(ρt) u) = f  from u = 0, and so it undoes `tempered_derivative`. N samples
    take O(N) time. From a sample that is not finite onwards, the result is NaN.

    Args:
        fs: the samples, whose first axis is time.
        ts: their times, strictly increasing.
        alpha: the order, in (0, 1]: a scalar, or one for each component. For a higher order, integrate twice.
        rho: the tempering rate, 0 or more, in the same forms.
        method: by default `FastTrapezoid()`, which is exact where e^(ρt) f is linear between the samples.

    >>> ts = jnp.linspace(0, 1, 5)
    >>> round(float(tempered_integral(ts, ts, alpha=0.5)[-1]), 4)  # 1 / Γ(2.5)
    0.7523
    """
    samples, times = inexact(fs), inexact(ts)
    if samples.shape[:1] != times.shape:
        raise ValueError(f"fs needs one row for each time; got shapes {samples.shape} and {times.shape}")
    if not isinstance(method, Method | None):
        raise ValueError("samples have a mesh of their own; use FastTrapezoid, FastL1, L1 or WSGL")
    jax.tree.map(lambda leaf: require_order(leaf, advice="; for a higher order, integrate twice"), alpha)
    source, zero = Diagonal(0.0, forcing=_sample_at), jnp.zeros_like(samples[0])
    method = method or FastTrapezoid()
    return solve(source, zero, ts, alpha=alpha, rho=rho, args=(times, samples), method=method, throw=False).us


def _sample_at(t: Array, args: tuple[Array, Array]) -> Array:
    times, samples = args
    return samples[jnp.searchsorted(times.astype(t.dtype), t)]
