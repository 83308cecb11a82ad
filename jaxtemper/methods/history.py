"""The whole past of a solution, for the methods that sum over it at every step.

Summing it anew at each step would be limited by memory traffic. Instead, the part that is already known is summed
for a block of coming steps at once, as a matrix product, and each step adds only the rows of its own block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..caputo import Vector
from .base import Block, weighted_sum

_BLOCK, _TILE = 32, 512

# The weight at step n of the row that step k wrote. It must be finite, though unused, for k ≥ n and beyond the mesh.
Weights = Callable[[Int[Array, "steps 1 1"], Int[Array, "1 rows 1"]], Float[Array, "steps rows #components"]]


class History(NamedTuple):
    rows: Block
    ahead: Block

    @classmethod
    def empty(cls, steps: int, like: Vector) -> "History":
        tile = _TILE if steps > _TILE else _BLOCK
        return cls(*(jnp.zeros((length, len(like)), like.dtype) for length in (-(-steps // tile) * tile, _BLOCK)))

    def total(self, weights: Weights, n: Array) -> Vector:
        """Σₖ weights(n, k) · row k, over the steps k < n."""
        start = (n - 1) // _BLOCK * _BLOCK
        recent = weights(n[None, None, None], _steps(start, _BLOCK)[None, :, None])[0]
        return self.ahead[n - 1 - start] + weighted_sum(recent, lax.dynamic_slice_in_dim(self.rows, start, _BLOCK))

    def append(self, weights: Weights, n: Array, row: Vector) -> "History":
        rows = lax.dynamic_update_index_in_dim(self.rows, row, n - 1, 0)
        tile = min(_TILE, len(rows))

        def tile_sum(start: Array) -> Block:
            w = weights(_steps(n, _BLOCK)[:, None, None], _steps(start, tile)[None, :, None])
            past = lax.dynamic_slice_in_dim(rows, start, tile)
            return jnp.matmul(w[..., 0], past, precision="highest") if w.shape[2] == 1 else (w * past[None]).sum(1)

        def add_tile(total: Block, start: Array) -> tuple[Block, None]:
            return lax.cond(start < n, lambda: total + tile_sum(start), lambda: total), None

        # Without the checkpoint, reverse mode would keep room for all these weights at every step.
        @jax.checkpoint
        def look_ahead() -> Block:
            return lax.scan(add_tile, jnp.zeros_like(self.ahead), jnp.arange(0, len(rows), tile, dtype=n.dtype))[0]

        return History(rows, lax.cond(n % _BLOCK == 0, look_ahead, lambda: self.ahead))


def _steps(after: Array, count: int) -> Int[Array, " count"]:
    return after + jnp.arange(1, count + 1, dtype=after.dtype)
