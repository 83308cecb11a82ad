"""The least-squares fit of every model to every voxel."""

import numpy as np

from ..engine.chunk import Chunk, ChunkFitter, record_type
from ..execution.checkpoint import Checkpoint
from ..planning.maps import known_map, loss_map
from ..runtime.shapes import Batch
from .run import Run


def fit_least_squares(run: Run) -> Run:
    """The voxels are cut into chunks, and a worker's `ChunkFitter` fits each."""
    run = run.with_maps({known_map(name).name: one.astype(run.floats) for name, one in run.data.known.items()})
    run = run if run.data.loss is None else run.with_maps({loss_map(run.plan.protocol).name: run.data.loss})
    if not run.plan.tasks:
        return run
    voxels, record = run.voxels(), record_type(run.plan.maps, run.floats)
    size = run.resources.chunk_size or _chunk_size(run)
    checkpoint = Checkpoint(run.resume_folder, run.plan, voxels, size, record) if run.resume_folder else None
    with run.workers() as workers:
        return run.with_maps(workers.in_chunks(_fit, [voxels], record, size, checkpoint))


def _fit(fitter: ChunkFitter, chunk: Chunk) -> np.ndarray:
    return fitter(chunk)


def _chunk_size(run: Run) -> int:
    """Large enough to fill the lanes, and small enough to share out evenly. Never a function of the workers, so
    that a run can resume with a different number."""
    batch = Batch.sized_for(run.resources.platform(), len(run.plan.protocol))
    least, most = (2 * batch.lanes, 8 * batch.lanes) if run.plan.choices.is_slow else (8 * batch.lanes, batch.voxels)
    return min(max(-(-len(run.data.signals) // 12), least), most, batch.voxels)
