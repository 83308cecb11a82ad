"""The tempered Caputo derivative of sampled data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from .caputo import Operator, Vector
from .checks import inexact, nan_unless
from .methods import FastL1, Method
from .methods.base import Block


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
