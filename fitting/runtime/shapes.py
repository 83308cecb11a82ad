"""The few fixed shapes in which work goes to a device, so that any amount of it shares one compiled program."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..common.arrays import Curves, Tree, from_parts, namespace, real_rows
from .module import Module

_CPU_LANES = 256
_ALIGNMENT = 64


class Batch(NamedTuple):
    """`lanes` problems advance together, and one call holds up to `voxels` voxels."""

    lanes: int
    voxels: int

    @classmethod
    def sized_for(cls, platform: str, samples: int) -> "Batch":
        """A CPU wants its arrays to stay in cache; an accelerator wants them long enough to hide a kernel's launch."""
        most, values, queue = (_CPU_LANES, 2**14, 32) if platform == "cpu" else (2**16, 2**22, 4)
        lanes = min(most, 2 ** int(np.log2(max(values // padded_length(samples), 4))))
        return cls(lanes, lanes * (queue if lanes >= 64 else 1))

    def halved(self) -> "Batch | None":
        """For a device that has run out of memory. None if it cannot usefully be smaller."""
        return Batch(self.lanes // 2, self.voxels // 2) if self.lanes >= 64 else None

    @property
    def block(self) -> int:
        """The voxels in one call of a program that is so short that calling it is much of its cost."""
        return max(self.lanes, self.voxels // 8)

    def lanes_for_descents(self, is_costly: bool) -> int:
        """A CPU gets fewer, so that fewer stand idle while the last problems finish. That saves up to 5% of a fit."""
        return self.lanes if self.lanes > _CPU_LANES else min(self.lanes, 64 if is_costly else 128)


def padded_length(samples: int) -> int:
    """Signals are padded with samples of no weight, so that nearby counts share programs and need no compiling."""
    step = max(4, 2 ** (samples - 1).bit_length() // 8)
    return -(-samples // step) * step


def pad_positions(positions: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " padded"]:
    """With the last one repeated."""
    return np.pad(positions, (0, padded_length(len(positions)) - len(positions)), mode="edge")


def pad_samples(curves: Curves, samples: int, fill: float = np.nan) -> Curves:
    """Lengthened along the first axis. In a signal, NaN has no weight."""
    if samples == len(curves):
        return curves
    xp = namespace(curves)
    return xp.concatenate([curves, xp.full((samples - len(curves), curves.shape[1]), fill, curves.dtype)])


def pad_lanes(array: np.ndarray, lanes: int) -> np.ndarray:
    """Lengthened along the last axis, with copies of the first entry so that the padding is valid input."""
    result = np.empty((*array.shape[:-1], lanes), array.dtype)
    result[..., : array.shape[-1]] = array
    result[..., array.shape[-1] :] = array[..., :1]
    return result


def in_blocks(program: Callable[..., Tree], size: int, *trees: Any) -> Tree:
    """`program` on successive blocks of the arrays' last axis, with its results joined along that axis."""
    arrays, structure = jax.tree.flatten(trees)
    count = arrays[0].shape[-1]
    padded = (
        [pad_lanes(array[..., start : start + size], size) for array in arrays] for start in range(0, count, size)
    )
    blocks = [program(*jax.tree.unflatten(structure, block)) for block in padded]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *blocks)


def map_blocks(work: Callable[[Tree], Any], fetch: Callable[[Any], Tree], count: Int[Any, ""], capacity: int) -> Any:
    """Inside a program: `work(fetch(n))` for the first `count` of `capacity` blocks, stacked.

    Each block is fetched one turn early, and its results are stored one turn late. Otherwise XLA would index into the
    whole arrays inside the loops over the block, and then not vectorise those loops, which costs a factor of five.
    """

    def stored(results: Any, found: Any, number: Array) -> Any:
        return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, number, 0), results, found)

    def turn(number: Array, carry: tuple[Tree, Any, Any]) -> tuple[Tree, Any, Any]:
        block, found, results = carry
        results = stored(results, found, jnp.maximum(number - 1, 0))
        return fetch(jnp.minimum(number + 1, capacity - 1)), work(block), results

    first = fetch(0)
    nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(work, first))
    empty = jax.tree.map(lambda block: jnp.zeros((capacity, *block.shape), block.dtype), nothing)
    _, last, results = lax.fori_loop(0, count, turn, (first, nothing, empty))
    return stored(results, last, count - 1)


class Table(Module, Generic[Tree]):
    """A pytree of arrays, packed so that each lane is one row of a matrix.

    A loop then fetches a lane with one gather in place of one for each array, which keeps it quick to compile.
    """

    rows: Float[Any, "capacity columns"]
    structure: Any = eqx.field(static=True)
    # Each array's first axis, or None if it has only the lanes' axis.
    heights: tuple[int | None, ...] = eqx.field(static=True)
    is_complex: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Tree, capacity: int, dtype: Any) -> "Table[Tree]":
        """With room for `capacity` lanes. Inside a program, that must be the number that there are."""
        arrays, structure = jax.tree.flatten(tree)
        is_complex, arrays = tuple(map(np.iscomplexobj, arrays)), list(map(real_rows, arrays))
        heights = tuple(len(array) if array.ndim == 2 else None for array in arrays)
        if any(isinstance(array, jax.Array) for array in arrays):
            return cls(jnp.vstack(arrays).T.astype(dtype), structure, heights, is_complex)
        columns = np.vstack(arrays, dtype=dtype, casting="unsafe")
        rows = _aligned_zeros(capacity, len(columns), np.dtype(dtype))
        rows[: columns.shape[1]] = columns.T
        return cls(rows, structure, heights, is_complex)

    def __getitem__(self, lanes: Int[Array, " lanes"]) -> Tree:
        columns = self.rows.at[lanes].get(mode="clip", wrap_negative_indices=False).T
        arrays = jnp.split(columns, np.cumsum([height or 1 for height in self.heights])[:-1])
        shaped = [array if height else array[0] for array, height in zip(arrays, self.heights, strict=True)]
        for place in np.flatnonzero(self.is_complex):
            shaped[place] = from_parts(*jnp.split(shaped[place], 2))
        return jax.tree.unflatten(self.structure, shaped)


def _aligned_zeros(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """XLA copies an array unless it begins on a cache line. For a sample of voxels that would be mostly padding."""
    memory = np.zeros(rows * columns * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start - _ALIGNMENT].view(dtype).reshape(rows, columns)
