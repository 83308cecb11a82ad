"""Linear right-hand sides  f(t, u) = A u + forcing,  whose steps need one direct solve and no iteration.

Every coefficient is an array, or a function `(t, args) -> array`. The state is a single array.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from . import sparse
from .newton import solve_dense

Coefficient = ArrayLike | Callable[[Array, Any], ArrayLike]


def _at(coefficient: Coefficient, t: Array, args: Any) -> Array:
    return _as_array(coefficient(t, args) if callable(coefficient) else coefficient)


def _as_array(value: Any) -> Array:
    return sparse.as_bcoo(value) if sparse.is_sparse(value) else jnp.asarray(value)


def _stored(coefficient: Any) -> Coefficient:
    """Numbers become arrays, so that changing one does not compile the solver again."""
    return coefficient if callable(coefficient) else _as_array(coefficient)


class LinearTerm(eqx.Module):
    """Subclass this for another structure of A."""

    forcing: Coefficient = eqx.field(default=0.0, kw_only=True, converter=_stored)

    def __call__(self, t: Array, u: Array, args: Any) -> Array:
        return self.multiply(t, u, args) + _at(self.forcing, t, args)

    def step(self, t: Array, base: Array, gain: Array, args: Any) -> Array:
        """The u with  u = base + gain · f(t, u)."""
        return self.solve_shifted(t, gain, base + gain * _at(self.forcing, t, args), args)

    def is_dense(self, t: Array, args: Any) -> bool:
        """Whether `solve_shifted` costs as much as it would for any matrix."""
        return False

    @abc.abstractmethod
    def multiply(self, t: Array, u: Array, args: Any) -> Array:
        """A u."""

    @abc.abstractmethod
    def solve_shifted(self, t: Array, gain: Array, rhs: Array, args: Any) -> Array:
        """(I − diag(gain) A)⁻¹ rhs."""


class Diagonal(LinearTerm):
    """f = rate · u + forcing, element by element."""

    rate: Coefficient = eqx.field(converter=_stored)

    def multiply(self, t: Array, u: Array, args: Any) -> Array:
        return _at(self.rate, t, args) * u

    def solve_shifted(self, t: Array, gain: Array, rhs: Array, args: Any) -> Array:
        return rhs / (1 - gain * _at(self.rate, t, args))


class Linear(LinearTerm):
    """f = matrix @ u + forcing, for a vector u.

    The matrix may be sparse: a `BCOO`, a `BCSR` or one of SciPy's. SciPy's SuperLU then solves each step on the host.
    """

    matrix: Coefficient = eqx.field(converter=_stored)

    def is_dense(self, t: Array, args: Any) -> bool:
        return not sparse.is_sparse(_at(self.matrix, t, args))

    def multiply(self, t: Array, u: Array, args: Any) -> Array:
        matrix = _at(self.matrix, t, args)
        return matrix @ u if sparse.is_sparse(matrix) else jnp.matmul(matrix, u, precision="highest")

    def solve_shifted(self, t: Array, gain: Array, rhs: Array, args: Any) -> Array:
        matrix = _at(self.matrix, t, args)
        if sparse.is_sparse(matrix):
            return sparse.solve_shifted(matrix, gain, rhs)
        return solve_dense(jnp.eye(len(rhs), dtype=rhs.dtype) - gain[:, None] * matrix, rhs)


class Tridiagonal(LinearTerm):
    """fᵢ = lowerᵢ₋₁ uᵢ₋₁ + diagonalᵢ uᵢ + upperᵢ uᵢ₊₁ + forcingᵢ. The outer bands are scalars or one shorter than u."""

    lower: Coefficient = eqx.field(converter=_stored)
    diagonal: Coefficient = eqx.field(converter=_stored)
    upper: Coefficient = eqx.field(converter=_stored)

    def multiply(self, t: Array, u: Array, args: Any) -> Array:
        below = jnp.pad(_at(self.lower, t, args) * u[:-1], (1, 0))
        above = jnp.pad(_at(self.upper, t, args) * u[1:], (0, 1))
        return below + _at(self.diagonal, t, args) * u + above

    def solve_shifted(self, t: Array, gain: Array, rhs: Array, args: Any) -> Array:
        bands = (
            jnp.pad(-gain[1:] * _at(self.lower, t, args), (1, 0)),
            1 - gain * _at(self.diagonal, t, args),
            jnp.pad(-gain[:-1] * _at(self.upper, t, args), (0, 1)),
        )
        lower, diagonal, upper = (band.astype(rhs.dtype) for band in bands)
        return lax.linalg.tridiagonal_solve(lower, diagonal, upper, rhs[:, None])[:, 0]


class Semilinear(eqx.Module):
    """f = linear(t, u, args) + nonlinear(t, u, args), for large systems whose stiffness lies in the linear term.

    No Jacobian is formed: Newton's steps are found by GMRES, with the linear term's own solve as the preconditioner. If
    that takes time linear in the unknowns, as `Tridiagonal`'s does, so does a step.
    """

    linear: LinearTerm
    nonlinear: Callable[[Array, Array, Any], Array]

    def __check_init__(self) -> None:
        if not isinstance(self.linear, LinearTerm):
            raise ValueError("the first part must be a Diagonal, a Linear, a Tridiagonal or another LinearTerm")

    def __call__(self, t: Array, u: Array, args: Any) -> Array:
        return self.linear(t, u, args) + self.nonlinear(t, u, args)
