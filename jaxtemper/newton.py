"""Newton's method for the implicit equation of a step."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

_HALVINGS = 12


class Newton(eqx.Module):
    """Damped Newton iteration with a dense Jacobian, differentiated implicitly at the root.

    It stops once a correction is below `rtol` of each component, by default 1e-10 (6e-5 in float32).
    """

    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=50, static=True)

    def root(self, residual: Callable[[Array], Array], guess: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """A zero of `residual` near `guess`, or NaN if none was found."""
        # Real and imaginary parts are separate unknowns, so that the residual need not be holomorphic.
        is_complex = jnp.iscomplexobj(guess)

        def pack(u: Array) -> Array:
            return jnp.ravel(jnp.stack([u.real, u.imag]) if is_complex else u)

        def unpack(x: Array) -> Array:
            return lax.complex(*x.reshape(2, *guess.shape)) if is_complex else x.reshape(guess.shape)

        def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
            return solve_dense(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs)

        return unpack(lax.custom_root(lambda x: pack(residual(unpack(x))), pack(guess), self._iterate, tangent_solve))

    def _iterate(self, residual: Callable[[Array], Array], guess: Float[Array, " n"]) -> Float[Array, " n"]:
        rtol = self.rtol or max(1e-10, 500 * float(jnp.finfo(guess.dtype).eps))

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            x, converged, count = state
            return ~converged & (count < self.max_steps) & jnp.isfinite(x).all()

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            value = residual(x)
            jacobian = jax.jacfwd(residual)(x)
            # An infinite slope, as of √u at 0, would give a step of 0 that passes for convergence.
            step = jnp.where(jnp.isfinite(jacobian).all(), solve_dense(jacobian, -value), -value)
            size = jnp.maximum(abs(x), abs(guess))
            converged = (abs(step) <= rtol * (size + 1e-2 * size.max())).all()

            def too_long(length: Array) -> Array:
                improves = abs(residual(x + length * step)).max() < abs(value).max()
                return ~converged & ~improves & (length > 2.0**-_HALVINGS)

            length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), x.dtype))
            return x + length * step, converged, count + 1

        x, converged, _ = lax.while_loop(unfinished, improve, (guess, jnp.array(False), jnp.array(0)))
        return jnp.where(converged, x, jnp.nan)


def solve_dense(matrix: Inexact[Array, "n n"], rhs: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    return rhs / matrix[0] if len(rhs) == 1 else jnp.linalg.solve(matrix, rhs)
