"""From many starts to the best minimum of each voxel."""

import functools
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
from .batch import Batch, decay_and_slopes, in_blocks, padded
from .grid import Grid
from .minimise import StoppingRule, minimise
from .objective import Objective, RicianObjective, Voxels, best_amplitude_and_offset

Starts = Float[np.ndarray, "coordinates voxels starts"]


class Optimum(NamedTuple):
    """`x` holds the coordinates, then A0 and C. The curve and its slopes are exact, whichever solver found `x`."""

    x: Float[np.ndarray, "parameters voxels"]
    converged: Bool[np.ndarray, " voxels"]
    curve: Float[np.ndarray, "echoes voxels"]
    slopes: list[Float[np.ndarray, "echoes voxels"]]


class Search:
    """One model's kernels and grid, on the current device, for increasing times in units of `bounds.t_max`."""

    def __init__(self, choices: Choices, bounds: Bounds, times: np.ndarray, batch: Batch, use_grid: bool) -> None:
        self.model, self.coordinates, self.batch = bounds.model, bounds.coordinates, batch
        self.rician, self.channels = choices.sigma is not None, choices.channels
        self.optimizer = choices.optimizer

        solver, frequency = self.model.solvers[choices.solver], self.model.turns_with
        fastest = float(np.max(bounds.limits[frequency][1])) * bounds.t_max if frequency else 0.0

        def objective(kind: Callable[..., Objective], kernel: Kernel) -> Objective:
            coordinates = jax.tree.map(kernel.times.dtype.type, self.coordinates)
            return jax.device_put(kind(self.model, kernel, coordinates))

        self.exact = objective(Objective, self.model.solvers["contour"].final(times))
        self.rough = objective(Objective, solver.rough(times, fastest))
        final_kind = functools.partial(RicianObjective, channels=self.channels) if self.rician else Objective
        self.final = objective(final_kind, solver.final(times, fastest))
        self.grid = Grid(bounds, times, batch) if use_grid else None

    def __call__(self, voxels: Voxels, given: Starts) -> Optimum:
        linear = voxels
        if self.rician:
            linear = voxels._replace(signal=without_floor(voxels.signal, voxels.sigma, self.channels))
        starts = np.concatenate([given, self.grid.starts(linear)], axis=2) if self.grid else given
        starts = starts.clip(voxels.lower[:-2, :, None], voxels.upper[:-2, :, None])

        # If both stages have one kernel, the same room for starts lets them share one compiled program.
        room = starts.shape[2]
        if self.model.many_minima and room > 1:
            starts = self._descend(self.rough, linear, starts, room, max_steps=30, tol=1e-3)[0][..., None]
            room = room if type(self.final.kernel) is Kernel and not self.rician else 1
        if self.rician:
            starts = np.stack([self.complete(x, linear).x for x in np.moveaxis(starts, 2, 0)], axis=2)
        x, converged = self._descend(self.final, voxels, starts, room, max_steps=100, tol=self._final_tolerance())
        return self.complete(x, voxels)._replace(converged=converged)

    def complete(self, x: np.ndarray, voxels: Voxels) -> Optimum:
        """Evaluate `x` exactly, adding the best A0 and C if it lacks them."""
        size = self.model.dimensions()
        lower, upper = voxels.lower[: len(x)], voxels.upper[: len(x)]
        # A bound that was reached in float32 is reached exactly.
        x = np.where(x <= lower.astype(x.dtype), lower, np.where(x >= upper.astype(x.dtype), upper, x))
        x[:size] = self.coordinates.canonical(x[:size])
        curve, slopes = in_blocks(functools.partial(decay_and_slopes, self.exact), self.batch.lanes, x[:size])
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
        dtype, capacity = objective.kernel.times.dtype, self.batch.voxels * room
        _, effort, patience = optimizers.resolve(self.optimizer)
        wanted = ~np.isnan(starts[0])
        wanted[:, 0] = True
        owners = np.nonzero(wanted)[0]
        x, loss, converged = minimise(
            objective,
            Voxels(*(padded(field, self.batch.voxels, dtype) for field in voxels)),
            padded(starts[:, wanted], capacity, dtype),
            padded(owners, capacity, np.int32),
            len(owners),
            StoppingRule(max_steps * effort, tol / effort, patience, steps_between_refills=2 * effort),
            optimizer=self.optimizer,
            lanes=self.batch.lanes,
        )
        losses, problems = np.full(wanted.shape, np.inf), np.zeros(wanted.shape, int)
        losses[wanted], problems[wanted] = loss[: len(owners)], np.arange(len(owners))
        best = problems[np.arange(len(wanted)), losses.argmin(1)]
        return x[best].T, converged[best]
