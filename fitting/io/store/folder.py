"""Output folders whose contents appear whole or not at all."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import filelock

from jaxtemper import __version__

from ...common.messages import InputError
from ..tables.text import read_json, write_json

FORMAT_VERSION = 1

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)


class Replacement:
    """Replaces one set of files by another, so that at every moment one of the two is whole or can be made so.

    The new files wait in `staging`, inside the `work` folder of the `target` folder. The old files are moved aside, and
    the new ones moved in. The manifest goes first and arrives last, and its arrival is the moment of change. A journal
    lets whoever comes next undo a replacement that was cut short.
    """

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


class FolderIsBusy(InputError):
    """Another run holds the folder's lock."""


class AlreadyFinished(InputError):
    """The folder holds results, and replacing them was not asked for."""


class OutputFolder:
    """Files are written to `staging`, and moved into place by `publish`.

    The manifest lists them and arrives last, so a folder is finished exactly when it has one. Files that a manifest
    does not list are never removed, and are replaced only with `overwrite`. Inputs are never touched.
    """

    def __init__(self, path: Path, manifest: str, overwrite: bool) -> None:
        self.path, self.manifest, self.overwrite = path, path / manifest, overwrite
        self.work = path / f".{self.manifest.stem}.partial"
        self._replacement = Replacement(path, self.work, manifest)
        self.staging, self.resume = self._replacement.staging, self.work / "chunks"
        # Where release 0.1.0 listed its own files while it moved them.
        self._old_journal = self.work / "moving.json"
        self._inputs: list[Path] = []
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; --out must name a folder")
        if self._replacement.journal.exists():
            with self._locked():
                self._replacement.settle()
        # This spares the user a wait. The check that counts is made under the lock.
        self._require_unfinished()

    @contextlib.contextmanager
    def open(self) -> Iterator["OutputFolder"]:
        """Holds the folder's lock."""
        with self._locked():
            self._replacement.settle()
            self._require_unfinished()
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir()
            yield self

    def protect(self, inputs: Iterable[Path]) -> None:
        """These files must outlive the run."""
        self._inputs += [path for path in inputs if path.exists()]

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing `names` would cost a file that may not be replaced."""
        ours = self._listed()
        for name in (*names, *ours, self.manifest.name):
            path = self.path / name
            if not path.exists():
                continue
            if any(map(path.samefile, self._inputs)):
                raise InputError(f"the results would replace the input {path}; choose another folder")
            if path.is_dir():
                raise InputError(f"{path} is a folder, where the results need a file; choose another folder")
            if name not in ours and not self.overwrite:
                raise InputError(f"{path} already exists; use --overwrite, or another folder")

    def holds(self, path: Path) -> bool:
        """Whether `path` is one of the results that are here now."""
        return any(path.samefile(self.path / name) for name in self._listed())

    def publish(self, summary: dict[str, Any]) -> None:
        """Move the staged files into place, with `summary` as their manifest."""
        names = sorted(file.name for file in self.staging.iterdir())
        self._require_unfinished()  # in case the file system has no locks
        self.require_free(names)
        stamp = {"format_version": FORMAT_VERSION, "jaxtemper": __version__}
        write_json(self.staging / self.manifest.name, stamp | summary | {"files": names})
        self._replacement.carry_out(names, sorted(self._listed()))
        with contextlib.suppress(OSError):
            self._old_journal.unlink()
        shutil.rmtree(self.resume, ignore_errors=True)

    def _require_unfinished(self) -> None:
        if self.manifest.exists() and not self.overwrite:
            raise AlreadyFinished(
                f"{self.path} already holds finished results ({self.manifest.name}); use --overwrite to replace them"
            )

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.work.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.work / "lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise FolderIsBusy(f"another run is writing to {self.path}") from None
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:  # some cluster file systems have none
                raise
        try:
            yield
        finally:
            # Once the lock is released, all that is in the work folder may be another run's.
            if not self._replacement.journal.exists():
                shutil.rmtree(self.staging, ignore_errors=True)
            with contextlib.suppress(OSError):
                (self.work / "lock").unlink()
            lock.release()
            with contextlib.suppress(OSError):
                self.work.rmdir()

    def _listed(self) -> set[str]:
        names: set[str] = set()
        for record in (self.manifest, self._old_journal):
            with contextlib.suppress(InputError, TypeError):
                if "jaxtemper" in (content := read_json(record)):
                    names |= {name for name in content.get("files", []) if (self.path / name).is_file()}
        return {name for name in names if Path(name).name == name}


def restore(manifest: Path) -> None:
    """Put back the results that a killed run was replacing, if there are any and no run is at work on them."""
    with contextlib.suppress(FolderIsBusy):
        OutputFolder(manifest.parent, manifest.name, overwrite=True)
