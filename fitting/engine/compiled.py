"""Programs that are compiled once, whichever thread or later run calls them. No global setting of JAX is changed."""

import collections
import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from . import store
from .loading import load, machine, save
from .manners import Manner, compile_with, options_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A loaded program takes hundreds of the memory mappings of which Linux gives a process 65,530.
_MOST_MAPPINGS = 45_000

# The most recently used come last.
_loaded: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_loaded_lock = threading.Lock()
_digest_lock = threading.Lock()
_watchers: list[Callable[[str], None]] = []


class compiled(Generic[Arguments, Result]):
    """Like `jax.jit`. Keyword arguments are static, and results, which are plain tuples and lists, come back as NumPy
    arrays. `traceable` is the function itself.

    A stored program is known by its code. Tracing that would take most of a warm start, so the store also remembers
    which code a call led to, unless a user's code had a part in it.

    Compiling "in haste" is for programs that take longer to compile than to run. A user's code is compiled plainly.
    """

    def __init__(self, function: Callable[Arguments, Result], manner: Manner = "plainly") -> None:
        self.traceable, self.manner = function, manner
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        chosen = jax.default_device.value
        device = jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen
        key = (self.traceable.__name__, self.manner, structure, shapes, tuple(static.items()), jax.enable_x64.value)

        if chosen is None and all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves):
            device = _where_loaded(key, device)

        def lower() -> Any:
            def function(*flat: Any) -> Any:
                return self.traceable(*jax.tree.unflatten(structure, flat), **static)

            # Unused arguments stay, so that programs with the same code also take the same arguments.
            return jax.jit(function, keep_unused=True).lower(*leaves)

        # One thread compiles. Those on other devices then find its work in the store.
        if (program := _recall((key, device))) is None:
            with self._locks.setdefault(key, threading.Lock()):
                is_users = _has_user_code(args, static)
                options = options_for(device, "plainly" if is_users else self.manner)
                job = _Job(self._title(args), lower, options, device)
                call = None if is_users else _name_of_call(key, device)
                program = _recall((key, device)) or _load_or_compile(call, job)
                _remember((key, device), program)
        return jax.tree.map(np.asarray, program(*leaves))

    def _title(self, args: tuple[Any, ...]) -> str:
        title, model = self.traceable.__name__.strip("_").replace("_", " "), getattr(args[0], "model", None)
        return f"{title} for {model.name}" if model else title


def compiled_in_haste(function: Callable[Arguments, Result]) -> compiled[Arguments, Result]:
    """See `compiled`."""
    return compiled(function, "in haste")


class _Job(NamedTuple):
    title: str
    lower: Callable[[], Any]
    options: dict[str, Any]
    device: Any

    def compile(self, lowered: Any) -> Any:
        for watcher in _watchers:
            watcher(self.title)
        return compile_with(lowered, self.options)


@contextlib.contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Meanwhile, `watcher` is told of each program that has to be compiled, from the thread that does it."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def _has_user_code(args: tuple[Any, ...], static: dict[str, Any]) -> bool:
    """A user's model or optimiser is traced on every run, so that no stored program can outlive an edit."""
    named = all(isinstance(value, int | str) for value in static.values())
    return not named or any(getattr(argument, "has_user_code", False) for argument in args)


def _load_or_compile(call: str | None, job: _Job) -> Any:
    device = job.device
    known_as = call and store.read(call)
    if known_as and (program := load(known_as.decode(), device)):
        return program

    lowered = job.lower()
    code = lowered.as_text()
    # A callback's address means nothing to another process.
    if store.folder() is None or "callback" in code:
        return job.compile(lowered)
    name = hashlib.sha256(f"{code} {lowered.out_tree} {job.options} {machine(device)}".encode()).hexdigest()
    if (program := load(name, device)) is None:
        program = job.compile(lowered)
        save(name, program, device)
    if call:
        store.write(call, name.encode())
    return program


def _where_loaded(key: Any, device: Any) -> Any:
    """A device like this one that has the program already, since loading takes a tenth of a second."""
    with _loaded_lock:
        return next((own for known, own in _loaded if own.platform == device.platform and known == key), device)


def _recall(key: Any) -> Any:
    with _loaded_lock:
        if key in _loaded:
            _loaded.move_to_end(key)
        return _loaded.get(key)


def _remember(key: Any, program: Any) -> None:
    mappings = Path("/proc/self/maps")
    crowded = mappings.exists() and mappings.read_bytes().count(b"\n") > _MOST_MAPPINGS
    with _loaded_lock:
        for _ in range(len(_loaded) // 4 if crowded else 0):
            _loaded.popitem(last=False)
        _loaded[key] = program


def _name_of_call(key: Any, device: Any) -> str:
    # The workers all arrive here at once, and only one need read the sources.
    with _digest_lock:
        return f"{_code_digest()} {key} {machine(device)}"


@functools.cache
def _code_digest() -> str:
    """Changes with any edit to this package, and with the libraries that it traces through."""
    digest = hashlib.sha256(str([metadata.version(name) for name in ("optax", "equinox")]).encode())
    for package in ("fitting", "jaxtemper"):
        for source in sorted((Path(__file__).parents[2] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
