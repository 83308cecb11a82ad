"""What a command does before its work. Importing JAX takes a second, so help and plain mistakes come first."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ..common.errors import InputError


def require_present(*paths: Path | None) -> None:
    """Refuse the first of these that was given, and is not there."""
    for path in paths:
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist")


@contextlib.contextmanager
def with_jax() -> Iterator[None]:
    """In float64, and with compiled programs kept between runs. It also serves as a decorator."""
    import jax

    from ..execution.cache import use_compilation_cache

    use_compilation_cache()
    with jax.enable_x64(True):
        yield
