"""Fit every model of a plan to one chunk of voxels, on one device, and work out its maps."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, UInt8
from numpy.typing import DTypeLike

from ..common.arrays import Curves, Lanes, assign, moduli, take
from ..common.status import Status, screen
from ..data.known import NOTHING_KNOWN, Known, Loss
from ..linear import LinearPart, Scale
from ..linear.offset_limit import offset_limit
from ..models.base import embed
from ..models.coordinates import Parameters
from ..noise.clipping import is_clipped
from ..planning import paper
from ..planning.bounds import Bounds, samples_needed
from ..planning.maps import OFFSET_LIMIT, Map, model_codes
from ..planning.plan import Plan, Task
from ..runtime.shapes import Batch, in_blocks, pad_positions, pad_samples
from .multistart import MultiStart, Optimum, count_samples
from .objective import Voxels
from .prediction import decay_times
from .uncertainty import best_by_aicc, information_criteria, parameters, uncertainty

# A larger model must beat a nested one by more than the optimiser's tolerance to count as different.
_TIE = 1e-6


def record_type(maps: list[Map], floats: DTypeLike = np.float64) -> np.dtype:
    """One voxel's results. Each field is named as its map is."""
    return np.dtype([(output.name, output.dtype or floats, output.shape) for output in maps])


def empty_records(maps: list[Map], status: np.ndarray) -> np.ndarray:
    """Those of voxels that have no fit yet."""
    records = np.zeros(len(status), record_type(maps))
    for output in maps:
        if output.measure == "status":
            records[output.name] = status
        elif output.dtype is None:
            records[output.name] = np.nan
    return records


class Chunk(NamedTuple):
    """Some voxels as they travel to a worker. Every array has a row for each."""

    signals: Inexact[np.ndarray, "voxels samples"]
    known: Known = NOTHING_KNOWN
    loss: Loss | None = None

    def rows(self, index: Any) -> "Chunk":
        return jax.tree.map(lambda array: array[index], self)


class Fitted(NamedTuple):
    """One model's fit of a batch. `values` are its parameters in the user's units."""

    optimum: Optimum
    values: Parameters
    bounds: Bounds
    linear_part: LinearPart
    voxels: Voxels


class ChunkFitter:
    """Holds a plan's programs and dictionaries on one device. Several threads may call it at once."""

    def __init__(self, plan: Plan, device: jax.Device, batch: Batch | None = None) -> None:
        self.plan, self.device, self.positions = plan, device, plan.protocol.in_order.positions
        self._order = plan.protocol.order
        self.batch = batch or Batch.sized_for(device.platform, len(plan.protocol))
        self._dtype = np.complex128 if plan.choices.use_phase else np.float64
        self._multistarts: dict[str, MultiStart] = {}
        self._lock = threading.Lock()

    def __call__(self, chunk: Chunk) -> np.ndarray:
        """One `record_type` for each voxel."""
        signals, known, status = self.prepared(chunk)
        records = empty_records(self.plan.maps, status)
        usable = np.flatnonzero(status == Status.CONVERGED)
        with self.settings():
            for start in range(0, len(usable), self.batch.voxels):
                rows = usable[start : start + self.batch.voxels]
                # Usually all can be fitted, and a slice is much the faster index.
                index = slice(start, start + len(rows)) if len(usable) == len(status) else rows
                for name, values in self._maps(*take((signals, known), rows)).items():
                    records[name][index] = values
        return records

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Float64 and the device. These settings belong to a thread, so a worker cannot inherit them."""
        with jax.enable_x64(True), jax.default_device(self.device), np.errstate(all="ignore"):
            yield

    def prepared(self, chunk: Chunk) -> tuple[Curves, Known, UInt8[np.ndarray, " voxels"]]:
        """The signals with voxels last, samples in order and NaN where they are clipped; what is known of them; and
        each one's status."""
        ordered = np.ascontiguousarray(chunk.signals.T[self._order], self._dtype)
        status = screen(ordered, self.plan.is_signed)
        for values in chunk.known.values.values():
            status[~np.isfinite(values)] = Status.NOT_FINITE
        if self.plan.ceilings:
            clipped = is_clipped(chunk.signals, self.plan.ceilings).T[self._order]
            ordered[clipped] = np.nan
            unclipped = np.stack([end.reduce(moduli(ordered)) for end in (np.fmin, np.fmax)])
            nothing_left = screen(unclipped, self.plan.is_signed) != Status.CONVERGED
            status[clipped.any(0) & nothing_left & (status != Status.NOT_FINITE)] = Status.CLIPPED
        if chunk.loss is None:
            return ordered, chunk.known, status
        exact, rounded = (np.ascontiguousarray(part.T[self._order], np.result_type(part, float)) for part in chunk.loss)
        if self.plan.choices.use_phase:  # turning both data and model changes no error, and keeps a real curve real
            ordered *= np.exp(-1j * np.angle(exact))
        return ordered, chunk.known._replace(loss=Loss(abs(exact), rounded)), status

    def scale(self, signals: Curves, positions: np.ndarray | None = None) -> Scale:
        """Each voxel's peak, and the most that its offset may be by default."""
        peak = np.fmax.reduce(abs(signals))
        if not self.plan.limits_offset:
            return Scale(peak, peak)
        positions = pad_positions(self.positions if positions is None else positions)
        scaled = pad_samples(signals / peak, len(positions))
        return Scale(peak, peak * in_blocks(lambda block: offset_limit(block, positions), self.batch.block, scaled))

    def without_sample(self, signals: Curves, sample: int) -> tuple[Curves, Scale]:
        """The signals with no weight on one sample, and the scale of a scan that never had it."""
        others, kept = signals.copy(), np.delete(self.positions, sample)
        others[sample] = np.nan
        return others, self.scale(others, self.positions.clip(kept[0], kept[-1]))

    def _maps(self, signals: Curves, known: Known) -> Parameters:
        scale = self.scale(signals)
        fits = self.fit_all(signals, scale, known)
        left_out_errors = self._cross_validate(signals, known) if self.plan.choices.cross_validate else {}
        maps: Parameters = {OFFSET_LIMIT.name: scale.offset_limit} if self.plan.limits_offset else {}
        for label, task in self.plan.reported.items():
            measures = self._measures(task, fits[label], scale.peak) | left_out_errors.get(label, {})
            measures = self._blank_if_too_clipped(task, signals, measures)
            maps |= {f"{label}_{name}": values for name, values in measures.items()}

        return maps | {"best_model": best_by_aicc(maps, model_codes(self.plan.models))}

    def fit_all(self, signals: Curves, scale: Scale, known: Known, up_to: str | None = None) -> dict[str, Fitted]:
        """From the simplest model up, since each starts from those that it contains."""
        scaled = signals / scale.peak
        fits: dict[str, Fitted] = {}
        for task in self.plan.tasks:
            fits[task.label] = self._fit(task, scaled, scale, known.only(task.model.known_maps), fits)
            if task.label == up_to:
                break
        return fits

    def _fit(self, task: Task, signal: Curves, scale: Scale, known: Known, earlier: dict[str, Fitted]) -> Fitted:
        bounds = task.bounds
        nested = {label: embed(task.model, label, earlier[label].values) for label in task.nested}
        starts = list(nested.values())
        if self._has_one_start(task):
            bounds, start = paper.as_in_the_paper(bounds, {label: fit.values for label, fit in earlier.items()})
            starts = [start]
        multistart = self._multistart(task, bounds)
        voxels = Voxels(
            signal, *bounds.box(scale, known.values), (self.plan.likelihood.sigma or 0.0) / scale.peak, known
        )

        given = np.empty((*voxels.lower.shape, len(starts)))
        for position, start in enumerate(starts):
            given[..., position] = bounds.coordinates.encode(start)
        # A model that lacks one of the known maps is no special case of this one, and only gives it a start.
        rivals = [
            _as_special_case(earlier[label], bounds, values, voxels)
            for label, values in nested.items()
            if earlier[label].voxels.known.values.keys() == known.values.keys()
        ]
        optimum = multistart.fit(voxels, given, np.fmin.reduce([error for _, error in rivals], initial=np.inf))

        # Where a nested model's optimum is allowed and as good, it is kept.
        for rival, rival_error in rivals:
            if (wins := (rival_error < np.inf) & ~(optimum.squared_error < (1 - _TIE) * rival_error)).any():
                exact = multistart.evaluate(rival.x[:, wins], *take((voxels, rival.coefficients), wins))
                # Its own numbers are kept too, so that the larger model is never worse even by a rounding.
                exact.x[:], exact.converged[:], exact.squared_error[:] = take(
                    (rival.x, rival.converged, rival_error), wins
                )
                assign(optimum, wins, exact)
        return Fitted(optimum, parameters(optimum, bounds, scale), bounds, multistart.linear_part, voxels)

    def _measures(self, task: Task, fit: Fitted, peak: Lanes) -> Parameters:
        """One model's maps, without its name."""
        samples, optimum = count_samples(fit.voxels), fit.optimum
        mse = optimum.squared_error * peak**2 / samples
        variance = np.where(samples > task.free, optimum.squared_error / (samples - task.free), np.nan)
        measures = {name: fit.values[name] for name in task.model.reported()}
        measures |= uncertainty(
            optimum, fit.voxels, fit.bounds, fit.linear_part, peak, variance, self.plan.limited_offsets
        )
        measures["aicc"], measures["bic"] = information_criteria(mse, peak, samples, task.free)
        if self.plan.protocol.is_echo_train:
            values = fit.values | fit.voxels.known.values
            measures["decay_time"] = decay_times(fit.bounds, values, optimum.curve, self.batch.block)
        ending = np.where(optimum.converged, Status.CONVERGED, Status.STEP_LIMIT)
        return measures | {"mse": mse, "status": np.where(np.isfinite(mse), ending, Status.FAILED)}

    def _blank_if_too_clipped(self, task: Task, signals: Curves, measures: Parameters) -> Parameters:
        """A model has no fit in a voxel whose clipping leaves it too few distinct samples."""
        if not self.plan.ceilings:
            return measures
        left = np.logical_or.reduceat(~np.isnan(signals), np.flatnonzero(self.plan.protocol.is_new)).sum(0)
        too_few = left < samples_needed(task.model, task.bounds.ranges)
        blanks = {"status": Status.CLIPPED, "at_bound": 0, "unidentified": 0}
        return {name: np.where(too_few, blanks.get(name, np.nan), values) for name, values in measures.items()}

    def _cross_validate(self, signals: Curves, known: Known) -> dict[str, Parameters]:
        """Each sample is predicted by a whole fit of the others, which never sees the full fit's result."""
        totals = {label: np.zeros(signals.shape[1]) for label in self.plan.labels}
        for sample in range(len(self.positions)):
            others, scale = self.without_sample(signals, sample)
            refits, is_left_out = self.fit_all(others, scale, known), np.isnan(others) & ~np.isnan(signals)
            for label, total in totals.items():
                errors = refits[label].optimum.expected * scale.peak - signals
                total += np.sum(
                    abs(self.plan.weighted_likelihood.root_weights * errors) ** 2, axis=0, where=is_left_out
                )
        samples = np.count_nonzero(~np.isnan(signals), axis=0) * self.plan.likelihood.values_per_sample
        return {label: {"loo_mse": total / samples} for label, total in totals.items()}

    def _has_one_start(self, task: Task) -> bool:
        return self.plan.choices.procedure == "paper" and task.model.name == paper.MODEL.name

    def _multistart(self, task: Task, bounds: Bounds) -> MultiStart:
        with self._lock:
            if task.label not in self._multistarts:
                self._multistarts[task.label] = MultiStart(self.plan, bounds, self.batch, not self._has_one_start(task))
            return self._multistarts[task.label]

    def warm_ups(self) -> list[Callable[[], object]]:
        """Calls on a made-up voxel that between them compile what a chunk needs, the slowest first.

        A chunk meets its programs one after another, but these can run side by side, each within `settings`. Only one
        thread at a time can trace, so the second call is one that soon has something to compile. They save 15% of a
        first run.
        """
        signal, one = np.exp(-np.linspace(0, 1, len(self.positions), dtype=self._dtype))[:, None], np.ones(1)
        descents, others = [], []
        for task in (task for task in reversed(self.plan.tasks) if not self._has_one_start(task)):
            maps = {name: task.model.constants[name] * one for name in task.model.known_maps}
            loss = Loss(*np.ones((2, *signal.shape))) if self.plan.has_loss else None
            known = Known.of(maps).only(self.plan.known)._replace(loss=loss)
            voxel = Voxels(signal, *task.bounds.box(Scale(one, one)), 0.01 * one, known)
            *calls, search = self._multistart(task, task.bounds).warm_ups(voxel, len(task.nested))
            descents += calls
            others.append(search)
            if task.label in self.plan.labels and self.plan.protocol.is_echo_train:
                values = task.bounds.coordinates.decode((voxel.lower + voxel.upper) / 2) | known.values
                others.append(functools.partial(decay_times, task.bounds, values, signal, self.batch.block))
        return [*descents[:1], functools.partial(self.scale, signal), *descents[1:], *others]


def _as_special_case(smaller: Fitted, bounds: Bounds, values: Parameters, voxels: Voxels) -> tuple[Optimum, Lanes]:
    """A nested model's optimum as a point of a larger model, and its error, which is infinite outside the bounds."""
    wanted = bounds.coordinates.encode(values), smaller.optimum.coefficients
    x = wanted[0].clip(voxels.lower, voxels.upper)
    coefficients = {name: wanted[1][name].clip(*ends) for name, ends in voxels.linear_limits.items()}
    asked, inside = (np.vstack(jax.tree.leaves(point)) for point in (wanted, (x, coefficients)))
    is_allowed = np.isclose(asked, inside, 1e-12, 1e-15).all(0)
    point = dataclasses.replace(smaller.optimum, x=x, coefficients=coefficients)
    return point, np.where(is_allowed, smaller.optimum.squared_error, np.inf)
