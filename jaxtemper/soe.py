"""A sum of exponentials for the kernel t^−β, 0 ≤ β ≤ 1, to a relative tolerance. Up to β = 2 it loses under two digits.

t^−β Γ(β) is the integral of e^(−st) s^β over log s, which the trapezoid rule sums with exponential accuracy. Its
endless tail of slow rates is replaced by interpolation in s at a few Chebyshev points. No rate depends on β, so
shapes are static and only the weights carry derivatives.
"""

import math
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from .arithmetic import polynomial
from .checks import PrecisionWarning

# What a traced mesh is assumed to span, which is enough for 100,000 steps of grading 8, and the most that float64 can.
TRACED_DECADES, MOST_DECADES = 40, 295


class ExponentialSum(eqx.Module):
    """The shape of the sum: `fast` geometrically spaced rates above `slow` Chebyshev ones."""

    spacing: float = eqx.field(static=True)
    fast: int = eqx.field(static=True)
    slow: int = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)

    @classmethod
    def plan(cls, tol: float | None, decades: float | None, dtype: np.dtype) -> "ExponentialSum":
        """For times that span `decades` powers of ten."""
        limits = jnp.finfo(dtype)
        floor = 8 * float(limits.eps)
        if tol is None:
            tol = max(1e-9, floor)
        elif tol < floor:
            advice = ' Enable float64 with jax.config.update("jax_enable_x64", True).' if limits.bits < 64 else ""
            message = f"{dtype} cannot deliver tol={tol:g}; using {floor:.0e}.{advice}"
            warnings.warn(message, PrecisionWarning, stacklevel=5)
            tol = floor
        if decades is None:
            decades = min(TRACED_DECADES, 0.75 * math.log10(limits.max))
        digits = math.log(4 / tol)
        # The rule's relative error is 2|Γ(β + 2πi/h)| / Γ(β), which is largest at β = 1.
        spacing = math.pi**2 / (digits + math.log(4 * math.pi) + 0.5 * math.log((digits + 4) / math.pi**2))
        cutoff = digits + 1
        slow = next(n for n in range(1, 20) if 8 * 4.0**-n / math.factorial(n) < tol)
        return cls(spacing, math.ceil((decades * math.log(10) + math.log(cutoff)) / spacing), slow, cutoff)

    def covers(self, shortest: Array, longest: Array) -> Bool[Array, ""]:
        return jnp.log(self.cutoff * longest) - jnp.log(shortest) <= self.spacing * (self.fast + 0.5)

    def __call__(
        self, beta: Float[Array, " components"], longest: Float[Array, ""]
    ) -> tuple[Float[Array, "terms 1"], Float[Array, "terms components"]]:
        """Rates s and weights w with t^−β ≈ Σ w e^(−st) for t up to `longest`."""
        h, dtype = self.spacing, beta.dtype
        longest = lax.stop_gradient(longest)
        log_fast = h * np.arange(1, self.fast + 1)
        log_tail = -h * np.arange(math.ceil((self.cutoff + 2) / h))
        slow = (1 - np.cos(np.pi * (np.arange(self.slow) + 0.5) / self.slow)) / 2
        interpolation = jnp.asarray(_lagrange_basis(slow, np.append(np.exp(log_tail), 0)), dtype)

        def trapezoid_weights(log_rates: np.ndarray) -> Array:
            return h * beta[None] * jnp.exp(jnp.asarray(log_rates, dtype)[:, None] * beta[None])

        # What lies beyond the tail is a geometric series, and acts as the rate 0.
        beyond = jnp.exp(beta * float(log_tail[-1] - h)) / hat_integrals(beta * h)[0]
        tail = jnp.concatenate([trapezoid_weights(log_tail), beyond[None]])
        weights = jnp.concatenate([jnp.matmul(interpolation, tail, precision="highest"), trapezoid_weights(log_fast)])
        rates = jnp.asarray(np.append(slow, np.exp(log_fast)), dtype) / longest
        return rates[:, None], weights * jnp.exp(-beta * jnp.log(longest) - gammaln(1 + beta))[None]


def _lagrange_basis(nodes: np.ndarray, xs: np.ndarray) -> Float[np.ndarray, "nodes xs"]:
    others = [np.delete(nodes, k)[:, None] for k in range(len(nodes))]
    return np.array([np.prod((xs - rest) / (node - rest), axis=0) for node, rest in zip(nodes, others, strict=True)])


def hat_integrals(x: Array) -> tuple[Array, Array]:
    """∫₀¹ e^(−xy) dy and ∫₀¹ y e^(−xy) dy, without cancellation at small x ≥ 0."""
    small = x < 0.25
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial(-near, [1 / (math.factorial(n) * (n + 2)) for n in range(12)])
    whole = (1 - jnp.exp(-far)) / far
    return (
        jnp.where(small, jnp.exp(-near) + near * series, whole),
        jnp.where(small, series, (whole - jnp.exp(-far)) / far),
    )
