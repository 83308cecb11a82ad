"""Finished chunks on disk, so that an interrupted run can resume."""

import hashlib
import json
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxtemper import __version__

from ..engine.chunk import Chunk
from ..models.base import CurveShape
from ..planning.plan import Plan

FORMAT_VERSION = 2


class Checkpoint:
    """`state.json` says which run the chunks belong to. A chunk is its raw records and their CRC-32, so one that a
    kill or a power cut left incomplete is recognised and fitted again.

    `also` is anything else on which the records depend. `note` says why an earlier run's chunks were not kept,
    if there were any.
    """

    def __init__(
        self, folder: Path, plan: Plan, voxels: Chunk, chunk_size: int, record: np.dtype, also: Any = None
    ) -> None:
        self.folder, self.record, self.note = folder, record, ""
        description = json.dumps([plan.identity(), also], default=repr)
        state = {"format_version": FORMAT_VERSION, "jaxtemper": __version__, "chunk_size": chunk_size}
        state["fingerprint"] = _fingerprint(description, voxels, record)
        earlier = self._read_state()
        if earlier == state:
            return

        version = earlier.get("format_version") if earlier.get("chunk_size") == chunk_size else None
        # Releases 0.1 and 0.2 scaled a signal by its largest value, and took every curve for a positive decay. Their
        # posteriors, which are the chunks that depend on more, and the statuses of their gradient methods were wrong.
        corrected = str(earlier.get("jaxtemper")).startswith(("0.1.", "0.2.")) and (
            any(task.bounds.shape != CurveShape() for task in plan.tasks)
            or _is_largest_below_zero(voxels.signals)
            or also is not None
            or plan.choices.optimizer != "lm"
        )
        # With the phase, release 0.3 could end on a decay that had underflowed.
        corrected |= str(earlier.get("jaxtemper")).startswith("0.3.") and plan.choices.use_phase
        # Version 1 also left C free and fitted clipped samples, and knew only one channel.
        corrected |= version == 1 and bool(plan.limits_offset or plan.ceilings or plan.identity()["channels"] > 1)
        expected = _fingerprint(_as_version_1(plan), voxels, record) if version == 1 else state["fingerprint"]
        same_run = version in (1, FORMAT_VERSION) and not corrected and earlier.get("fingerprint") == expected
        if not same_run and folder.exists():
            if any(folder.glob("*.chunk")):
                reason = "this release corrects their results" if corrected else "the input, options or code differ"
                self.note = f"an unfinished run's chunks are fitted again, because {reason}"
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "state.new").write_text(json.dumps(state), encoding="utf-8")
        (folder / "state.new").replace(folder / "state.json")

    def _read_state(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / "state.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _path(self, start: int) -> Path:
        return self.folder / f"{start:010}.chunk"

    def load(self, start: int) -> np.ndarray | None:
        content = self._path(start).read_bytes() if self._path(start).is_file() else b""
        records, checksum = content[:-4], content[-4:]
        return np.frombuffer(records, self.record) if records and checksum == _checksum(records) else None

    def save(self, start: int, records: np.ndarray) -> None:
        content = records.tobytes()
        self._path(start).write_bytes(content + _checksum(content))


def _is_largest_below_zero(signals: np.ndarray) -> bool:
    if np.iscomplexobj(signals):
        return False
    most = signals.max(1)
    return bool(((most > 0) & (-signals.min(1) > most)).any())


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _fingerprint(description: str, voxels: Chunk, record: np.dtype) -> str:
    signals = voxels.signals
    digest = hashlib.sha256(f"({description}, {signals.shape}, {signals.dtype.str!r}, {record.descr})".encode())
    for start in range(0, len(signals), 4096):
        digest.update(np.ascontiguousarray(signals[start : start + 4096]).data)
    for _, values in sorted(voxels.known.values.items()):
        digest.update(values.tobytes())
    if voxels.loss:
        digest.update(np.ascontiguousarray(voxels.loss.exact).data)
    return digest.hexdigest()


def _as_version_1(plan: Plan) -> str:
    """The text by which version 1 of this format knew a plan. Its chunks hold the same records."""
    tasks = []
    for label, bounds, nested in plan.tasks:
        model = f"<class 'fitting.models.{bounds.model.name}.{bounds.model.__name__}'>"
        ends = f"Bounds(model={model}, ranges={bounds.ranges}, t_max={bounds.t_max})"
        tasks.append(f"Task(label={label!r}, bounds={ends}, nested={nested})")
    listed = f"({tasks[0]},)" if len(tasks) == 1 else f"({', '.join(tasks)})"
    names = ("solver", "optimizer", "procedure", "sigma", "cross_validate")
    choices = ", ".join(f"{name}={plan.identity()[name]!r}" for name in names)
    return f"Plan(te={plan.protocol.values[0]}, tasks={listed}, labels={plan.labels}, {choices}, notes={plan.notes})"
