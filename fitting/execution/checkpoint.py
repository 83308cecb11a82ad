"""Finished chunks on disk, so that an interrupted run can resume."""

import hashlib
import json
import shutil
import zlib
from pathlib import Path

import numpy as np

from jaxtemper import __version__

from ..plan import Plan

FORMAT_VERSION = 1


class Checkpoint:
    """`state.json` says which run the chunks belong to. A chunk is its raw records and their CRC-32, so one that a
    kill or a power cut left incomplete is recognised and fitted again."""

    def __init__(self, folder: Path, plan: Plan, signals: np.ndarray, chunk_size: int, kind: np.dtype) -> None:
        self.folder, self.kind = folder, kind
        digest = hashlib.sha256(repr((plan, signals.shape, signals.dtype.str, kind.descr)).encode())
        for start in range(0, len(signals), chunk_size):
            digest.update(np.ascontiguousarray(signals[start : start + chunk_size]).data)
        identity = {"jaxtemper": __version__, "chunk_size": chunk_size, "fingerprint": digest.hexdigest()}
        state, path = json.dumps({"format_version": FORMAT_VERSION, **identity}).encode(), folder / "state.json"
        if not path.is_file() or path.read_bytes() != state:
            if folder.exists():
                shutil.rmtree(folder)
            folder.mkdir(parents=True)
            path.write_bytes(state)

    def _path(self, start: int) -> Path:
        return self.folder / f"{start:010}.chunk"

    def load(self, start: int) -> np.ndarray | None:
        content = self._path(start).read_bytes() if self._path(start).is_file() else b""
        records, checksum = content[:-4], content[-4:]
        return np.frombuffer(records, self.kind) if records and checksum == _checksum(records) else None

    def save(self, start: int, records: np.ndarray) -> None:
        content = records.tobytes()
        self._path(start).write_bytes(content + _checksum(content))


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")
