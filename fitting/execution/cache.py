"""The per-user folder that holds compiled programs between runs."""

import functools
import os
from pathlib import Path

import jax
import platformdirs

from ..engine.compiled import compiled


@functools.cache
def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Without a safe folder for it, runs simply compile afresh."""
    folder = Path(os.environ.get("JAXTEMPER_CACHE_DIR") or platformdirs.user_cache_path("jaxtemper"))
    if not (_make_private(folder) and _make_private(folder / "traces")):
        return
    compiled.folder = folder / "traces"
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _make_private(folder: Path) -> bool:
    """The cache holds machine code, so nobody else may be able to write to it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            if folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o002:
                return False
            folder.chmod(0o700)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
