"""Newton's method for the implicit equation of a step."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, Inexact

_HALVINGS = 12
_KRYLOV_TOL = 1e-5

_RESTART, _MOST_RESTARTS = 20, 6


class Newton(eqx.Module):
    """Damped Newton iteration, differentiated implicitly at the root.

    It stops once a correction is below `rtol` of each component, by default 1e-10 (6e-5 in float32), or below `atol`.
    Without an `atol`, it also stops if the corrections have ceased to shrink at the level of rounding errors.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=50, static=True)
    atol: float | None = eqx.field(default=None, static=True)

    def root(
        self,
        residual: Callable[[Array], Array],
        guess: Inexact[Array, "*shape"],
        scale: Array | float = 1.0,
        dense: bool = True,
    ) -> Inexact[Array, "*shape"]:
        """A zero of `residual` near `guess`, or NaN if none was found.

        `scale` is the size of the terms that the residual is made of. Unless `dense`, its Jacobian is never formed, and
        should be near the identity.
        """
        # Real and imaginary parts are separate unknowns, so that the residual need not be holomorphic.
        is_complex = jnp.iscomplexobj(guess)

        def pack(u: Array) -> Array:
            return jnp.ravel(jnp.stack([u.real, u.imag]) if is_complex else u)

        def unpack(x: Array) -> Array:
            return lax.complex(*x.reshape(2, *guess.shape)) if is_complex else x.reshape(guess.shape)

        def iterate(residual: Callable[[Array], Array], guess: Array) -> Array:
            return self._iterate(residual, guess, lax.stop_gradient(scale), dense)

        def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
            return (
                solve_dense(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs) if dense else solve_matrix_free(linear, rhs)
            )

        return unpack(lax.custom_root(lambda x: pack(residual(unpack(x))), pack(guess), iterate, tangent_solve))

    def _iterate(
        self, residual: Callable[[Array], Array], guess: Float[Array, " n"], scale: Array | float, dense: bool
    ) -> Float[Array, " n"]:
        eps = float(jnp.finfo(guess.dtype).eps)
        rtol = self.rtol or max(1e-10, 500 * eps)

        def direction(x: Array) -> tuple[Array, Array]:
            if not dense:
                value, linear = jax.linearize(residual, x)
                step = solve_matrix_free(linear, -value, _KRYLOV_TOL)
                return value, jnp.where(jnp.isfinite(step).all(), step, -value)
            value, jacobian = residual(x), jax.jacfwd(residual)(x)
            # An infinite slope, as of √u at 0, would give a step of 0 that passes for convergence.
            return value, jnp.where(jnp.isfinite(jacobian).all(), solve_dense(jacobian, -value), -value)

        def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
            x, converged, count, _ = state
            return ~converged & (count < self.max_steps) & jnp.isfinite(x).all()

        def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            x, _, count, earlier = state
            value, step = direction(x)
            size, largest = jnp.maximum(abs(x), abs(guess)), abs(step).max()
            converged = (abs(step) <= rtol * (size + 1e-2 * size.max()) + (self.atol or 0)).all()
            if self.atol is None:
                converged |= (largest < 100 * eps * scale) & (largest > earlier / 10)

            def too_long(length: Array) -> Array:
                improves = abs(residual(x + length * step)).max() < abs(value).max()
                return ~converged & ~improves & (length > 2.0**-_HALVINGS)

            length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), x.dtype))
            return x + length * step, converged, count + 1, largest

        start = guess, jnp.array(False), jnp.array(0), jnp.full((), jnp.inf, guess.dtype)
        x, converged, *_ = lax.while_loop(unfinished, improve, start)
        return jnp.where(converged, x, jnp.nan)


def solve_dense(matrix: Inexact[Array, "n n"], rhs: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    return rhs / matrix[0] if len(rhs) == 1 else jnp.linalg.solve(matrix, rhs)


def solve_matrix_free(linear: Callable[[Array], Array], rhs: Array, tol: float | None = None) -> Array:
    """By GMRES, to `tol`, or by default as well as a derivative needs. NaN if it falls far short."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    wanted = max(tol or 0, eps**0.75)

    def solve(product: Callable[[Array], Array], b: Array) -> Array:
        # GMRES takes a vector under `eps` for 0.
        size = abs(b).max()
        unit = b / jnp.where(size > 0, size, 1)
        x, _ = gmres(product, unit, tol=wanted, restart=_RESTART, maxiter=_MOST_RESTARTS, solve_method="incremental")
        solved = jnp.linalg.norm(product(x) - unit) <= wanted**0.5 * jnp.linalg.norm(unit)
        return jnp.where(solved, x * size, jnp.nan)

    return lax.custom_linear_solve(linear, rhs, solve, transpose_solve=solve)
