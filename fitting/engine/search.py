"""From many starts to the best minimum of each voxel."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .. import optimizers
from ..bounds import Bounds
from ..coordinates import Coordinates
from ..kernels import SOLVERS, Contour, Kernel
from ..plan import Plan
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

    def __init__(self, plan: Plan, bounds: Bounds, times: np.ndarray, batch: Batch, use_grid: bool) -> None:
        self.bounds, self.batch = bounds, batch
        self.rician = plan.sigma is not None
        self.optimizer = plan.optimizer
        self.coordinates = Coordinates(np.float64(bounds.t_max), bounds.primed)

        solver = SOLVERS[plan.solver] if bounds.model.nested else Contour  # an exponential needs no solver
        fastest = np.max(bounds.resolve().get("omega", (0, 0))[1]) * bounds.t_max

        def objective(kind: type[Objective], kernel: Kernel) -> Objective:
            coordinates = Coordinates(kernel.times.dtype.type(bounds.t_max), bounds.primed)
            return jax.device_put(kind(bounds.model, kernel, coordinates))

        self.exact = objective(Objective, Contour.final(times))
        self.rough = objective(Objective, solver.rough(times, fastest))
        self.final = objective(RicianObjective if self.rician else Objective, solver.final(times, fastest))
        self.grid = Grid(bounds, times, batch) if use_grid else None

    def __call__(self, voxels: Voxels, given: Starts) -> Optimum:
        # Under Rician noise the mean square is S² + 2σ², and one σ² brings the mean itself close to S.
        linear = (
            voxels._replace(signal=np.sqrt((voxels.signal**2 - voxels.sigma**2).clip(0))) if self.rician else voxels
        )
        starts = np.concatenate([given, self.grid.starts(linear)], axis=2) if self.grid else given
        starts = starts.clip(voxels.lower[:-2, :, None], voxels.upper[:-2, :, None])
        if self.bounds.model.many_minima and starts.shape[2] > 1:
            starts = self._descend(self.rough, linear, starts, max_steps=30, tol=1e-3)[0][..., None]
        if self.rician:
            starts = np.stack([self.complete(x, linear).x for x in np.moveaxis(starts, 2, 0)], axis=2)
        # Along the tempered model's flat valleys, a tighter tolerance costs many steps and gains nothing.
        tol = 1e-4 if self.final.kernel.times.dtype == np.float32 else 1e-6 if self.bounds.model.many_minima else 1e-7
        x, converged = self._descend(self.final, voxels, starts, max_steps=100, tol=tol)
        return self.complete(x, voxels)._replace(converged=converged)

    def complete(self, x: np.ndarray, voxels: Voxels) -> Optimum:
        """Evaluate `x` exactly, adding the best A0 and C if it lacks them."""
        size = self.bounds.model.dimensions()
        lower, upper = voxels.lower[: len(x)], voxels.upper[: len(x)]
        # A bound that was reached in float32 is reached exactly.
        x = np.where(x <= lower.astype(x.dtype), lower, np.where(x >= upper.astype(x.dtype), upper, x))
        curve, slopes = in_blocks(functools.partial(decay_and_slopes, self.exact), self.batch.lanes, x[:size])
        if len(x) == size:
            x = np.concatenate([x, best_amplitude_and_offset(curve, voxels)])
        return Optimum(x, np.ones(x.shape[1], bool), curve, slopes)

    def _descend(
        self, objective: Objective, voxels: Voxels, starts: Starts, max_steps: int, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's best end point, and whether that run converged."""
        (size, count, each), dtype = starts.shape, objective.kernel.times.dtype
        _, effort, patience = optimizers.resolve(self.optimizer)
        capacity = self.batch.voxels * each
        x, loss, converged = minimise(
            objective,
            Voxels(*(padded(field, self.batch.voxels, dtype) for field in voxels)),
            padded(starts.reshape(size, -1), capacity, dtype),
            count * each,
            StoppingRule(max_steps * effort, tol / effort, patience, steps_between_refills=2 * effort),
            optimizer=self.optimizer,
            lanes=self.batch.lanes,
        )
        best = loss[: count * each].reshape(count, each).argmin(1) + each * np.arange(count)
        return x[best].T, converged[best]
