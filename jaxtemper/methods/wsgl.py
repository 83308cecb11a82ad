"""The weighted shifted Grünwald–Letnikov formula with corrections (section 2.3 of Feng, Liu, Anh and Qin, 2021).

The paper's starting weights make the formula exact for t^α … t^mα. The same scheme results from fitting those
powers to the first m values, differentiating the fit exactly, and applying the plain formula to what is left. That
form is used here because it never subtracts large sums.
"""

import warnings
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from ..caputo import Operator, Vector
from ..checks import PrecisionWarning, concrete
from .base import Beginning, Block, Method
from .history import History


class _Constants(NamedTuple):
    by_lag: Float[Array, " steps #components"]
    lead: Float[Array, " #components"]
    u0: Vector
    coefficients: Block

    def weights(self, n: Array, k: Array) -> Array:
        return self.by_lag[(n - k - 1)[..., 0].clip(0, len(self.by_lag) - 1)]


class WSGL(Method):
    """Needs a uniform mesh; order min(2, (corrections + 1) α); N steps cost O(N²) time and O(N) memory.

    The first `corrections` steps are solved together, as one dense system.
    """

    corrections: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.corrections, int | np.integer) or self.corrections < 0:
            raise ValueError(f"corrections must be a whole number, 0 or more; got {self.corrections}")

    def order(self, alpha: Any) -> Any:
        return jnp.minimum(2, (self.corrections + 1) * alpha)

    def grading(self, alpha: Any) -> Any:
        return 1.0

    def adapted_to(self, ts: ArrayLike, alpha: Any, dtype: np.dtype) -> Self:
        if np.size(ts) <= self.corrections:
            raise ValueError(f"WSGL with {self.corrections} corrections needs at least as many steps")
        mesh = concrete(ts)
        if mesh is not None and not _is_uniform(mesh, dtype):
            raise ValueError("WSGL needs a uniform mesh; use L1, FastL1 or FastTrapezoid on this one")
        orders = [known.min() for known in map(concrete, jax.tree.leaves(alpha)) if known is not None]
        if orders and self.corrections:
            k = np.arange(1.0, self.corrections + 1)
            condition = np.linalg.cond(k[:, None] ** (k * min(orders)))
            if condition > float(jnp.finfo(dtype).eps) ** -0.5:
                message = (
                    f"WSGL's starting system is ill-conditioned (condition number {condition:.0e} in {dtype}); "
                    "use fewer corrections, or FastTrapezoid on a graded mesh"
                )
                warnings.warn(message, PrecisionWarning, stacklevel=4)
            elif self.corrections * min(orders) > 2:
                message = "WSGL has more corrections than second order needs; they can ruin a stiff problem's solution"
                warnings.warn(message, PrecisionWarning, stacklevel=4)
        return self

    def suits(self, operator: Operator) -> Bool[Array, ""]:
        return _is_uniform(operator.ts, operator.ts.dtype)

    def init(self, operator: Operator, beginning: Beginning) -> tuple[_Constants, History]:
        alpha, u0 = operator.alpha[None], beginning.u0
        k = jnp.arange(1, operator.steps + 1, dtype=alpha.dtype)[:, None]
        binomials = jnp.concatenate([jnp.ones_like(alpha), jnp.cumprod((k - 1 - alpha) / k, axis=0)])
        weights = (1 + alpha / 2) * binomials[1:] - alpha / 2 * binomials[:-1]
        weights = weights * jnp.exp(-operator.rho[None] * k * _step(operator))
        constants = _Constants(weights, 1 + operator.alpha / 2, u0, self._fit_powers(operator, beginning))
        return constants, History.empty(operator.steps, u0)

    def _fit_powers(self, operator: Operator, beginning: Beginning) -> Block:
        """The coefficients of k^α … k^mα in e^(ρt) u − u₀, at the steps k = 1 … m."""
        count, u0 = self.corrections, beginning.u0
        if count == 0:
            return jnp.zeros((0, len(u0)), u0.dtype)
        k = jnp.arange(1, count + 1, dtype=operator.ts.dtype)
        powers = k[None, :, None] ** (operator.alpha[:, None, None] * k[None, None, :])
        powers = jnp.broadcast_to(powers, (len(u0), count, count))

        def coefficients(first: Block) -> Block:
            growth = jnp.exp(operator.rho[None] * k[:, None] * _step(operator)) * first - u0[None]
            return jnp.linalg.solve(powers, growth.T[..., None])[..., 0].T

        def derivatives(first: Block) -> Block:
            return jax.vmap(lambda n: _power_part(operator, u0, coefficients(first), n)[1])(k)

        return coefficients(beginning.first_values(count, derivatives))

    def split(
        self, operator: Operator, constants: _Constants, memory: History, n: Array, previous: Vector
    ) -> tuple[Array, Array]:
        value, derivative = _power_part(operator, constants.u0, constants.coefficients, n)
        gain = _step(operator) ** operator.alpha / constants.lead
        return value - gain * derivative - memory.total(constants.weights, n) / constants.lead, gain

    def remember(
        self,
        operator: Operator,
        constants: _Constants,
        memory: History,
        n: Array,
        previous: Vector,
        u: Vector,
        slope: Vector,
    ) -> History:
        return memory.append(
            constants.weights, n, u - _power_part(operator, constants.u0, constants.coefficients, n)[0]
        )


def _step(operator: Operator) -> Float[Array, ""]:
    return (operator.ts[-1] - operator.ts[0]) / operator.steps


def _is_uniform(ts: Any, dtype: np.dtype) -> Any:
    step = (ts[-1] - ts[0]) / (len(ts) - 1)
    rounding = 8 * float(jnp.finfo(dtype).eps) * abs(ts).max()
    return (abs(ts[1:] - ts[:-1] - step) <= 1e-9 * step + rounding).all()


def _power_part(operator: Operator, u0: Vector, coefficients: Block, n: Array) -> tuple[Vector, Vector]:
    """e^(−ρt) (u₀ + Σ cⱼ n^jα) at step n, and its exact tempered derivative."""
    alpha, n = operator.alpha, n.astype(operator.ts.dtype)
    exponents = jnp.arange(1, len(coefficients) + 1, dtype=n.dtype)[:, None] * alpha[None]
    terms = coefficients * n**exponents
    factors = jnp.exp(gammaln(exponents + 1) - gammaln(exponents + 1 - alpha[None]))
    t = n * _step(operator)
    fading = jnp.exp(-operator.rho * t)
    return fading * (u0 + terms.sum(0)), fading * (factors * terms).sum(0) / t**alpha
