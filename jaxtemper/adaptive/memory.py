"""The past of  ∫ (t − s)^(α−1) e^(−ρ(t−s)) f(s) ds / Γ(α),  as modes that each fade at one rate.

Up to order 1, the power is a sum of exponentials. Above, it grows, and is written as t − s times such a sum, which
needs a second set of modes: those of (t − s) f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .polynomials import exponential_moments
from .problem import Problem

Stages = Float[Array, "stages components"]


class Modes(NamedTuple):
    """Each is already times its weight in the sum."""

    plain: Float[Array, "terms components"]
    lagged: Float[Array, "terms components"] | None


class Memory:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.has_lagged = problem, problem.launch is not None
        beta = (2 if self.has_lagged else 1) - problem.alpha
        self.rates, weights = problem.scheme.kernel(beta, problem.duration)
        self.weights = weights * jnp.exp(-gammaln(problem.alpha))[None]

    def empty(self) -> Modes:
        zeros = jnp.zeros((len(self.rates), len(self.problem.u0)), self.problem.u0.dtype)
        return Modes(zeros, zeros if self.has_lagged else None)

    def free_part(self, modes: Modes, elapsed: Array, lags: Float[Array, " stages"]) -> Stages:
        """What u would be at these lags after the latest step, if f were 0 from then on."""
        problem, ages = self.problem, (elapsed + lags)[:, None]
        fading = jnp.exp(-lags[:, None] * self.rates.T)
        past, initial = jnp.matmul(fading, modes.plain, precision="highest"), problem.u0[None]
        if modes.lagged is not None and problem.launch is not None:
            past = lags[:, None] * past + jnp.matmul(fading, modes.lagged, precision="highest")
            initial += ages * problem.launch[None]
        return jnp.exp(-ages * problem.rho[None]) * initial + jnp.exp(-lags[:, None] * problem.rho[None]) * past

    def after(self, modes: Modes, size: Array, slopes: Stages) -> Modes:
        """A step later. That is exact, for f the polynomial through `slopes`."""
        x = (self.rates + self.problem.rho[None]) * size

        def latest(power: int) -> Array:
            moments = exponential_moments(x, len(slopes), power)
            if x.shape[1] == 1:
                return self.weights * size * jnp.matmul(moments[:, 0], slopes, precision="highest")
            return self.weights * size * (moments * slopes.T[None]).sum(-1)

        fading = jnp.exp(-x)
        lagged = None if modes.lagged is None else fading * (modes.lagged + size * modes.plain) + size * latest(1)
        return Modes(fading * modes.plain + latest(0), lagged)
