"""The few fixed shapes in which work goes to a device, so that any amount of it shares one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..kernels import Curves, Kernel, Lanes
from ..models import Kind
from .compiled import compiled_in_haste
from .objective import Objective

_MOST_CPU_LANES = 256


class Batch(NamedTuple):
    """`lanes` problems advance together, and one call holds up to `voxels` voxels."""

    lanes: int
    voxels: int

    @property
    def block(self) -> int:
        """The voxels in one call of a program that is so short that calling it is much of its cost."""
        return max(self.lanes, self.voxels // 8)

    def lanes_for(self, kernel: Kernel) -> int:
        """On a CPU, a dearer step gets fewer lanes, so that fewer stand idle while the last problems finish."""
        if self.lanes > _MOST_CPU_LANES:
            return self.lanes
        if kernel.is_costly:
            return min(self.lanes, 64)
        return min(self.lanes, 128) if kernel.times.dtype == np.float64 else self.lanes

    @classmethod
    def sized_for(cls, platform: str, echoes: int) -> "Batch":
        # A CPU wants its arrays to stay in cache; an accelerator wants them long enough to hide a kernel's launch.
        most, values, queue = (_MOST_CPU_LANES, 2**14, 32) if platform == "cpu" else (2**16, 2**22, 4)
        lanes = min(most, 2 ** int(np.log2(max(values // echo_room(echoes), 4))))
        return cls(lanes, lanes * (queue if lanes >= 64 else 1))


def echo_room(echoes: int) -> int:
    """The length to which a train is filled up with echoes of no weight, so that nearby counts share programs."""
    step = max(4, 2 ** (echoes - 1).bit_length() // 8)
    return -(-echoes // step) * step


def filled_up(times: np.ndarray, model: Kind | None = None) -> np.ndarray:
    """With the last time repeated. A user's code is given the times as they are, since it may rely on them."""
    extra = 0 if model and model.has_user_code else echo_room(len(times)) - len(times)
    return np.pad(times, (0, extra), mode="edge")


def with_empty_echoes(signal: Any, echoes: int) -> Any:
    """Lengthened along the first axis with NaN, which has no weight. NumPy or JAX."""
    xp = signal.__array_namespace__()
    return xp.concatenate([signal, xp.full((echoes - len(signal), signal.shape[1]), np.nan, signal.dtype)])


def padded(array: np.ndarray, size: int, dtype: Any = None) -> np.ndarray:
    """Lengthened along the last axis, with copies of the first entry so that the padding is valid input."""
    result = np.empty((*array.shape[:-1], size), dtype or array.dtype)
    result[..., : array.shape[-1]] = array
    result[..., array.shape[-1] :] = array[..., :1]
    return result


def in_blocks(program: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """`program` on successive blocks of the last axis, with its results joined along that axis."""
    count = arrays[0].shape[-1]
    blocks = [program(*(padded(a[..., i : i + size], size) for a in arrays)) for i in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *blocks)


@compiled_in_haste
def decay_and_slopes(objective: Objective, x: Lanes) -> tuple[Curves, list[Curves]]:
    return objective.decay(tuple(x))


def map_blocks(work: Callable[[Any], Any], fetch: Callable[[Any], Any], count: Any, capacity: int) -> Any:
    """Inside a program: `work(fetch(n))` for the first `count` of `capacity` blocks, stacked.

    Each block is fetched one turn early. Otherwise XLA would index into the whole input inside every loop over the
    block, and then not vectorise those loops, which costs a factor of five.
    """

    def turn(number: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        block, results = carry
        results = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, number, 0), results, work(block)
        )
        return fetch(jnp.minimum(number + 1, capacity - 1)), results

    first = fetch(0)
    empty = jax.tree.map(lambda kind: jnp.zeros((capacity, *kind.shape), kind.dtype), jax.eval_shape(work, first))
    return lax.fori_loop(0, count, turn, (first, empty))[1]
