"""Linear systems that are known only by their products, and are near the identity."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

_RESTART, _MOST_RESTARTS = 20, 6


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
