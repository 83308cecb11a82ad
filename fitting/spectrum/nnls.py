"""Minimise |A x − y|² + λ |x|² over x ≥ 0, for a block of voxels that each have their own angle and weight λ.

This is Newton's method on the dual problem (Butler, Reeds and Dawson, 1981). With A = C Vᵀ and G = CᵀC, the solution is
x = max(0, V u), where u solves

    H u = G⁻¹ Cᵀ y,   H = λ G⁻¹ + Vᵀ D V,

and the diagonal matrix D marks the amplitudes that are positive. H has a row for each column of V, and not for each T2.
The answer is exact as soon as D is right. One step may free many amplitudes, where Lawson and Hanson's frees one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..common.arrays import Curves, Lanes, where_lanes
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier, total, total_of_product
from .basis import Basis

Matrices = Float[Array, "rows columns lanes"]
Vectors = Float[Any, "rows lanes"]
Amplitudes = Float[Any, "grid lanes"]

# It keeps G invertible where few echoes count, and acts as a weight that is far below any noise.
RIDGE = 1e-12
_STEPS_IN_A_CALL = 12
# A call ends when so few of its voxels are unsolved. They go on in the next one, with others.
_LEFT_OVER = 0.15


class Problem(NamedTuple):
    """`signal` is weighted already, and `factors` multiply the rows of A. `cosine` is that of the refocusing angle."""

    signal: Curves
    factors: Curves
    cosine: Lanes
    weight: Lanes


class Solution(NamedTuple):
    """Only `dual`, which is u, means anything until the problem `is_solved`.

    Attributes:
        misfit: χ² = |A x − y|².
        size: |x|².
        misfit_slope: The derivative of χ² by log λ.
        downhill: Half the derivative of the minimum by the cosine, negated.
        curvature: Gauss and Newton's estimate of half its second derivative.
    """

    dual: Vectors
    is_solved: Bool[Any, " lanes"]
    misfit: Lanes
    size: Lanes
    misfit_slope: Lanes
    downhill: Lanes
    curvature: Lanes


class _Reduced:
    """The problem in the directions of V."""

    def __init__(self, basis: Basis, problem: Problem) -> None:
        self.V, self.weight = basis.directions, problem.weight[None, None]
        self.C, self.slope = (matrix * problem.factors[:, None] for matrix in basis.at(problem.cosine))
        gram = jnp.einsum("eil,ejl->ijl", self.C, self.C)
        self.inverse_gram = _inverse(gram + RIDGE * jnp.eye(len(gram))[..., None])
        self._products = (self.V.T[:, None] * self.V.T[None]).reshape(-1, len(self.V))

    def right_side(self, curves: Curves) -> Vectors:
        return _times(self.inverse_gram, _times(self.C.swapaxes(0, 1), curves))

    def hessian(self, is_free: Amplitudes) -> Matrices:
        return self.weight * self.inverse_gram + (self._products @ is_free).reshape(self.inverse_gram.shape)

    def curves(self, x: Amplitudes) -> Curves:
        return _times(self.C, self.V.T @ x)

    def turned(self, x: Amplitudes, inverse_hessian: Matrices, is_free: Amplitudes) -> tuple[Curves, Amplitudes, Lanes]:
        """How the curves change with the cosine, the amplitudes that best imitate that, and the square that is left."""
        change = _times(self.slope, self.V.T @ x)
        imitation = is_free * (self.V @ _times(inverse_hessian, self.right_side(change)))
        return change, imitation, total(change * (change - self.curves(imitation)))


@compiled
def improve(basis: Basis, problem: Problem, dual: Vectors) -> tuple[Array, ...]:
    """Some Newton steps from `dual`. It gives the fields of a `Solution`."""
    reduced = _Reduced(basis, problem)
    V, right_side = reduced.V, reduced.right_side(problem.signal)

    def newton_step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, old_inverse, was_solved, count = state
        x = V @ u
        is_free = (x > 0).astype(x.dtype)
        hessian = reduced.hessian(is_free)
        inverse, gradient = _inverse(hessian), _times(hessian, u) - right_side
        step = -_times(inverse, gradient)
        change = V @ step
        # The step is exact unless it changes which amplitudes are positive.
        is_solved = total(abs(jnp.maximum(x + change, 0) - is_free * (x + change))) <= 1e-9 * total(is_free * x)
        length = jnp.where(is_solved, 1, _line_search(x, change, -total(gradient * step)))
        u, inverse = where_lanes(was_solved, (u, old_inverse), (u + length[None] * step, inverse))
        return u, inverse, was_solved | is_solved, count + 1

    start = dual, reduced.inverse_gram, jnp.zeros(dual.shape[1], bool), 0
    u, inverse, is_solved, _ = lax.while_loop(
        lambda state: (state[2].mean() < 1 - _LEFT_OVER) & (state[3] < _STEPS_IN_A_CALL), newton_step, start
    )
    x = jnp.maximum(V @ u, 0)
    residual = problem.signal - reduced.curves(x)
    slope = 2 * problem.weight**2 * total((V.T @ x) * _times(inverse, _times(reduced.inverse_gram, u)))
    change, _, curvature = reduced.turned(x, inverse, x > 0)
    return u, is_solved, total(residual**2), total(x**2), slope, total(residual * change), curvature


@compiled
def linearised(
    basis: Basis, problem: Problem, x: Amplitudes, is_free: Amplitudes, gradients: Float[Any, "figures grid lanes"]
) -> tuple[Array, ...]:
    """The fit as a linear problem in the amplitudes that are `is_free`, under the normal prior that the weight means.

    For noise of variance 1, it gives the variance of each figure that has one of these `gradients`; how much each
    falls with the cosine; the information on the cosine; and the effective number of the positive amplitudes.
    """
    reduced, gradients = _Reduced(basis, problem), gradients * is_free[None]
    inverse = _inverse(reduced.hessian(is_free))
    variances = [total(g**2) - total((reduced.V.T @ g) * _times(inverse, reduced.V.T @ g)) for g in gradients]
    _, imitation, information = reduced.turned(x, inverse, is_free)
    # The trace of the hat matrix.
    shrinkage = (_inverse(reduced.hessian((x > 0).astype(x.dtype))) * reduced.inverse_gram).sum((0, 1))
    count = len(inverse) - problem.weight * shrinkage
    return jnp.stack(variances) / problem.weight[None], (gradients * imitation[None]).sum(1), information, count


def _line_search(x: Amplitudes, change: Amplitudes, curvature: Lanes) -> Lanes:
    """How much of a Newton step is best. Along it, the derivative of the dual objective rises, and is linear between
    the points at which an amplitude changes sign. An inexact search would cycle at small weights."""
    corners = fusion_barrier(jnp.where(x * change < 0, -x / change, 0))
    is_free = (x > 0).astype(x.dtype)
    slope, intercept = curvature - total(is_free * change**2), -curvature - total(is_free * change * x)
    at_each = jnp.maximum(x[None] + corners[:, None] * change[None], 0)
    at_corners = intercept[None] + corners * slope[None] + _times(at_each, change)
    # Those that are positive just after the last corner at which the objective still falls.
    last = jnp.where(at_corners < 0, corners, 0).max(0)
    moving = jnp.where((corners > 0) & (corners <= last[None]), 1 - is_free, is_free) * change
    return -(intercept + total(moving * x)) / (slope + total(moving * change))


def _times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return fusion_barrier(total_of_product(matrices, vectors[None]))


def _inverse(matrices: Matrices) -> Matrices:
    """Of positive definite matrices, by the sweep operator (Goodnight, 1979), which works on all lanes at once."""

    def sweep(k: Array, matrices: Matrices) -> Matrices:
        is_pivot = (jnp.arange(len(matrices)) == k)[:, None]
        row = lax.dynamic_index_in_dim(matrices, k, keepdims=False)
        pivot, row = lax.dynamic_index_in_dim(row, k), jnp.where(is_pivot, -1, row)
        return jnp.where(is_pivot[:, None] | is_pivot[None], 0, matrices) - (row / pivot)[:, None] * row[None]

    return -lax.fori_loop(0, len(matrices), sweep, matrices)
