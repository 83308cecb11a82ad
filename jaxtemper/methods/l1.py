"""The L1 scheme (section 2.2 of Feng, Liu, Anh and Qin, 2021)."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..caputo import Operator, Vector
from .base import Beginning, Block, Method, history_sum


class L1(Method):
    """Interpolates e^(ρt) u linearly. Any mesh; order 2 − α; N steps cost O(N²) time and O(N) memory."""

    def order(self, alpha: Any) -> Any:
        return 2 - alpha

    def grading(self, alpha: Any) -> Any:
        return 2 * (2 - alpha) / alpha

    def init(self, operator: Operator, beginning: Beginning) -> tuple[Array, Block]:
        slopes = jnp.zeros((operator.steps, len(beginning.u0)), beginning.u0.dtype)
        return jnp.exp(gammaln(2 - operator.alpha)), slopes

    def split(self, operator: Operator, constants: Array, memory: Block, n: Array, previous: Vector) -> tuple[Array, Array]:
        ts, tau = operator.ts, operator.step_size(n)
        power, rho = 1 - operator.alpha[None], operator.rho[None]

        def weights(rows: int) -> Float[Array, "rows #components"]:
            starts, ends = ts[:rows, None], ts[1 : rows + 1, None]
            lag = jnp.where(jnp.arange(rows)[:, None] < n - 1, ts[n] - ends, 1)
            # (lag + step)^power − lag^power, without the cancellation that a graded mesh would cause
            return jnp.exp(power * jnp.log(lag) - rho * lag) * jnp.expm1(power * jnp.log1p((ends - starts) / lag))

        scale = tau**operator.alpha
        base = jnp.exp(-operator.rho * tau) * previous - scale * history_sum(weights, memory, n - 1)
        return base, scale * constants

    def remember(
        self, operator: Operator, constants: Array, memory: Block, n: Array, previous: Vector, u: Vector, slope: Vector
    ) -> Block:
        tau = operator.step_size(n)
        return memory.at[n - 1].set((u - jnp.exp(-operator.rho * tau) * previous) / tau)
