"""Inversion of Laplace transforms whose singularities lie on the real axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

Transform = Callable[[Complex[Array, ""]], Complex[Array, "..."]]


def invert(transform: Transform, t: Float[Array, ""], shift: ArrayLike = 0.0) -> Float[Array, "..."]:
    """The real function at t > 0 whose transform is analytic off (−∞, shift].

    The midpoint rule on a parabola, with the parameters of Weideman and Trefethen (2007).
    """
    pairs = 18 if t.dtype == jnp.float64 else 9
    spacing, mu = 3 / pairs, np.pi * pairs / 12
    w = 1 + 1j * spacing * (np.arange(pairs) + 0.5)
    dtype = jnp.result_type(t, 1j)
    nodes = jnp.asarray(mu * w**2, dtype)
    weights = jnp.asarray(2 * mu * spacing / np.pi * w * np.exp(mu * w**2), dtype)
    values = jax.vmap(transform)(nodes / t + shift)
    return jnp.tensordot(weights, values, 1, precision="highest").real * jnp.exp(shift * t) / t


def respond(
    transfer: Transform, signal: Callable[[Array], Array], t: Float[Array, ""], nodes: int, shift: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The output at time t of the linear system `transfer`, driven from time 0 by `signal`.

    Duhamel's integral. The signal's final value is taken out and multiplies the step
    response, which leaves an integrand that stays bounded where the impulse response does not.
    """
    final = signal(t)
    past = convolve(lambda lag: invert(transfer, lag, shift), lambda time: signal(time) - final, t, nodes)
    return final * invert(lambda s: transfer(s) / s, t, shift) + past


def convolve(
    response: Callable[[Array], Array], signal: Callable[[Array], Array], t: Float[Array, ""], nodes: int
) -> Float[Array, "..."]:
    """∫₀ᵗ response(t − s) signal(s) ds by the tanh-sinh rule, for a bounded integrand."""
    u, spacing = np.linspace(-3, 3, nodes, retstep=True)
    lags, ages = (1 / (1 + np.exp(sign * np.pi * np.sinh(u))) for sign in (-1, 1))
    weights = spacing * np.pi * np.cosh(u) * lags * ages
    integrand = jax.vmap(lambda lag, age: response(lag * t) * signal(age * t))
    values = integrand(jnp.asarray(lags, t.dtype), jnp.asarray(ages, t.dtype))
    return t * jnp.tensordot(jnp.asarray(weights, t.dtype), values, 1, precision="highest")


def over_times(solution: Callable[[Array], Array], ts: Float[Array, " times"], initial: Array) -> Array:
    """`solution(t)` for each time, and `initial` at t = 0, where no contour exists."""

    def at(t: Array) -> Array:
        return jnp.where(t == 0, initial, solution(jnp.where(t == 0, 1, t)))

    return jax.lax.map(at, ts, batch_size=16)
