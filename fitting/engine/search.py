"""From many starts to the best minimum of each voxel."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .. import optimizers
from ..kernels import Kernel
from ..noise.magnitude import expected_magnitude, without_floor
from ..planning.bounds import Bounds
from ..planning.choices import Choices
from .batch import Batch, decay_and_slopes, filled_up, in_blocks, with_empty_echoes
from .grid import Grid
from .minimise import StoppingRule, minimise, minimise_in_haste
from .objective import Objective, RicianObjective, Voxels, best_amplitude_and_offset

Starts = Float[np.ndarray, "coordinates voxels starts"]

_ROUGH_TOLERANCE = 1e-5


class Optimum(NamedTuple):
    """`x` holds the coordinates, then A0 and C. The curve and its slopes are exact, whichever solver found `x`."""

    x: Float[np.ndarray, "parameters voxels"]
    converged: Bool[np.ndarray, " voxels"]
    curve: Float[np.ndarray, "echoes voxels"]
    slopes: list[Float[np.ndarray, "echoes voxels"]]

    def update(self, chosen: Bool[np.ndarray, " voxels"], other: "Optimum") -> None:
        """Overwrite the `chosen` voxels with those of `other`."""
        for whole, part in zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True):
            whole[..., chosen] = part


class Search:
    """One model's kernels and grid, on the current device, for increasing times in units of `bounds.t_max`."""

    def __init__(self, choices: Choices, bounds: Bounds, times: np.ndarray, batch: Batch, use_grid: bool) -> None:
        self.model, self.coordinates, self.batch = bounds.model, bounds.coordinates, batch
        self.rician, self.channels = choices.sigma is not None, choices.channels
        self.optimizer, self.bounds, self.times = choices.optimizer, bounds, times

        solver, frequency = self.model.solvers[choices.solver], self.model.turns_with
        fastest = float(np.max(bounds.limits[frequency][1])) * bounds.t_max if frequency else 0.0
        all_times = filled_up(times, self.model)

        def objective(kind: Callable[..., Objective], kernel: Kernel) -> Objective:
            coordinates = jax.tree.map(kernel.times.dtype.type, self.coordinates)
            return jax.device_put(kind(self.model, kernel, coordinates))

        self.exact = objective(Objective, self.model.solvers["contour"].final(all_times))
        self.rough = objective(Objective, solver.rough(all_times, fastest))
        final_kind = functools.partial(RicianObjective, channels=self.channels) if self.rician else Objective
        self.final = objective(final_kind, solver.final(all_times, fastest))
        self.finishing_noise = math.inf if self.rician else solver.rough_suffices_above

        self._grid: Grid | None = None
        self._candidates = None
        if use_grid:
            self._candidates = self.model.starts(self.coordinates, *self.coordinates.box(bounds.limits), times)

    def grid(self) -> Grid | None:
        """It is made when it is first needed, since that compiles."""
        if self._candidates and not self._grid:
            self._grid = Grid(self.bounds, self._candidates, self.times, self.batch)
        return self._grid

    def __call__(self, voxels: Voxels, given: Starts) -> Optimum:
        linear = voxels
        if self.rician:
            linear = voxels._replace(signal=without_floor(voxels.signal, voxels.sigma, self.channels))
        starts = np.concatenate([given, grid.starts(linear)], axis=2) if (grid := self.grid()) else given
        starts = starts.clip(voxels.lower[:-2, :, None], voxels.upper[:-2, :, None])

        room = starts.shape[2]
        if self._has_race(room):
            starts = self._race(linear, starts)
        if self._has_race(room) and self.finishing_noise < math.inf:
            return self._finish_roughly(voxels, starts, room)
        if self.rician:
            starts = np.stack([self.complete(x, linear).x for x in np.moveaxis(starts, 2, 0)], axis=2)
        return self._finish(voxels, starts, self._final_room(room))

    def rehearsals(self, voxel: Voxels, given: int) -> list[Callable[[], Any]]:
        """Calls that each compile some of the programs that a search needs, with so many starts `given`."""
        room = given + (self._candidates.always + self._candidates.best if self._candidates else 0)
        start = voxel.lower[:, :, None]

        def one_step(objective: Objective, x: Starts, room: int) -> Callable[[], Any]:
            return lambda: self._descend(objective, voxel, x, room, max_steps=1, tol=1.0)

        calls = [one_step(self.rough, start[:-2], room)] if self._has_race(room) else []
        if not self._has_race(room) or self.finishing_noise == math.inf:
            calls.append(one_step(self.final, start if self.rician else start[:-2], self._final_room(room)))
        return [*calls, lambda: (grid := self.grid()) and grid.starts(voxel)]

    def _has_race(self, room: int) -> bool:
        return self.model.many_minima and room > 1

    def _final_room(self, room: int) -> int:
        """If the race had the same kernel, the same room for starts lets them share one compiled program."""
        shares_program = type(self.final.kernel) is Kernel and not self.rician
        return 1 if self._has_race(room) and not shares_program else room

    def _race(self, voxels: Voxels, starts: Starts) -> Starts:
        """The one start that leads lowest, under a loose tolerance. All run to the end: dropping half of them after
        a few steps saves a tenth of the time, and loses the best minimum in another 1–2% of real voxels."""
        return self._descend(self.rough, voxels, starts, starts.shape[2], max_steps=30, tol=1e-3)[0][..., None]

    def _finish(self, voxels: Voxels, starts: Starts, room: int) -> Optimum:
        x, converged = self._descend(self.final, voxels, starts, room, max_steps=100, tol=self._final_tolerance())
        return self.complete(x, voxels)._replace(converged=converged)

    def _finish_roughly(self, voxels: Voxels, starts: Starts, room: int) -> Optimum:
        """With the race's own program. Only data so clean that its error could matter go on to the final kernel, so
        most scans never wait for that to compile."""
        x, converged = self._descend(self.rough, voxels, starts, room, max_steps=100, tol=_ROUGH_TOLERANCE)
        optimum = self.complete(x, voxels)._replace(converged=converged)
        clean = self.squared_error(optimum, voxels) < voxels.samples() * self.finishing_noise**2
        if clean.any():
            optimum.update(clean, self._finish(voxels.only(clean), optimum.x[:-2, clean, None], room=1))
        return optimum

    def complete(self, x: np.ndarray, voxels: Voxels) -> Optimum:
        """Evaluate `x` exactly, adding the best A0 and C if it lacks them."""
        size = self.model.dimensions()
        lower, upper = voxels.lower[: len(x)], voxels.upper[: len(x)]
        # A bound that was reached in float32 is reached exactly.
        x = np.where(x <= lower.astype(x.dtype), lower, np.where(x >= upper.astype(x.dtype), upper, x))
        x[:size] = self.coordinates.canonical(x[:size])
        found = in_blocks(functools.partial(decay_and_slopes, self.exact), self.batch.lanes, x[:size])
        curve, slopes = jax.tree.map(lambda rows: rows[: len(self.times)], found)
        if len(x) == size:
            x = np.concatenate([x, best_amplitude_and_offset(voxels.weighted(curve), voxels)])
        return Optimum(x, np.ones(x.shape[1], bool), curve, slopes)

    def prediction(self, optimum: Optimum, voxels: Voxels) -> tuple[np.ndarray, Any]:
        """The expected data, and their derivative by the noise-free signal."""
        signal = optimum.x[-2] * optimum.curve + optimum.x[-1]
        return expected_magnitude(signal, voxels.sigma, self.channels) if self.rician else (signal, 1.0)

    def squared_error(self, optimum: Optimum, voxels: Voxels) -> np.ndarray:
        """Summed over the samples that count."""
        residual = voxels.weighted(self.prediction(optimum, voxels)[0] - voxels.signal)
        return np.einsum("ev,ev->v", residual, residual)

    def _final_tolerance(self) -> float:
        if self.final.kernel.times.dtype == np.float32:
            return 1e-4
        # Models with many minima have flat valleys, along which a tighter tolerance costs steps and gains nothing.
        return 1e-6 if self.model.many_minima else 1e-7

    def _descend(
        self, objective: Objective, voxels: Voxels, starts: Starts, room: int, max_steps: int, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's best end point, and whether that run converged. The program has `room` for so many starts."""
        dtype = objective.kernel.times.dtype
        _, effort, patience = optimizers.resolve(self.optimizer)
        wanted = ~np.isnan(starts[0])
        wanted[:, 0] = True
        owners = np.nonzero(wanted)[0]
        voxels = voxels._replace(signal=with_empty_echoes(voxels.signal, len(objective.kernel.times)))

        is_light = not self.model.many_minima and dtype == np.float64
        results = (minimise_in_haste if is_light else minimise)(
            objective,
            _table(np.vstack(voxels), self.batch.voxels, dtype),
            _table(np.vstack([starts[:, wanted], owners]), self.batch.voxels * room, dtype),
            len(owners),
            StoppingRule(max_steps * effort, tol / effort, patience, steps_between_refills=2 * effort),
            optimizer=self.optimizer,
            lanes=self.batch.lanes,
        )
        ends = np.full((*wanted.shape, results.shape[1]), np.nan, dtype)
        ends[wanted] = results[: len(owners)]
        best = ends[np.arange(len(ends)), np.nan_to_num(ends[..., -2], nan=np.inf, posinf=np.inf).argmin(1)]
        return best[:, :-2].T, best[:, -1] > 0


def _table(columns: np.ndarray, rows: int, dtype: Any) -> np.ndarray:
    """Transposed, and filled up with rows that are never used."""
    table = np.empty((rows, len(columns)), dtype)
    table[: columns.shape[1]], table[columns.shape[1] :] = columns.T, columns[:, 0]
    return table
