"""Replacing one set of files by another, so that at every moment one of the two is whole or can be made so.

The old files are moved aside, and the new ones moved in. The manifest goes first and arrives last, and its arrival is
the moment of change. A journal lets whoever comes next undo a replacement that was cut short.
"""

import contextlib
import os
import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ...common.messages import InputError
from ..tables.text import read_json, write_json


class Replacement:
    """The new files wait in `staging`, inside the `work` folder of the `target` folder."""

    def __init__(self, target: Path, work: Path, manifest: str) -> None:
        self.target, self.manifest = target, manifest
        self.staging, self.aside, self.journal = work / "staging", work / "previous", work / "replacing.json"

    def carry_out(self, new: Sequence[str], old: Sequence[str]) -> None:
        """Neither list holds the manifest. If this raises, the old files are back in place."""
        shutil.rmtree(self.aside, ignore_errors=True)
        self.aside.mkdir()
        write_json(self.staging / ".journal", {"new": new})
        # Each waits for the disk, which can serve many in one go.
        with ThreadPoolExecutor(16) as waiters:
            list(waiters.map(flush, self.staging.iterdir()))
        (self.staging / ".journal").replace(self.journal)
        try:
            for name in dict.fromkeys([self.manifest, *old, *new]):
                if os.path.lexists(self.target / name):
                    (self.target / name).replace(self.aside / name)
            for name in (*new, self.manifest):
                (self.staging / name).replace(self.target / name)
        except BaseException:
            with contextlib.suppress(OSError):  # the journal stays, and the next run tries again
                self.settle()
            raise
        self.settle()

    def settle(self) -> None:
        """Undo a replacement whose manifest never arrived, and clear away what any has left."""
        if not self.journal.exists():
            return
        if (self.staging / self.manifest).exists():
            for name in self._new_names():
                if not (self.staging / name).exists() and (self.target / name).exists():
                    (self.target / name).replace(self.staging / name)
            for file in sorted(self.aside.iterdir(), key=lambda file: file.name == self.manifest):
                file.replace(self.target / file.name)
        with contextlib.suppress(OSError):  # one set is whole by now
            self.journal.unlink()
        shutil.rmtree(self.aside, ignore_errors=True)

    def _new_names(self) -> list[str]:
        names = read_json(self.journal).get("new")
        if not isinstance(names, list) or any(Path(str(name)).name != name for name in names):
            raise InputError(f"{self.journal} is damaged; the earlier results are in {self.aside}")
        return names


def flush(file: Path) -> None:
    """Wait until the file is on the disk. A full disk or quota may show only now."""
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())
