"""JAX's own persistent cache, for what the commands compile outside the engine. It is a global setting, so only a
process that is ours turns it on."""

import contextlib
import functools
import hashlib
import json
from pathlib import Path

import jax

from . import store
from .identity import processor


@functools.cache
def use_compilation_cache() -> None:
    """In the store's folder, unless the user has chosen one for JAX."""
    if (root := store.folder()) and jax.config.values["jax_compilation_cache_dir"] is None:
        # JAX's own key does not cover every feature of the processor.
        folder = root / f"jax-{hashlib.sha256(processor().encode()).hexdigest()[:16]}"
        with contextlib.suppress(OSError, ImportError):
            folder.mkdir(mode=0o700, exist_ok=True)
            _remove_damaged_entries(folder, folder / "checked.json")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
