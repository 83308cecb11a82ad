"""The per-user folder that holds compiled programs between runs."""

import contextlib
import functools
import json
import os
import stat
import warnings
from pathlib import Path

import jax
import platformdirs

from ..common.errors import FitWarning
from ..engine.compiled import compiled


@functools.cache
def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Without a safe folder for it, runs simply compile afresh."""
    chosen = os.environ.get("JAXTEMPER_CACHE_DIR")
    folder = Path(chosen or platformdirs.user_cache_path("jaxtemper"))
    if not all(map(_is_private, (folder, folder / "traces", folder / "xla"))):
        if chosen:
            warnings.warn(
                f"the cache in {folder} is not used: it must be writable by you alone", FitWarning, stacklevel=2
            )
        return
    compiled.folder = folder / "traces"
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, ImportError):
            _remove_damaged_entries(folder / "xla", folder / "checked.json")
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _is_private(folder: Path) -> bool:
    """The cache holds machine code, so nobody else may be able to write to it. An existing folder is left as it is."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return False
    return os.access(folder, os.W_OK)


def _remove_damaged_entries(entries: Path, record: Path) -> None:
    """JAX compiles afresh when it cannot read an entry, but never replaces it. Each is checked once, and again if
    its size or date changes."""
    from jax._src.compilation_cache import decompress_executable

    try:
        checked = dict(json.loads(record.read_bytes()))
    except (OSError, ValueError, TypeError):
        checked = {}
    whole = {}
    for entry in entries.glob("*-cache"):
        status = entry.stat()
        whole[entry.name] = [status.st_size, status.st_mtime_ns]
        try:
            if checked.get(entry.name) != whole[entry.name]:
                decompress_executable(entry.read_bytes())
        except Exception:  # each compressor has an error of its own
            entry.unlink(missing_ok=True)
            del whole[entry.name]
    if whole != checked:
        record.write_text(json.dumps(whole), encoding="utf-8")
