"""Local descents from many starts of many voxels, handed to `minimise` in the shapes that it was compiled for."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from .. import optimizers
from ..common.arrays import Lanes
from ..runtime.compiled import compiled
from ..runtime.shapes import Batch, Table
from .minimise import Minima, Problems, StoppingRule, minimise
from .objective import Objective, Voxels

# NaN stands for no start.
Starts = Float[np.ndarray, "coordinates voxels starts"]

# About how much more the undamped Gauss–Newton step promises than a step of Levenberg–Marquardt gains.
_OPTIMISM = 3
# Steps without a gain. They span at least three warm restarts, each with more damping than the last.
_STALLED_AFTER = 15

_PROGRAMS = {effort: compiled(minimise, effort) for effort in ("fast", "default", "thorough")}


@dataclasses.dataclass(frozen=True)
class Descent:
    """One compiled program, with room for `starts_per_voxel` starts in each voxel."""

    objective: Objective
    optimizer: optimizers.Optimizer
    batch: Batch
    starts_per_voxel: int

    def load(self, voxels: Voxels) -> Table[Voxels]:
        """The voxels on the device, where they stay for all of a model's descents."""
        padded = voxels.padded(len(self.objective.likelihood.root_weights))
        table = Table.of(padded, self.batch.voxels, self.objective.decay.kernel.times.dtype)
        return jax.device_put(table, may_alias=True)

    def __call__(self, voxels: Table[Voxels], starts: Starts, rule: StoppingRule, incumbent: Lanes = np.inf) -> Minima:
        """The lowest minimum of each voxel. One that has no start gets NaN and an infinite loss."""
        kernel, has_start = self.objective.decay.kernel, ~np.isnan(starts[0])
        places = np.flatnonzero(has_start)
        voxel = places // has_start.shape[1]
        points = starts.reshape(len(starts), -1).take(places, axis=1)
        problems = Problems(points, voxel, np.broadcast_to(incumbent, len(has_start))[voxel])

        # A model with one minimum takes so few steps that compiling is most of its cost.
        is_light = not self.objective.model.many_minima and kernel.times.dtype == np.float64
        rows = _PROGRAMS["thorough" if kernel.is_costly else "fast" if is_light else "default"](
            self.objective,
            voxels,
            Table.of(problems, self.batch.voxels * self.starts_per_voxel, kernel.times.dtype),
            len(places),
            self._adapted(rule),
            optimizer=self.optimizer,
            lanes=self.batch.lanes_for_descents(kernel.is_costly),
        )
        return _lowest_of_each_voxel(Minima.from_rows(rows[: max(len(places), 1)]), has_start)

    def _adapted(self, rule: StoppingRule) -> StoppingRule:
        """The rules are written for Levenberg–Marquardt with a cheap kernel."""
        if self.objective.decay.kernel.is_costly:
            rule = dataclasses.replace(
                rule, patience=1, steps_between_refills=1, catch_up=2 * rule.catch_up, promising=np.inf
            )
        if self.optimizer == "lm":
            return rule
        slowness = optimizers.slowness(self.optimizer)
        return StoppingRule(
            max_steps=rule.max_steps * slowness,
            tol=_OPTIMISM * rule.tol,
            patience=_STALLED_AFTER,
            catch_up=_OPTIMISM * rule.catch_up,
            steps_between_refills=rule.steps_between_refills * slowness // 2,
        )


def _lowest_of_each_voxel(minima: Minima, has_start: np.ndarray) -> Minima:
    places = np.flatnonzero(has_start)
    losses, problem = np.full(has_start.size, np.inf), np.zeros(has_start.size, int)
    # A descent that failed still comes before none.
    losses[places], problem[places] = minima.loss[: len(places)].astype(float).clip(max=1e300), np.arange(len(places))
    lowest = has_start.shape[1] * np.arange(len(has_start)) + losses.reshape(has_start.shape).argmin(1)
    best, had_one = problem[lowest], has_start.ravel()[lowest]
    x, loss = np.where(had_one, minima.x.T[best].T, np.nan), np.where(had_one, minima.loss[best], np.inf)
    return Minima(x, loss, minima.converged[best])
