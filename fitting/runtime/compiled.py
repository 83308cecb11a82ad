"""Programs that are compiled once, whichever thread or later run calls them. No global setting of JAX is changed."""

import collections
import contextlib
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered, Traced

from . import loading, store
from .identity import machine, program_text, source_digest

# XLA's options for a CPU change a program's speed, and are not a stable interface.
# How hard the compiler works.
Effort = Literal["draft", "fast", "default", "thorough"]

_ALWAYS = {
    # Where the processor has such vectors, they make the searches a fifth faster.
    "xla_cpu_prefer_vector_width": 512,
    # The workers keep the cores busy, so no loop is split between threads. That saves up to 5% on a fast processor.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The workers compile several programs at once, so none is split between threads. That saves 6% of a first run.
    "xla_cpu_parallel_codegen_split_count": 1,
}
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    # For most programs, LLVM's higher levels gain nothing, and would add a fifth to a first run.
    "default": {"xla_backend_optimization_level": 1},
    # XLA's older code generator, where it still has one, saves a quarter of a first run. Its code is slower.
    "fast": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    # This compiles in a quarter of the time, and runs ten times as long.
    "draft": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    # The stepper's scan runs 1.5 to 2 times as fast at the highest level.
    "thorough": {"xla_backend_optimization_level": 3},
}

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A loaded program takes hundreds of the memory mappings of which Linux gives a process 65,530.
_MOST_MAPPINGS = 45_000
# A draft that has run for about as long as compiling would take is replaced.
_MOST_DRAFT_SECONDS = 2.0

# The most recently used come last.
_loaded: collections.OrderedDict[Any, Compiled] = collections.OrderedDict()
_loaded_lock = threading.Lock()
_digest_lock = threading.Lock()
_watchers: list[Callable[[str], None]] = []
_this_thread = threading.local()


def allow_drafts(is_allowed: bool) -> None:
    """Whether this thread has so little work that a missing program should be compiled without optimising.

    Such a draft rounds differently, which in float32 could send a search elsewhere. So only float64 is drafted.
    """
    _this_thread.allows_drafts = is_allowed


def options_for(device: jax.Device, effort: Effort) -> dict[str, Any]:
    """Without those that the user has set."""
    options = _ALWAYS | _BY_EFFORT[effort] if device.platform == "cpu" else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """An option that this XLA refuses is left out, and the others are kept."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if is_accepted(name, value)})


@functools.cache
def is_accepted(name: str, value: Any) -> bool:
    """Whether this XLA compiles a trivial program with the option."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class compiled(Generic[Arguments, Result]):
    """Like `jax.jit`. Keyword arguments are static. Results must be arrays, or plain tuples and lists of them, and come
    back as NumPy arrays. `traceable` is the function itself.

    A stored program is known by its code and its values. Tracing those would double a small scan's time, so the store
    also remembers which program a call led to, unless a user's code had a part in it.
    """

    def __init__(self, function: Callable[Arguments, Result], effort: Effort = "default") -> None:
        self.traceable, self.effort = function, effort
        self._locks: dict[Hashable, threading.Lock] = {}
        self._draft_seconds: dict[Hashable, float] = collections.defaultdict(float)

    def __call__(self, *args: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        chosen = jax.default_device.value
        device = jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen
        settings = self.effort, tuple(static.items()), jax.enable_x64.value
        key: Any = (self.traceable.__name__, structure, shapes, settings)
        if chosen is None and all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves):
            device = _where_loaded(key, device)

        def trace() -> Traced:
            def function(*flat: Any) -> Result:
                return self.traceable(*jax.tree.unflatten(structure, flat), **static)

            # Unused arguments stay, so that programs with the same code also take the same arguments.
            # By default a recent GPU multiplies float32 matrices in TF32, which has only three digits.
            with jax.default_matmul_precision("highest"):
                return jax.jit(function, keep_unused=True).trace(*leaves)

        def program_for(key: Hashable, effort: Effort) -> Compiled:
            # One thread compiles. Those on other devices then find its work in the store.
            if (program := _recall((key, device))) is None:
                with self._locks.setdefault(key, threading.Lock()):
                    is_users = _has_user_code(args, static)
                    options = options_for(device, "default" if is_users else effort)
                    job = _Job(self._title(args), trace, options, device)
                    call = None if is_users else _name_of_call(key, device)
                    program = _recall((key, device)) or _load_or_compile(call, job)
                    _remember((key, device), program)
            return program

        if not self._draft_suffices(key, device, leaves) or _has_user_code(args, static):
            return jax.tree.map(np.asarray, program_for(key, self.effort)(*leaves))
        draft, started = program_for((key, "draft"), "draft"), time.perf_counter()
        results = jax.tree.map(np.asarray, draft(*leaves))
        self._draft_seconds[key] += time.perf_counter() - started
        return results

    def _draft_suffices(self, key: Hashable, device: jax.Device, leaves: list[Any]) -> bool:
        if not getattr(_this_thread, "allows_drafts", False) or self.effort == "thorough" or _recall((key, device)):
            return False
        return (
            "xla_backend_optimization_level" in options_for(device, "draft")
            and not any(getattr(leaf, "dtype", None) in (np.float32, np.complex64) for leaf in leaves)
            and self._draft_seconds[key] < _MOST_DRAFT_SECONDS
            and not store.read(_name_of_call(key, device))
        )

    def _title(self, args: tuple[object, ...]) -> str:
        title, model = self.traceable.__name__.strip("_").replace("_", " "), getattr(args[0], "model", None)
        return f"{title} for {model.name}" if model else title


def compiled_fast(function: Callable[Arguments, Result]) -> compiled[Arguments, Result]:
    """For a program that takes longer to compile than to run."""
    return compiled(function, "fast")


class _Job(NamedTuple):
    title: str
    trace: Callable[[], Traced]
    options: dict[str, Any]
    device: jax.Device

    def compile(self, lowered: Lowered) -> Compiled:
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


def _has_user_code(args: tuple[object, ...], static: Mapping[str, object]) -> bool:
    """A user's model, likelihood or optimiser is traced on every run, so that no stored program can outlive an edit."""
    has_optimizer = any(callable(getattr(value, "update", None)) for value in static.values())
    parts = [getattr(one, name, one) for one in args for name in ("model", "likelihood")]
    return has_optimizer or any(getattr(part, "has_user_code", False) for part in parts)


def _load_or_compile(call: str | None, job: _Job) -> Compiled:
    device = job.device
    known_as = call and store.read(call)
    if known_as and (program := loading.load(known_as.decode(), device)):
        return program

    traced = job.trace()
    lowered = traced.lower()
    code = program_text(traced, lowered)
    # A callback's address means nothing to another process.
    if store.folder() is None or "callback" in code:
        return job.compile(lowered)
    name = hashlib.sha256(f"{code} {lowered.out_tree} {job.options} {machine(device)}".encode()).hexdigest()
    if (program := loading.load(name, device)) is None:
        program = job.compile(lowered)
        loading.save(name, program, device)
    if call:
        store.write(call, name.encode())
    return program


def _where_loaded(key: Hashable, device: jax.Device) -> jax.Device:
    """A device like this one that has the program already, since loading takes a tenth of a second."""
    with _loaded_lock:
        return next((other for known, other in _loaded if other.platform == device.platform and known == key), device)


def _recall(key: Hashable) -> Compiled | None:
    with _loaded_lock:
        if key in _loaded:
            _loaded.move_to_end(key)
        return _loaded.get(key)


def _remember(key: Hashable, program: Compiled) -> None:
    mappings = Path("/proc/self/maps")
    crowded = mappings.exists() and mappings.read_bytes().count(b"\n") > _MOST_MAPPINGS
    with _loaded_lock:
        for _ in range(len(_loaded) // 4 if crowded else 0):
            _loaded.popitem(last=False)
        _loaded[key] = program


def _name_of_call(key: Hashable, device: jax.Device) -> str:
    # The workers all arrive here at once, and only one need read the sources.
    with _digest_lock:
        return f"{source_digest()} {key} {machine(device)}"
