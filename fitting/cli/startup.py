"""What a command does before its work. Importing JAX takes a second, so help and plain mistakes come first."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ..common.messages import InputError


def require_present(*paths: Path | None) -> None:
    """Refuse the first of these that was given, and is not there."""
    for path in paths:
        if path is not None and not path.exists():
            raise InputError(f"{path} does not exist")


@contextlib.contextmanager
def with_jax(beyond_the_engine: bool = True) -> Iterator[None]:
    """In float64, and with compiled programs kept between runs. It also serves as a decorator.

    The engine keeps its own programs, and JAX's cache would only spend time on keeping them twice.
    """
    import jax

    from ..runtime.jax_cache import use_compilation_cache

    if beyond_the_engine:
        use_compilation_cache()
    with jax.enable_x64(True):
        yield


def leave_gpus_alone() -> None:
    """Once JAX is asked for any device, it starts every back end, and reserves most of each GPU's memory."""
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
