"""Stored programs, in and out. Loading one takes a tenth of a second, so a command may begin on them early."""

import contextlib
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from . import store
from .identity import machine

# It bounds what a wrong guess wastes.
_MOST_AHEAD = 64

# By device, while preloading: the programs that are being loaded early, and the names of those that have been used.
_ahead: dict[jax.Device, dict[str, Future]] = {}
_used: dict[jax.Device, list[str]] = {}
_last_compile = threading.local()


def _note_cache_hits(event: str, **_: object) -> None:
    if event.startswith("/jax/compilation_cache/"):
        _last_compile.was_a_hit = event.endswith("cache_hits")


jax.monitoring.register_event_listener(_note_cache_hits)


def save(name: str, program: Compiled, device: jax.Device) -> None:
    """What this thread has just compiled. A program out of JAX's own cache would be stored without its machine code."""
    if getattr(_last_compile, "was_a_hit", False):
        return
    with contextlib.suppress(ValueError, NotImplementedError, RuntimeError):  # not every back end can
        store.write(name, pickle.dumps(serialize_executable.serialize(program)))
        _used.get(device, []).append(name)


def load(name: str, device: jax.Device) -> Compiled | None:
    """None if there is no such program, or it is damaged."""
    early = _ahead.get(device, {}).pop(name, None)
    has_begun = early is not None and not early.cancel()
    program = early.result() if early and has_begun else _from_store(name, device)
    if program:
        _used.get(device, []).append(name)
    return program


@contextlib.contextmanager
def preloading(device: jax.Device, kind: str) -> Iterator[None]:
    """Meanwhile, another thread loads the programs that this device used in the last run of this `kind`. Most runs are
    like the last, and while Python imports, it can use only one core. This saves 8% of a small scan's time."""
    entry = f"last used for {kind} on {machine(device)}"
    names = (store.read(entry) or b"").decode().split()
    loader = ThreadPoolExecutor(1)
    _ahead[device], _used[device] = {name: loader.submit(_from_store, name, device) for name in names}, []
    try:
        yield
        if used := list(dict.fromkeys(_used[device]))[:_MOST_AHEAD]:
            store.write(entry, " ".join(used).encode())
    finally:
        loader.shutdown(wait=False, cancel_futures=True)
        del _ahead[device], _used[device]


def _from_store(name: str, device: jax.Device) -> Compiled | None:
    if (content := store.read(name)) is None:
        return None
    try:
        code, inputs, outputs = pickle.loads(content)
        with jax.enable_x64(True):
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:  # whatever is wrong with it, compiling again replaces it
        return None
