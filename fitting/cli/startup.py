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


def import_nibabel_alone() -> None:
    """If pydicom is installed, nibabel imports it for a field that we never read. That is 4% of a small scan's time."""
    if "pydicom" in sys.modules:
        return
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        import nibabel  # noqa: F401
    finally:
        del sys.modules["pydicom"]


def with_preloading() -> contextlib.AbstractContextManager[None]:
    """For a fit on the default workers: its programs start to load while the rest of the package is imported."""
    from ..execution.resources import allowed_cores
    from ..runtime import store
    from ..runtime.devices import separate_devices
    from ..runtime.loading import preloading

    has_time_to_spare = "fitting.models" not in sys.modules and allowed_cores() > 1
    if has_time_to_spare and store.folder() and (devices := separate_devices(allowed_cores())):
        return preloading(devices[0])
    return contextlib.nullcontext()
