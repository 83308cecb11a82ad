"""The shapes of the engine's arrays. Voxels are always the last axis, which is the one that XLA vectorises on a CPU.

A "lane" is one place along that axis. Many functions run both on NumPy arrays and inside compiled programs.
"""

from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxtemper import arithmetic

Tree = TypeVar("Tree")

Lanes = Float[Any, " lanes"]
# They are complex if the phase is fitted.
Curves = Inexact[Any, "samples lanes"]
Points = Float[Any, "coordinates *lanes"]
# The derivative of the curves along each coordinate.
Jacobian = list[Curves]


def namespace(array: Lanes | Curves) -> ModuleType:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return array.__array_namespace__()


def clamp(x: Any, low: Any, high: Any) -> Any:
    """`clip` in its fastest form, for NumPy or JAX."""
    return x.clip(low, high) if isinstance(x, np.ndarray) else arithmetic.clamp(x, low, high)


def real_rows(curves: Curves) -> Curves:
    """Complex curves as their real parts, followed by their imaginary parts. Real curves stay as they are."""
    return namespace(curves).concatenate([curves.real, curves.imag]) if np.iscomplexobj(curves) else curves


def from_parts(real: Curves, imaginary: Curves) -> Curves:
    """A complex array. XLA drops it again if only its parts are used, and that is the only use that is fast."""
    if not isinstance(real, np.ndarray):
        return jax.lax.complex(real, imaginary)
    joined = np.empty_like(real, np.result_type(real, imaginary, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def phasors(angles: np.ndarray) -> np.ndarray:
    """e^(i · angles). In float32, NumPy's complex exponential takes ten times as long."""
    return from_parts(np.cos(angles), np.sin(angles))


def moduli(values: np.ndarray) -> np.ndarray:
    """Of complex values. Real ones keep their sign."""
    return abs(values) if np.iscomplexobj(values) else values


def inverted(matrices: Float[np.ndarray, "size size lanes"]) -> Float[np.ndarray, "size size lanes"]:
    """Positive definite ones, by Gauss–Jordan in place. LAPACK's overhead per matrix would dominate at this size."""
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        column[k], matrices[:, k], matrices[k, k] = 0, 0, 1
        matrices[k] *= pivot
        for row, factor in zip(matrices, column, strict=True):
            row -= factor * matrices[k]
    return matrices


def with_precision(tree: Tree, dtype: Any) -> Tree:
    """Every array of a pytree as this type of float, or as complex numbers that are made of it."""

    def cast(array: Any) -> Any:
        array = array if isinstance(array, jax.Array) else np.asarray(array)
        if array.dtype == bool:
            return array
        return array.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype)

    return jax.tree.map(cast, tree)


def take(tree: Tree, lanes: Any) -> Tree:
    """Every array of a pytree, at these lanes."""
    if isinstance(lanes, np.ndarray) and lanes.ndim == 1:  # NumPy's `take` is faster than its indexing
        indices = np.flatnonzero(lanes) if lanes.dtype == bool else lanes
        return jax.tree.map(lambda array: array.take(indices, axis=-1), tree)
    return jax.tree.map(lambda array: array[..., lanes], tree)


def assign(tree: Tree, lanes: Any, values: Tree) -> None:
    """Overwrite these lanes of every NumPy array of a pytree."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[..., lanes] = part


def where_lanes(chosen: Bool[Any, " lanes"], yes: Tree, no: Tree) -> Tree:
    """`jnp.where` for pytrees of JAX arrays."""
    return jax.tree.map(lambda a, b: jax.numpy.where(jax.lax.broadcast_to_rank(chosen, a.ndim), a, b), yes, no)
