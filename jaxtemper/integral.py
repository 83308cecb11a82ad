"""The tempered fractional integral of sampled data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from .checks import inexact, require_order
from .integrate import solve
from .methods import FastTrapezoid, Method
from .terms import Diagonal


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
