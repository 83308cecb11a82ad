"""The T2 spectrum of every voxel."""

import dataclasses

import numpy as np

from ..common.messages import InputError
from ..engine.chunk import record_type
from ..engine.uncertainty import best_by_aicc
from ..execution.checkpoint import Checkpoint
from ..models.builtin.spectrum import Spectrum
from ..planning.bounds import Bounds
from ..planning.maps import BEST_MODEL, model_codes, spectrum_maps
from ..planning.spectrum import doubts, with_angle, with_grid
from ..runtime.shapes import Batch
from ..spectrum.chunk import spectrum_records
from .run import Run


def plan_spectrum(run: Run) -> Run:
    """Its grid, and whether the refocusing angle is fitted."""
    if not run.plan.spectrum:
        return run
    bounds, notes = settled_spectrum(run, run.plan.spectrum)
    if "angle" in run.data.known:
        run = run.with_data(known={**run.data.known, "angle": _checked_angles(run.data.known["angle"])})
    return run.replace(plan=dataclasses.replace(run.plan, spectrum=bounds)).noting(*notes).warning(*doubts(bounds))


def settled_spectrum(run: Run, bounds: Bounds) -> tuple[Bounds, list[str]]:
    """For this run's kind of data, with any notes."""
    is_table = run.data.source is not None and run.data.grid is None
    return with_angle(with_grid(bounds, is_table), run.data.known, run.settings.sequence)


def _checked_angles(angles: np.ndarray) -> np.ndarray:
    """A pulse that is too strong acts as one that is as much too weak. A map is 0 where it was not measured."""
    measured = angles[np.isfinite(angles) & (angles > 0)]
    if not len(measured) or not 30 <= np.median(measured) <= 330:
        typical = f"{np.median(measured):.3g}" if len(measured) else "missing"
        raise InputError(f"the known map angle is in degrees, such as 180 times B1, but it is typically {typical}")
    return np.where((angles > 0) & (angles < 360), np.minimum(angles, 360 - angles), np.nan)


def fit_spectrum(run: Run) -> Run:
    """It then competes in `best_model`, with its effective number of parameters."""
    plan, bounds = run.plan, run.plan.spectrum
    if not bounds:
        return run
    voxels, record = run.voxels(), record_type(spectrum_maps(bounds, plan.choices.cross_validate), run.floats)
    batch, checkpoint = Batch.sized_for(run.resources.platform(), len(plan.protocol)), None
    size = run.resources.chunk_size or min(max(-(-len(voxels.signals) // 12), 4 * batch.lanes), batch.voxels)
    if run.resume_folder:
        also = bounds.model.constants, bounds.ranges
        checkpoint = Checkpoint(run.resume_folder / Spectrum.name, plan, voxels, size, record, also)
    with run.workers(warm_up=False) as workers:
        run = run.with_maps(workers.in_chunks(spectrum_records, [voxels], record, size, checkpoint, bounds))
    return run.with_maps({BEST_MODEL.name: best_by_aicc(run.maps, model_codes(plan.all_models))})
