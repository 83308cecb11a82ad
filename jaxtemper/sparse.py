"""Sparse matrices. JAX has no direct solver for them that can be batched, so SciPy's SuperLU works on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

Vector = Inexact[Array, " n"]

# An adaptive step solves many times with each of up to 12 matrices.
_FACTORISATIONS_KEPT = 16


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of JAX's sparse arrays, or one of SciPy's."""
    return hasattr(matrix, "todense")


def as_bcoo(matrix: Any) -> Any:
    """From any sparse form."""
    from jax.experimental import sparse  # slow to import

    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    elif not isinstance(matrix, sparse.JAXSparse):
        matrix = sparse.BCOO.from_scipy_sparse(matrix)
    if not isinstance(matrix, sparse.BCOO) or (matrix.ndim, matrix.n_sparse) != (2, 2):
        raise ValueError(f"a sparse matrix must be a BCOO with two sparse axes and no others; got {matrix!r}")
    return matrix


def solve_shifted(matrix: Any, gain: Array, rhs: Vector) -> Vector:
    """(I − diag(gain) matrix)⁻¹ rhs for a BCOO matrix, or NaN if that is singular. It is differentiable."""
    rows, size = matrix.indices[:, 0], len(rhs)
    values = lax.stop_gradient(jnp.broadcast_to(gain, (size,))[rows] * matrix.data).astype(rhs.dtype)

    def solve(transpose: str, _: Callable[[Vector], Vector], b: Vector) -> Vector:
        on_host, result = functools.partial(_solve_on_host, transpose), jax.ShapeDtypeStruct(b.shape, b.dtype)
        return jax.pure_callback(on_host, result, matrix.indices, values, b, vmap_method="sequential")

    def product(x: Vector) -> Vector:
        return (x - gain * (matrix @ x)).astype(x.dtype)

    return lax.custom_linear_solve(product, rhs, functools.partial(solve, "N"), functools.partial(solve, "T"))


def _solve_on_host(transpose: str, indices: Array, values: Array, rhs: Array) -> np.ndarray:
    b = np.asarray(rhs)
    factors = _factorised(np.asarray(indices, np.int64).tobytes(), np.asarray(values).tobytes(), b.dtype, len(b))
    return np.full_like(b, np.nan) if factors is None else factors.solve(b, transpose)


@functools.lru_cache(_FACTORISATIONS_KEPT)
def _factorised(indices: bytes, values: bytes, dtype: np.dtype, size: int) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    places, entries = np.frombuffer(indices, np.int64).reshape(-1, 2), np.frombuffer(values, dtype)
    is_entry = (places < size).all(1)  # a BCOO pads itself with entries beyond its shape
    scaled = sparse.csc_array((entries[is_entry], tuple(places[is_entry].T)), (size, size))
    try:
        return splu(sparse.csc_array(sparse.identity(size, dtype)) - scaled)
    except RuntimeError:
        return None
