"""Fit every model of a plan to one chunk of voxels, on one device."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..bounds import Bounds
from ..coordinates import Parameters
from ..models import MODELS
from ..plan import Plan, Task
from ..statistics import information_criteria
from ..status import Status, screen
from . import assess
from .batch import Batch
from .decay_time import decay_time
from .objective import Voxels
from .search import Optimum, Search

# A larger model must beat a nested one by more than the optimiser's own tolerance to count as different.
_TIE = 1e-6


def record_type(plan: Plan, floats: Any = np.float64) -> np.dtype:
    """One voxel's results. Each field is named as its map is."""
    fields: list[tuple[str, Any]] = [("best_model", np.uint8)]
    for label, task in plan.reported.items():
        names = task.model.reported()
        measures = (*names, *(f"{name}_sd" for name in names), "mse", "aicc", "bic", "decay_time")
        fields += [(f"{label}_{name}", floats) for name in measures + ("loo_mse",) * plan.cross_validate]
        fields += [(f"{label}_{name}", np.uint8) for name in ("status", "at_bound", "unidentified")]
    return np.dtype(fields)


class _Fit(NamedTuple):
    optimum: Optimum
    values: Parameters
    squared_error: np.ndarray
    bounds: Bounds
    voxels: Voxels
    search: Search


class ChunkFitter:
    def __init__(self, plan: Plan, device: Any) -> None:
        self.plan, self.device = plan, device
        self.order = np.argsort(plan.te, kind="stable")
        self.times = np.array(plan.te)[self.order] / plan.tasks[0].bounds.t_max
        self.batch = Batch.sized_for(device.platform, len(plan.te))
        self._searches: dict[str, Search] = {}
        self._folds: dict[int, ChunkFitter] = {}
        self._lock = threading.Lock()

    def __call__(self, signals: Float[np.ndarray, "voxels echoes"]) -> np.ndarray:
        """One `record_type` for each voxel."""
        signals = np.ascontiguousarray(signals.T[self.order], np.float64)
        status = screen(signals)
        records = np.zeros(len(status), record_type(self.plan))
        for name in records.dtype.names or ():
            records[name] = status if name.endswith("_status") else np.nan if records.dtype[name].kind == "f" else 0
        usable = np.flatnonzero(status == Status.CONVERGED)
        # These settings belong to the thread, so a worker cannot inherit them.
        with jax.enable_x64(True), jax.default_device(self.device), np.errstate(all="ignore"):
            for start in range(0, len(usable), self.batch.voxels):
                rows = usable[start : start + self.batch.voxels]
                for name, values in self._maps(signals.take(rows, axis=1)).items():
                    records[name][rows] = values
        return records

    def _maps(self, signals: np.ndarray) -> Parameters:
        peak, echoes = signals.max(0), len(signals)
        fits = self._fit(signals)
        maps: Parameters = {}
        for label, task in self.plan.reported.items():
            fit = fits[label]
            mse = fit.squared_error * peak**2 / echoes
            variance = fit.squared_error / (echoes - task.free) if echoes > task.free else np.full_like(mse, np.nan)
            own = {name: fit.values[name] for name in task.model.reported()}
            own |= assess.uncertainty(fit.optimum, fit.voxels, fit.bounds, fit.search.coordinates, peak, variance)
            own["aicc"], own["bic"] = information_criteria(mse, peak, echoes, task.free)
            own |= {"mse": mse, "decay_time": decay_time(task.model, fit.values, self.batch.lanes)}
            ending = np.where(fit.optimum.converged, Status.CONVERGED, Status.STEP_LIMIT)
            own["status"] = np.where(np.isfinite(mse), ending, Status.FAILED)
            maps |= {f"{label}_{name}": values for name, values in own.items()}

        codes = {label: code for code, label in enumerate(MODELS, 1) if label in self.plan.labels}
        scores = np.stack([maps[f"{label}_aicc"] for label in codes])
        best = np.array(list(codes.values()))[np.where(np.isnan(scores), np.inf, scores).argmin(0)]
        maps["best_model"] = np.where(np.isnan(scores).all(0), 0, best)
        return maps | (self._cross_validate(signals, fits) if self.plan.cross_validate else {})

    def _fit(self, signals: np.ndarray) -> dict[str, _Fit]:
        peak = signals.max(0)
        scaled = signals / peak
        fits: dict[str, _Fit] = {}
        for task in self.plan.tasks:
            fits[task.label] = self._fit_task(task, scaled, peak, fits)
        return fits

    def _fit_task(self, task: Task, signal: np.ndarray, peak: np.ndarray, earlier: dict[str, _Fit]) -> _Fit:
        bounds, size = task.bounds, task.model.dimensions()
        starts: list[Any] = [earlier[label].values for label in task.nested]
        local = self.plan.procedure == "paper" and task.model.name == "tempered"
        if local:
            bounds, start = bounds.as_in_the_paper(earlier["mono"].values, earlier["fractional"].values)
            starts = [start | {"tau": start["T2prime"]}]
        search = self._search(task.label, bounds, use_grid=not local)
        coordinates = search.coordinates
        voxels = Voxels(signal, *bounds.box(coordinates, peak), (self.plan.sigma or 0.0) / peak)

        given = np.array([coordinates.encode(start, size) for start in starts]).reshape(-1, size, len(peak))
        optimum = search(voxels, np.moveaxis(given, 0, 2))
        error = assess.squared_error(optimum, voxels)

        x, kept = optimum.x, np.ones(len(peak), bool)
        for nested in (earlier[label] for label in task.nested):
            embedded = np.concatenate([coordinates.encode(nested.values, size), nested.optimum.x[-2:]])
            inside = embedded.clip(voxels.lower, voxels.upper)
            wins = np.isclose(embedded, inside, 1e-12, 1e-15).all(0) & ~(error < (1 - _TIE) * nested.squared_error)
            x, error, kept = np.where(wins, inside, x), np.where(wins, nested.squared_error, error), kept & ~wins
            optimum.converged[wins] = nested.optimum.converged[wins]
        if not kept.all():
            changed = search.complete(x[:, ~kept], Voxels(*(field[..., ~kept] for field in voxels)))
            for whole, part in zip([optimum.curve, *optimum.slopes], [changed.curve, *changed.slopes], strict=True):
                whole[:, ~kept] = part
        return _Fit(
            optimum._replace(x=x), assess.parameters(x, bounds, coordinates, peak), error, bounds, voxels, search
        )

    def _search(self, label: str, bounds: Bounds, use_grid: bool) -> Search:
        with self._lock:
            if label not in self._searches:
                self._searches[label] = Search(self.plan, bounds, self.times, self.batch, use_grid)
            return self._searches[label]

    def _cross_validate(self, signals: np.ndarray, fits: dict[str, _Fit]) -> Parameters:
        """Each echo is predicted by a whole fit of the others, which never sees the full fit's result."""
        peak, totals = signals.max(0), dict.fromkeys(self.plan.labels, 0.0)
        for echo in range(len(signals)):
            fold = dataclasses.replace(self.plan, te=tuple(np.delete(np.sort(self.plan.te), echo)))
            rest = np.delete(signals, echo, axis=0)
            refits = self._folds.setdefault(echo, ChunkFitter(fold, self.device))._fit(rest)
            for label in totals:
                full, x = fits[label], refits[label].optimum.x.copy()
                x[-2:] *= rest.max(0) / peak
                unbounded = full.voxels._replace(lower=x, upper=x)
                predicted = assess.prediction(full.search.complete(x, unbounded), full.voxels)[0][echo]
                totals[label] += (predicted * peak - signals[echo]) ** 2
        return {f"{label}_loo_mse": np.asarray(total) / len(signals) for label, total in totals.items()}
