"""Output folders whose contents appear whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from jaxtemper import __version__

from ..common.errors import InputError
from .text import read_json, write_json

FORMAT_VERSION = 1


class OutputFolder:
    """Files are written to `staging`, and moved into place by `publish`.

    The manifest lists them and arrives last, so a folder is finished exactly when it has one. Files that a manifest
    does not list are never removed, and are replaced only with `overwrite`.
    """

    def __init__(self, path: Path, manifest: str, overwrite: bool) -> None:
        self.path, self.manifest, self.overwrite = path, path / manifest, overwrite
        self.work = path / f".{self.manifest.stem}.partial"
        self.staging, self.resume, self._journal = (
            self.work / "staging",
            self.work / "chunks",
            self.work / "moving.json",
        )
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; --out must name a folder")
        if self.manifest.exists() and not overwrite:
            raise InputError(f"{path} already holds finished results ({manifest}); use --overwrite to replace them")

    @contextlib.contextmanager
    def open(self) -> Iterator["OutputFolder"]:
        self.work.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.work / "lock", timeout=0)
        try:
            with contextlib.suppress(NotImplementedError):  # some cluster file systems have no locks
                lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing to {self.path}") from None
        try:
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir()
            yield self
        finally:
            shutil.rmtree(self.staging, ignore_errors=True)
            lock.release()
            if not self.resume.exists() and not self._journal.exists():
                shutil.rmtree(self.work, ignore_errors=True)

    def require_free(self, names: list[str], inputs: Sequence[Path] = ()) -> None:
        ours = self._listed()
        for path in (self.path / name for name in names if name not in ours and (self.path / name).exists()):
            if any(map(path.samefile, inputs)):
                raise InputError(f"the results would replace the input {path}; choose another folder")
            if not self.overwrite:
                raise InputError(f"{path} already exists; use --overwrite, or another folder")

    def publish(self, summary: dict[str, Any]) -> None:
        names = sorted(file.name for file in self.staging.iterdir())
        self.require_free(names)
        stamp = {"format_version": FORMAT_VERSION, "jaxtemper": __version__}
        write_json(self.staging / self.manifest.name, stamp | summary | {"files": names})
        earlier = self._listed()
        # If the moves are cut short, this tells the next run which files are its own.
        write_json(self.staging / ".journal", stamp | {"files": [*earlier, *names]})
        for file in self.staging.iterdir():
            with file.open("rb+") as handle:  # a full disk or quota may show only now
                os.fsync(handle.fileno())

        (self.staging / ".journal").replace(self._journal)
        for name in (self.manifest.name, *earlier):
            (self.path / name).unlink(missing_ok=True)
        for name in (*names, self.manifest.name):
            (self.staging / name).replace(self.path / name)
        self._journal.unlink()
        shutil.rmtree(self.resume, ignore_errors=True)

    def _listed(self) -> set[str]:
        names: set[str] = set()
        for record in (self.manifest, self._journal):
            with contextlib.suppress(InputError, TypeError):
                if "jaxtemper" in (content := read_json(record)):
                    names |= {name for name in content.get("files", []) if (self.path / name).is_file()}
        return {name for name in names if Path(name).name == name}
