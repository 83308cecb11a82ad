"""Temporary folders for converted scans. They hold a patient's images, so those of a killed run must not stay."""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

PREFIX = "jaxtemper-"
# The system frees a lock when its process dies.
_LOCK = ".lock"
# Releases before 0.4 took no lock, so their folders are given time to finish.
_SECONDS_WITHOUT_A_LOCK = 7 * 24 * 3600


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """An empty folder, which lasts as long as the context. Its lock lies beside it."""
    folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    try:
        with filelock.FileLock(folder.with_suffix(_LOCK)):
            yield folder
    finally:
        _remove(folder)


def remove_abandoned() -> None:
    """Those that no running process holds. Other users' folders cannot be opened, and are left alone."""
    for folder in Path(tempfile.gettempdir()).glob(PREFIX + "[a-z0-9_]" * 8):
        with contextlib.suppress(OSError):  # a lock that is held raises a TimeoutError
            lock = folder.with_suffix(_LOCK)
            if lock.exists():
                with filelock.FileLock(lock, timeout=0):
                    shutil.rmtree(folder)
                _remove(folder)
            elif time.time() - folder.stat().st_mtime > _SECONDS_WITHOUT_A_LOCK and any(folder.glob("**/*.dcm")):
                shutil.rmtree(folder)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        folder.with_suffix(_LOCK).unlink()
