"""The L1 scheme (section 2.2 of Feng, Liu, Anh and Qin, 2021)."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from ..caputo import Operator, Vector
from .base import Beginning, Method
from .history import History, Weights


class L1(Method):
    """Interpolates e^(ρt) u linearly. Any mesh; order 2 − α; N steps cost O(N²) time and O(N) memory."""

    def order(self, alpha: Any) -> Any:
        return 2 - alpha

    def grading(self, alpha: Any) -> Any:
        return 2 * (2 - alpha) / alpha

    def init(self, operator: Operator, beginning: Beginning) -> tuple[Array, History]:
        return jnp.exp(gammaln(2 - operator.alpha)), History.empty(operator.steps, beginning.u0)

    def split(
        self, operator: Operator, constants: Array, memory: History, n: Array, previous: Vector
    ) -> tuple[Array, Array]:
        tau = operator.step_size(n)
        scale = tau**operator.alpha
        return jnp.exp(-operator.rho * tau) * previous - scale * memory.total(_weights(operator), n), scale * constants

    def remember(
        self,
        operator: Operator,
        constants: Array,
        memory: History,
        n: Array,
        previous: Vector,
        u: Vector,
        slope: Vector,
    ) -> History:
        tau = operator.step_size(n)
        return memory.append(_weights(operator), n, (u - jnp.exp(-operator.rho * tau) * previous) / tau)


def _weights(operator: Operator) -> Weights:
    ts, power, rho = operator.ts, 1 - operator.alpha[None, None], operator.rho[None, None]

    def weights(n: Array, k: Array) -> Array:
        n, k = jnp.minimum(n, operator.steps), jnp.minimum(k, operator.steps)
        lag = jnp.where(k < n, ts[n] - ts[k], 1)
        # (lag + step)^power − lag^power, without the cancellation that a graded mesh would cause
        return jnp.exp(power * jnp.log(lag) - rho * lag) * jnp.expm1(power * jnp.log1p((ts[k] - ts[k - 1]) / lag))

    return weights
