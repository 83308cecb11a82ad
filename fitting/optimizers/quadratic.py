"""The Gauss–Newton model of the loss near a point, for independent problems along the last axis."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..common.arrays import clamp
from ..runtime.fusion import fusion_barrier
from ..runtime.module import Module

Scalar = Float[Array, " lanes"]
Vector = Float[Array, "coordinates lanes"]
Matrix = Float[Array, "coordinates coordinates lanes"]


class Quadratic(Module):
    """At `params` + δ, the loss is about  value + gradient · δ + δᵀ curvature δ / 2."""

    params: Vector
    value: Scalar
    gradient: Vector
    curvature: Matrix

    @classmethod
    def unknown(cls, params: Vector) -> "Quadratic":
        """One that any evaluation improves on."""
        flat = jnp.zeros((len(params), *params.shape), params.dtype)
        return cls(params, jnp.full_like(params[0], jnp.inf), jnp.zeros_like(params), flat)

    def damped(self, damping: Scalar) -> Matrix:
        """With a ridge. The loss in that keeps steps of order one along axes that hardly change the curve."""
        ridge = damping[None, None] * (0.1 * abs(self.curvature) + self.value[None, None]) + 1e-30
        return fusion_barrier(jnp.where(_identity(len(self.params)), abs(self.curvature) + ridge, self.curvature))

    def step(self, damping: Scalar, lower: Vector, upper: Vector) -> Vector:
        """The damped Gauss–Newton step within the bounds."""
        return bounded_step(self.damped(damping), self.gradient, lower - self.params, upper - self.params)

    def decrease(self, step: Vector) -> Scalar:
        """What a step is predicted to gain."""
        return -sum((self.gradient + 0.5 * times(self.curvature, step)) * step)  # type: ignore[return-value]


def bounded_step(matrix: Matrix, gradient: Vector, least: Vector, most: Vector) -> Vector:
    """The δ between `least` and `most` that best solves  matrix δ = −gradient.

    It holds what presses on a bound and solves. It then holds what that step took over a bound, and solves again.
    """
    diagonal = _identity(len(gradient))

    def solve(held: Array, fixed: Vector | float) -> Vector:
        """The equation of a held coordinate says only that its step is `fixed`."""
        return _solve(jnp.where(held[:, None], diagonal, matrix), jnp.where(held, fixed, -gradient))

    held = jnp.where(gradient > 0, least >= 0, most <= 0)
    step = solve(held, 0)
    if len(gradient) > 1:
        inside = clamp(step, least, most)
        step = solve(held | (inside != step), inside)
    return fusion_barrier(clamp(step, least, most))


def times(matrix: Matrix, vector: Vector) -> Vector:
    return sum(matrix[:, j] * entry[None] for j, entry in enumerate(vector))  # type: ignore[return-value]


def cholesky(matrix: Matrix) -> Matrix:
    """L with LLᵀ = matrix, column by column. LAPACK's overhead for each matrix would dominate at this size."""
    rest, columns = matrix, []
    for j in range(len(matrix)):
        pivot = jnp.sqrt(jnp.maximum(rest[j, j], jnp.finfo(rest.dtype).eps * matrix[j, j]))
        columns.append(fusion_barrier(jnp.where(np.arange(len(rest))[:, None] >= j, rest[:, j] / pivot[None], 0)))
        rest = fusion_barrier(rest - columns[j][:, None] * columns[j][None])
    return jnp.stack(columns, axis=1)


def _identity(size: int) -> Bool[Array, "size size 1"]:
    """Made of indices, which fuse with their users as a constant array does not."""
    shape = (size, size, 1)
    return lax.broadcasted_iota(np.int32, shape, 0) == lax.broadcasted_iota(np.int32, shape, 1)


def _solve(matrix: Matrix, rhs: Vector) -> Vector:
    """Gauss–Jordan elimination, so that a batch of small systems is element-wise arithmetic."""
    rows = fusion_barrier(jnp.concatenate([matrix, rhs[:, None]], axis=1))
    for k, is_pivot in enumerate(_identity(len(rhs))):
        pivot_row = rows[k : k + 1, 1:] / rows[k : k + 1, :1]
        rows = jnp.where(is_pivot[:, None], pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row)
    return fusion_barrier(rows[:, 0])
