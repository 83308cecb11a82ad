"""Plain operations, in the forms that XLA runs fastest on a CPU. Its own reduction is up to ten times slower."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..common.arrays import Curves, Lanes, Tree

_LONGEST_WRITTEN_OUT = 12


def fusion_barrier(values: Tree) -> Tree:
    """The same values, worked out once.

    XLA repeats a chain of sums and products in every loop that uses it, even for each row of a broadcast. It stores a
    quotient, so this divides by a 1 that it cannot foresee. That nearly halves the time of a fit.
    """

    def barrier(x: Array) -> Array:
        return x if isinstance(x, np.ndarray) else x / jnp.where(x == x, 1, 2).astype(x.dtype)

    return jax.tree.map(barrier, values)


def total(curves: Curves) -> Lanes:
    """The sum over the samples. NumPy or JAX."""
    if isinstance(curves, np.ndarray):
        return curves.sum(0)
    return jnp.matmul(jnp.ones(len(curves), curves.dtype), curves, precision="highest")


def stacked(curves: list[Float[Array, "samples lanes"]]) -> Float[Array, "stack samples lanes"]:
    """XLA would work out the parts of a `jnp.stack` inside its users' loops, and then not vectorise those."""
    stack = jnp.broadcast_to(curves[0], (len(curves), *curves[0].shape))
    for place in range(1, len(curves)):
        stack = lax.dynamic_update_index_in_dim(stack, curves[place], place, 0)
    return stack


def total_of_product(*factors: Float[Array, "*#stack samples lanes"]) -> Float[Array, "*stack lanes"]:
    """The sum over the samples, for whole stacks of curves in one loop. A short sum is written out, and a long one is
    made of short ones."""
    samples = factors[0].shape[-2]
    if samples <= _LONGEST_WRITTEN_OUT:
        terms = [functools.reduce(jnp.multiply, [factor[..., i, :] for factor in factors]) for i in range(samples)]
        return functools.reduce(jnp.add, terms)

    length = max((n for n in range(4, _LONGEST_WRITTEN_OUT + 1) if samples % n == 0), default=8)

    def in_groups(factor: Array) -> Array:
        *stack, _, lanes = factor.shape
        filled = jnp.pad(factor, [*[(0, 0)] * len(stack), (0, -samples % length), (0, 0)])
        return filled.reshape(*stack, -1, length, lanes)

    return total_of_product(fusion_barrier(total_of_product(*map(in_groups, factors))))


def least_of_rows(values: Float[Array, "rows columns"]) -> Float[Array, "rows 1"]:
    """For float32, and a multiple of 16 columns. XLA would pull the values' own arithmetic into a slow reduction."""
    return functools.reduce(jnp.minimum, jnp.split(values, 16, axis=1)).min(1, keepdims=True)


def least_with_index(values: Float[Array, "rows columns"], groups: int) -> Float[Array, "rows groups"]:
    """The least float32 of each of so many equal groups of columns, with its index in the group as its last bits.

    A plain minimum is many times faster than `argmin`. `index_in` reads the index back.
    """
    members = values.shape[1] // groups
    index = jnp.arange(values.shape[1], dtype=jnp.int32)[None] % members
    marked = lax.bitcast_convert_type(values, jnp.int32) & ~_index_mask(members) | index
    return lax.bitcast_convert_type(marked, jnp.float32).reshape(len(values), groups, members).min(2)


def index_in(least: Float[Array | np.ndarray, "rows groups"], members: int) -> Int[Array | np.ndarray, "rows groups"]:
    return (least.view(np.int32) & _index_mask(members)).clip(max=members - 1)


def _index_mask(members: int) -> int:
    return 2 ** (members - 1).bit_length() - 1
