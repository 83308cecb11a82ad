"""Cut the voxels into chunks, have them fitted, and gather the maps."""

import itertools
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..engine.batch import Batch
from ..engine.chunk import ChunkFitter, record_type
from ..planning.plan import Plan
from .checkpoint import Checkpoint
from .cluster import dask_pool
from .pools import Pool, thread_pool
from .resources import Resources


def fit_in_chunks(
    plan: Plan,
    signals: Float[np.ndarray, "voxels echoes"],
    resources: Resources,
    floats: type,
    *,
    progress: bool = False,
    resume_folder: Path | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> dict[str, np.ndarray]:
    """Every map, by name, with one entry for each voxel."""
    kind = record_type(plan, floats)
    size = resources.chunk_size or _chunk_size(plan, len(signals), resources.platform())
    maps = {name: np.empty(len(signals), kind[name]) for name in kind.names or ()}
    checkpoint = resume_folder and Checkpoint(resume_folder, plan, signals, size, kind)
    if checkpoint and checkpoint.note:
        say(f"Note:   {checkpoint.note}")

    def keep(start: int, records: np.ndarray) -> int:
        for name, values in maps.items():
            values[start : start + size] = records[name]
        return len(records)

    done, pending = 0, []
    for start in range(0, len(signals), size):
        if checkpoint and (saved := checkpoint.load(start)) is not None:
            done += keep(start, saved)
        else:
            pending.append(start)
    if done:
        say(f"Resuming: {done:,} of {len(signals):,} voxels were already fitted")

    bar = tqdm(total=len(signals), initial=done, unit=" voxels", unit_scale=True, disable=None if progress else True)
    workers = dask_pool(plan, resources, say) if resources.scheduler else thread_pool(plan, resources)
    with bar, workers as pool:
        for start, records in _as_finished(pool, ((start, signals[start : start + size]) for start in pending)):
            with np.errstate(over="ignore"):
                records = records.astype(kind, copy=False)
            if checkpoint:
                checkpoint.save(start, records)
            bar.update(keep(start, records))
    return maps


def _fit(fitter: ChunkFitter, signals: np.ndarray) -> np.ndarray:
    return fitter(signals)


def _chunk_size(plan: Plan, voxels: int, platform: str) -> int:
    """Large enough to fill the lanes, and small enough to share out evenly. Never a function of the workers, so
    that a run can resume with a different number."""
    batch, choices = Batch.sized_for(platform, len(plan.te)), plan.choices
    slow = choices.solver != "contour" or choices.optimizer != "lm" or choices.cross_validate
    least, most = (2 * batch.lanes, 8 * batch.lanes) if slow else (8 * batch.lanes, batch.voxels)
    return min(max(-(-voxels // 12), least), most, batch.voxels)


def _as_finished(pool: Pool, chunks: Iterator[tuple[int, np.ndarray]]) -> Iterator[tuple[int, np.ndarray]]:
    """Only a few chunks are out at a time, which bounds the memory and the wait after an interrupt."""
    running: dict[futures.Future, int] = {}
    while True:
        for start, signals in itertools.islice(chunks, max(0, 2 * pool.width() - len(running))):
            running[pool.submit(_fit, signals)] = start
        if not running:
            return
        for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            yield running.pop(future), pool.outcome(future)
