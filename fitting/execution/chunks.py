"""Cut the voxels into chunks, have them fitted, and gather the maps."""

import contextlib
import itertools
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ..common.messages import log
from .checkpoint import Checkpoint
from .pools import Job, Pool

Maps = dict[str, np.ndarray]

_SAMPLE_CHUNK = 256


class Progress:
    """With `bars`, a terminal gets a bar for each pass, which names what is being compiled."""

    def __init__(self, bars: bool = False) -> None:
        self.bars = bars
        self._bar: tqdm | None = None
        self._first_compilation = threading.Lock()

    @contextlib.contextmanager
    def of_voxels(self, total: int, done: int) -> Iterator[Callable[[int], None]]:
        """Gives the function that counts finished voxels."""
        with tqdm(
            total=total, initial=done, unit=" voxels", unit_scale=True, disable=None if self.bars else True
        ) as bar:

            def advance(voxels: int) -> None:
                bar.set_postfix_str("", refresh=False)
                bar.update(voxels)

            self._bar = bar
            try:
                yield advance
            finally:
                self._bar = None

    def compiling(self, program: str) -> None:
        """Explain a wait for the compiler."""
        if self._first_compilation.acquire(blocking=False):
            with tqdm.external_write_mode():
                log.info("Compiling for this machine and these models, which later runs need not repeat")
        if (bar := self._bar) is not None:
            bar.set_postfix_str(f"compiling {program}")


@dataclass(frozen=True)
class ChunkRunner:
    """Shares one run's chunks out to a pool of workers."""

    pool: Pool
    progress: Progress

    def in_chunks(
        self,
        job: Job,
        arrays: Sequence[Any],
        record: np.dtype,
        size: int,
        checkpoint: Checkpoint | None,
        *shared: Any,
    ) -> Maps:
        """Every field of the records that `job` gives for each run of `size` rows of the `arrays`, or pytrees."""
        count = len(jax.tree.leaves(arrays)[0])
        maps = {name: np.empty(count, record[name]) for name in record.names or ()}

        def keep(start: int, records: np.ndarray) -> int:
            for name, values in maps.items():
                values[start : start + size] = records[name]
            return len(records)

        if checkpoint and checkpoint.note:
            log.info(f"Note:   {checkpoint.note}")
        done, pending = 0, []
        for start in range(0, count, size):
            if checkpoint and (saved := checkpoint.load(start)) is not None:
                done += keep(start, saved)
            else:
                pending.append(start)
        if done:
            log.info(f"Resuming: {done:,} of {count:,} voxels were already fitted")

        with self.progress.of_voxels(count, done) as advance:
            for start, records in self._as_finished(job, arrays, pending, size, *shared):
                with np.errstate(over="ignore"):
                    records = records.astype(record, copy=False)
                if checkpoint:
                    checkpoint.save(start, records)
                advance(keep(start, records))
        return maps

    def joined(self, job: Job, arrays: Sequence[Any], *shared: Any) -> Any:
        """The arrays that `job` gives for a small sample of voxels, in the sample's order."""
        starts = range(0, len(jax.tree.leaves(arrays)[0]), _SAMPLE_CHUNK)
        parts = dict(self._as_finished(job, arrays, starts, _SAMPLE_CHUNK, *shared))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *(parts[start] for start in starts))

    def by_model(self, job: Job, labels: Sequence[str], *shared: Any) -> dict[str, Any]:
        """What `job` gives for each label. The models run side by side, from the last, which is usually the slowest."""
        running = {label: self.pool.submit(job, label, *shared) for label in reversed(labels)}
        futures.wait(running.values())
        return {label: self.pool.outcome(running[label]) for label in labels}

    def _as_finished(
        self, job: Job, arrays: Sequence[Any], starts: Sequence[int], size: int, *shared: Any
    ) -> Iterator[tuple[int, Any]]:
        """Only a few chunks are out at a time, which bounds the memory and the wait after an interrupt."""
        waiting = iter(starts)
        running: dict[futures.Future, int] = {}
        while True:
            for start in itertools.islice(waiting, max(0, 2 * self.pool.width() - len(running))):
                rows = jax.tree.map(operator.itemgetter(slice(start, start + size)), arrays)
                running[self.pool.submit(job, *rows, *shared)] = start
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), self.pool.outcome(future)
