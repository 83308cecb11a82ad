"""Starting points: every voxel is scored against a grid of curves with one matrix product.

A0 and C are linear, so the loss at their best values follows from a curve's overlap with the signal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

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

    directions: Float[Any, "groups members echoes"]
    means: Float[Any, "groups members 1"]
    spreads: Float[Any, "groups members 1"]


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
        objective = Objective(model, Contour.build(times[self.echoes], np.float64), coordinates)
        curves = in_blocks(lambda x: decay_and_slopes(objective, x)[0], max(batch.lanes, 256), self.points)
        curves = curves.T.reshape(*groups.shape[:2], -1)
        means = curves.mean(-1, keepdims=True)
        spreads = np.linalg.norm(curves - means, axis=-1, keepdims=True) + 1e-12
        self.atoms = _Atoms(*(jnp.asarray(a, jnp.float32) for a in ((curves - means) / spreads, means, spreads)))

    def starts(self, voxels: Voxels) -> Float[np.ndarray, "coordinates voxels starts"]:
        count, (groups, members, _) = len(voxels.sigma), self.atoms.directions.shape
        rows = np.concatenate([voxels.signal[self.echoes], voxels.upper[-2:], voxels.lower[-1:]])
        lanes = min(self.batch.lanes, max(64, self.batch.lanes // 4))
        keys = _best_members(self.atoms, padded(rows, self.batch.voxels, np.float32), count, lanes=lanes)[:, :count]
        ranked = self.always + np.argsort(keys[self.always :], axis=0, kind="stable")[: self.best]
        chosen = np.concatenate([np.broadcast_to(np.arange(self.always)[:, None], (self.always, count)), ranked])
        member = np.take_along_axis(keys, chosen, axis=0) & _index_mask(members)
        return self.points[:, (chosen * members + member).clip(0, groups * members - 1).T]


def _index_mask(members: int) -> int:
    return 2 ** members.bit_length() - 1


@compiled
def _best_members(atoms: _Atoms, rows: Array, count: Array, *, lanes: int) -> Int[Any, "groups voxels"]:
    """For each group and voxel, the least loss as an integer whose last bits are the member that has it.

    Positive floats sort like their bits, and a plain minimum is many times faster than `argmin`.
    """
    groups, members, echoes = atoms.directions.shape
    index, mask = jnp.arange(members, dtype=jnp.int32)[:, None], _index_mask(members)

    def score(step: Array, keys: Array) -> Array:
        group, start = step % groups, step // groups * lanes
        block = lax.dynamic_slice_in_dim(rows, start, lanes, axis=1)
        signal, most_amplitude, most_offset, least_offset = block[:-3], block[-3:-2], block[-2:-1], block[-1:]
        directions, means, spreads = (field[group] for field in atoms)
        mean = signal.mean(0, keepdims=True)

        overlap = jnp.matmul(directions, signal, precision="highest")
        used = overlap.clip(0, most_amplitude * spreads)
        offset = mean - used * (means / spreads)
        excess = offset - offset.clip(least_offset, most_offset)
        stiffness = echoes * spreads**2 / (spreads**2 + echoes * means**2)
        loss = ((signal - mean) ** 2).sum(0, keepdims=True) + 1e-5 - used * (2 * overlap - used) + stiffness * excess**2
        packed = lax.bitcast_convert_type(loss, jnp.int32) & ~mask | index
        return lax.dynamic_update_slice(keys, packed.min(0, keepdims=True), (group, start))

    return lax.fori_loop(0, groups * -(-count // lanes), score, jnp.zeros((groups, rows.shape[1]), jnp.int32))
