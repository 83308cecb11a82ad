"""Programs that are traced once and compiled once, whichever thread or later run calls them."""

import functools
import hashlib
import os
import threading
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar

import jax
import numpy as np

import jaxtemper

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class compiled(Generic[Arguments, Result]):
    """Like `jax.jit`. Keyword arguments are static, and results, which are plain tuples and lists, come back as NumPy
    arrays. `traceable` is the function itself.

    JAX's persistent cache saves compiling a program, but is looked up only after tracing it, which would take most of
    a warm start. So if `folder` is set, traces are kept there too.
    """

    folder: ClassVar[Path | None] = None

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self.traceable = function
        self._functions: dict[Any, Any] = {}
        self._programs: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        device = jax.default_device.value or jax.devices()[0]
        key = (structure, shapes, tuple(static.items()), getattr(device, "device_kind", device))

        # One thread traces and compiles. Those on other devices then find its work in the persistent cache.
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._functions:
                function = jax.jit(lambda *flat: self.traceable(*jax.tree.unflatten(structure, flat), **static))
                if self.folder and not _has_user_code(args, static):
                    function = _stored_trace(function, leaves, self.folder, f"{self.traceable.__name__}{key}")
                self._programs[key, device] = function.lower(*leaves).compile()
                self._functions[key] = function
        if (key, device) not in self._programs:
            self._programs[key, device] = self._functions[key].lower(*leaves).compile()
        return jax.tree.map(np.asarray, self._programs[key, device](*leaves))


def _has_user_code(args: tuple[Any, ...], static: dict[str, Any]) -> bool:
    """A user's model or optimiser is traced on every run, so that no stored trace can outlive an edit."""
    named = all(isinstance(value, int | str) for value in static.values())
    return not named or any(getattr(argument, "has_user_code", False) for argument in args)


def _stored_trace(function: Any, arguments: list[Any], folder: Path, description: str) -> Any:
    path = folder / hashlib.sha256(f"{_code_digest()}{description}".encode()).hexdigest()
    try:
        trace = bytearray(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        trace = jax.export.export(function)(*arguments).serialize()
        scratch = path.with_suffix(f".{os.getpid()}")
        try:
            scratch.write_bytes(zlib.compress(trace))
            scratch.replace(path)
        except OSError:
            pass  # the cache is only a convenience
    return jax.jit(jax.export.deserialize(trace).call)


@functools.cache
def _code_digest() -> str:
    """Changes with any edit to this package, and with the libraries that it traces through."""
    digest = hashlib.sha256(str([metadata.version(name) for name in ("jax", "jaxlib", "optax", "equinox")]).encode())
    for package in (Path(__file__).parents[1], Path(jaxtemper.__file__).parent):
        for source in sorted(package.rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
