"""The per-user folder that keeps compiled programs between runs. Without a safe one, runs simply compile afresh."""

import contextlib
import functools
import hashlib
import os
import stat
import threading
import warnings
import zlib
from pathlib import Path

import platformdirs

from ..common.messages import FitWarning


def folder() -> Path | None:
    """None if the user has turned the cache off, or it cannot be trusted."""
    if os.environ.get("JAXTEMPER_NO_CACHE", "0") not in ("", "0"):
        return None
    return _checked(os.environ.get("JAXTEMPER_CACHE_DIR"))


def read(name: str) -> bytes | None:
    """None if there is no such entry, or it is damaged."""
    if (path := _path(name)) is None:
        return None
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    content, checksum = entry[:-4], entry[-4:]
    return content if content and checksum == _checksum(content) else None


def write(name: str, content: bytes) -> None:
    """A full disk is no error, since the cache is only a convenience."""
    if (path := _path(name)) is None:
        return
    scratch = path.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
    with contextlib.suppress(OSError):
        try:
            scratch.write_bytes(content + _checksum(content))
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def is_private(path: Path) -> bool:
    """The cache holds machine code, so nobody else may be able to write to it. An existing folder is left as it is."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError:
        return False
    if not hasattr(os, "getuid"):
        # Windows has no owner or mode to check, but it keeps a user's profile to that user.
        profile = [Path.home(), platformdirs.user_cache_path()]
        return any(path.resolve().is_relative_to(folder.resolve()) for folder in profile) and os.access(path, os.W_OK)
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    return os.access(path, os.W_OK)


@functools.cache
def _checked(chosen: str | None) -> Path | None:
    root = Path(chosen or platformdirs.user_cache_path("jaxtemper")).absolute()
    if is_private(root) and is_private(root / "xla"):
        return root / "xla"
    if chosen:
        rule = "writable by you alone" if hasattr(os, "getuid") else "inside your user profile"
        warnings.warn(f"the cache in {root} is not used: it must be {rule}", FitWarning, stacklevel=2)
    return None


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _path(name: str) -> Path | None:
    entries = folder()
    return entries and entries / hashlib.sha256(name.encode()).hexdigest()
