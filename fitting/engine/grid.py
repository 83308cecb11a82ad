"""Starting points: every voxel is scored against a grid of curves with one matrix product.

A0 and C are linear, so the loss at their best values follows from a curve's overlap with the signal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtemper.arithmetic import clamp

from ..bounds import Bounds
from ..coordinates import Coordinates, with_both_times
from ..kernels import Contour
from .batch import Batch, decay_and_slopes, in_blocks, padded
from .compiled import compiled
from .objective import Objective, Voxels

_SPEEDS = 42
_MOST_ECHOES = 96


class _Atoms(NamedTuple):
    """Each curve as  mean + spread · direction,  with the direction a unit vector of mean 0."""

    directions: Float[Any, "echoes points"]
    means: Float[Any, "1 points"]
    spreads: Float[Any, "1 points"]


class Grid:
    def __init__(self, bounds: Bounds, times: np.ndarray, batch: Batch) -> None:
        model, t_max, self.batch = bounds.model, bounds.t_max, batch
        coordinates = Coordinates(np.float64(t_max), bounds.primed)
        lower, upper = (corner[:-2] for corner in bounds.box(coordinates, np.ones(1)))
        scaled = (dict(zip(coordinates.names, corner[:, 0], strict=False)) for corner in (lower, upper))
        # From no decay to one that is over before the first echo, in steps of about 10%.
        speeds = np.geomspace(1, 1 + min(4 / times[times > 0][0], 1000), _SPEEDS) - 1
        groups, self.always, self.best = model.candidates(np.maximum(speeds, 1e-6), *scaled)

        speed, *others = groups.reshape(-1, model.dimensions()).T
        values = dict(zip(("tau", "alpha", "rho", "omega"), (t_max / speed.clip(1e-6), *others), strict=False))
        values |= {name: values[name] / t_max for name in ("rho", "omega") if name in values}
        self.points = coordinates.encode(with_both_times(values), model.dimensions()).clip(lower, upper)

        # A long train is thinned, more towards its end, where the curves change slowly.
        thinned = np.unique((np.linspace(0, 1, _MOST_ECHOES) ** 2 * (len(times) - 1)).round().astype(int))
        self.echoes = thinned if len(times) > _MOST_ECHOES else np.arange(len(times))
        objective = Objective(model, Contour.final(times[self.echoes]), coordinates)
        curves = in_blocks(lambda x: decay_and_slopes(objective, x)[0], max(batch.lanes, 256), self.points)
        means = curves.mean(0, keepdims=True)
        spreads = np.linalg.norm(curves - means, axis=0, keepdims=True) + 1e-12
        self.atoms = jax.device_put(
            _Atoms(*(a.astype(np.float32) for a in ((curves - means) / spreads, means, spreads)))
        )
        self.groups, self.members = groups.shape[:2]

    def starts(self, voxels: Voxels) -> Float[np.ndarray, "coordinates voxels starts"]:
        count = len(voxels.sigma)
        # As many voxels at a time as keep the scores in cache.
        lanes = min(self.batch.lanes, max(4, self.batch.lanes * 1024 // 2 ** self.points.shape[1].bit_length()))
        rows = padded(self._rows(voxels, np), self.batch.voxels, np.float32)
        return self._choose(_best_members(self.atoms, rows, count, groups=self.groups, lanes=lanes)[:count], np)

    def traced_starts(self, voxels: Voxels) -> Float[Array, "coordinates voxels starts"]:
        """The same inside a JAX transformation."""
        rows = self._rows(voxels, jnp).astype(jnp.float32)
        return self._choose(_best_members.traceable(self.atoms, rows, rows.shape[1], groups=self.groups, lanes=1), jnp)

    def _rows(self, voxels: Voxels, xp: Any) -> Any:
        return xp.concatenate([voxels.signal[self.echoes], voxels.upper[-2:], voxels.lower[-1:]])

    def _choose(self, keys: Any, xp: Any) -> Any:
        ranked = self.always + xp.argsort(keys[:, self.always :], axis=1, stable=True)[:, : self.best]
        chosen = xp.hstack([xp.broadcast_to(xp.arange(self.always), (len(keys), self.always)), ranked])
        member = xp.take_along_axis(keys, chosen, axis=1) & _index_mask(self.members)
        return xp.asarray(self.points)[:, chosen * self.members + xp.minimum(member, self.members - 1)]


def _index_mask(members: int) -> int:
    return 2 ** (members - 1).bit_length() - 1


@compiled
def _best_members(atoms: _Atoms, rows: Any, count: Any, *, groups: int, lanes: int) -> Int[Any, "voxels groups"]:
    """For each voxel and group, the least loss as an integer whose last bits are the member that has it.

    Positive floats sort like their bits, and a plain minimum is many times faster than `argmin`.
    """
    directions, means, spreads = atoms
    echoes, members = len(directions), means.size // groups
    index = jnp.arange(means.size, dtype=jnp.int32)[None] % members
    offset_per_overlap, stiffness = means / spreads, echoes * spreads**2 / (spreads**2 + echoes * means**2)

    def score(step: Array, keys: Array) -> Array:
        block = lax.dynamic_slice_in_dim(rows, step * lanes, lanes, axis=1).T
        signal, most_amplitude, most_offset, least_offset = jnp.split(block, [echoes, echoes + 1, echoes + 2], axis=1)
        mean = signal.mean(1, keepdims=True)
        variation = ((signal - mean) ** 2).sum(1, keepdims=True) + 1e-5

        overlap = jnp.matmul(signal, directions, precision="highest")
        used = clamp(overlap, 0, most_amplitude * spreads)
        offset = mean - used * offset_per_overlap
        excess = offset - clamp(offset, least_offset, most_offset)
        loss = variation - used * (2 * overlap - used) + stiffness * excess**2

        packed = lax.bitcast_convert_type(loss, jnp.int32) & ~_index_mask(members) | index
        least = lax.bitcast_convert_type(packed, jnp.float32).reshape(lanes, groups, members).min(2)
        return lax.dynamic_update_slice_in_dim(keys, lax.bitcast_convert_type(least, jnp.int32), step * lanes, 0)

    return lax.fori_loop(0, -(-count // lanes), score, jnp.zeros((rows.shape[1], groups), jnp.int32))
