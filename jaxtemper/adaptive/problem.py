"""An equation as the adaptive method sees it: real vectors, and functions that close over nothing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..caputo import Operator
from ..equation import Equation
from ..soe import ExponentialSum
from ..terms import LinearTerm, Semilinear

Real = Float[Array, " components"]


class Scheme(eqx.Module):
    """What decides the shapes. Without tempering, a step's weights need not be worked out anew."""

    stages: int = eqx.field(static=True)
    kernel: ExponentialSum
    is_tempered: bool = eqx.field(static=True)


class Problem(eqx.Module):
    """A complex state is its real parts followed by its imaginary ones, so f need not be holomorphic.

    `shifted(t, gain, rhs)` is (I − diag(gain) A)⁻¹ rhs, if f has a linear term A with a fast solve. `launch` is the
    derivative of e^(ρt) u at the start, if orders may exceed 1. A step ends at each of the sorted `stops`: the start,
    the `outputs` and the `jumps`.
    """

    f: Callable[[Array, Real], Real]
    shifted: Callable[[Array, Real, Real], Real] | None
    u0: Real
    launch: Real | None
    alpha: Float[Array, " #components"]
    rho: Float[Array, " #components"]
    stops: Float[Array, " stops"]
    outputs: Float[Array, " outputs"]
    jumps: Float[Array, " jumps"]
    scheme: Scheme
    is_complex: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, equation: Equation, operator: Operator, scheme: Scheme, stops: Array, outputs: Array, jumps: Array
    ) -> "Problem":
        is_complex, size = jnp.iscomplexobj(equation.u0), len(equation.u0)

        def pack(u: Array) -> Real:
            return jnp.concatenate([u.real, u.imag]) if is_complex else u

        def unpack(x: Real) -> Array:
            return lax.complex(x[:size], x[size:]) if is_complex else x

        def doubled(coefficient: Array) -> Array:
            return jnp.tile(coefficient, 2) if is_complex and len(coefficient) > 1 else coefficient

        term: Any = equation.f.linear if isinstance(equation.f, Semilinear) else equation.f

        def shifted(t: Array, gain: Real, rhs: Real) -> Real:
            def solve(t: Array, rhs: Array, gain: Array, args: Any) -> Array:
                return term.solve_shifted(t, gain, rhs, args)

            return pack(equation.on_vectors(solve, t, unpack(rhs), gain[:size]))

        u0, t, launch = pack(equation.u0), stops[0], None
        if operator.slope is not None:
            launch = jnp.where(operator.alpha > 1, operator.slope + operator.rho * equation.u0, 0)
            launch = pack(launch.astype(equation.u0.dtype))
        # A dense term's own solve would factorise it again at every use.
        has_fast_solve = isinstance(term, LinearTerm) and not term.is_dense(t, equation.args)
        return cls(
            eqx.filter_closure_convert(lambda t, x: pack(equation(t, unpack(x))), t, u0),
            eqx.filter_closure_convert(shifted, t, u0, u0) if has_fast_solve else None,
            u0,
            launch,
            doubled(operator.alpha),
            doubled(operator.rho),
            stops,
            lax.stop_gradient(outputs),
            lax.stop_gradient(jumps),
            scheme,
            is_complex,
        )

    @property
    def duration(self) -> Float[Array, ""]:
        """Positive even if there is nothing to do."""
        return jnp.where(self.stops[-1] > self.stops[0], self.stops[-1] - self.stops[0], 1)

    def as_given(self, states: Float[Array, "times components"]) -> Array:
        """Complex again, if they were."""
        return lax.complex(*jnp.split(states, 2, axis=1)) if self.is_complex else states
