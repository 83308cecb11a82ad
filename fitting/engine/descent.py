"""Many starts of many voxels, handed to the optimisation loop in the fixed shapes that it was compiled for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .. import optimizers
from .batch import Batch
from .minimise import StoppingRule, minimiser_for
from .objective import Objective, Voxels

# NaN stands for no start.
Starts = Float[np.ndarray, "coordinates voxels starts"]


class Ends(NamedTuple):
    """Where each voxel's best run ended. A voxel that had none has NaN and an infinite loss."""

    x: Float[np.ndarray, "coordinates voxels"]
    loss: Float[np.ndarray, " voxels"]
    converged: Bool[np.ndarray, " voxels"]

    def or_better(self, other: "Ends") -> "Ends":
        """For each voxel, whichever ended lower."""
        keep = (self.loss <= other.loss) & ~np.isnan(self.x[0])
        return Ends(*(np.where(keep, own, others) for own, others in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Descent:
    """One compiled program, with `room` for so many starts in each voxel."""

    objective: Objective
    optimizer: Any
    batch: Batch
    room: int

    def __call__(self, voxels: Voxels, starts: Starts, rule: StoppingRule, to_beat: Any = np.inf) -> Ends:
        """`rule` is for Levenberg–Marquardt; other optimisers are given longer."""
        times, wanted = self.objective.kernel.times, ~np.isnan(starts[0])
        no_weight = np.full((len(times) - len(voxels.signal), 1), np.nan)
        fields = [voxels.signal, no_weight, voxels.lower, voxels.upper, voxels.sigma[None]]
        places = np.flatnonzero(wanted)
        owners = places // wanted.shape[1]
        bars = np.broadcast_to(to_beat, len(wanted))[owners]
        problems = [starts.reshape(len(starts), -1).take(places, axis=1), owners[None], bars[None]]

        results = minimiser_for(self.objective)(
            self.objective,
            _table(fields, self.batch.voxels, times.dtype),
            _table(problems, self.batch.voxels * self.room, times.dtype),
            len(places),
            self._adapted(rule),
            optimizer=self.optimizer,
            lanes=self.batch.lanes_for(self.objective.kernel),
        )
        losses, rows = np.full(wanted.size, np.inf), np.zeros(wanted.size, int)
        # A run that failed still comes before none.
        losses[places] = results[: len(places), -2].astype(float).clip(max=1e300)
        rows[places] = np.arange(len(places))
        lowest = wanted.shape[1] * np.arange(len(wanted)) + losses.reshape(wanted.shape).argmin(1)
        best, had_one = results.take(rows[lowest], axis=0).T, wanted.ravel()[lowest]
        return Ends(np.where(had_one, best[:-2], np.nan), np.where(had_one, best[-2], np.inf), best[-1] > 0)

    def _adapted(self, rule: StoppingRule) -> StoppingRule:
        if self.objective.kernel.is_costly:
            rule = rule._replace(patience=1, steps_between_refills=1, pace=2 * rule.pace)
        effort, patience = optimizers.allowance(self.optimizer)
        return StoppingRule(
            max_steps=rule.max_steps * effort,
            tol=rule.tol / effort,
            patience=rule.patience if effort == 1 else patience,
            steps_between_refills=rule.steps_between_refills * effort,
            pace=rule.pace / effort**2,
            foresees=rule.foresees and effort == 1,
        )


def _table(blocks: list[np.ndarray], rows: int, dtype: Any) -> np.ndarray:
    """The blocks, transposed and side by side. The first says how many rows are in use."""
    table, column = np.zeros((rows, sum(map(len, blocks))), dtype), 0
    for block in blocks:
        table[: blocks[0].shape[1], column : column + len(block)] = block.T
        column += len(block)
    return table
