"""Workers behind one interface, and the local threads that are the default."""

import concurrent.futures
import contextlib
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from ..common.messages import InputError, log
from ..engine.chunk import ChunkFitter
from ..models import DEFAULT_MODELS
from ..planning.plan import Plan
from ..runtime import store
from ..runtime.compiled import allow_drafts
from ..runtime.devices import separate_devices
from .resources import Resources

# A function that can be imported. It is given the worker's `ChunkFitter`, and then the other arguments of `submit`.
Job = Callable[..., Any]

# Fitting so many takes a pair of workers about twice as long as loading another copy of the programs.
_SAMPLES_WORTH_A_RUNTIME = 500_000
# Fewer are fitted sooner by programs that were not optimised. That saves a third of one voxel's first wait.
_SAMPLES_WORTH_OPTIMISING = 4096

_fitters_lock = threading.Lock()
_halved: weakref.WeakKeyDictionary[ChunkFitter, ChunkFitter] = weakref.WeakKeyDictionary()
_warmed_up: weakref.WeakSet[ChunkFitter] = weakref.WeakSet()


class Pool(NamedTuple):
    submit: Callable[..., concurrent.futures.Future]
    width: Callable[[], int]
    outcome: Callable[[concurrent.futures.Future], Any] = concurrent.futures.Future.result


@functools.lru_cache(maxsize=32)
def _cached_fitter(plan: Plan, device: jax.Device) -> ChunkFitter:
    return ChunkFitter(plan, device)


def fitter_for(plan: Plan, device: jax.Device) -> ChunkFitter:
    """One for each plan and device, so that its dictionaries are made once."""
    with _fitters_lock:
        return _cached_fitter(plan, device)


def within_memory(job: Job, fitter: ChunkFitter, *arguments: Any) -> Any:
    """The job's result. If the device runs out of memory, this and all later chunks go to it in halves."""
    while True:
        while fitter in _halved:
            fitter = _halved[fitter]
        try:
            return job(fitter, *arguments)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if not (batch := fitter.batch.halved()):
                raise InputError(
                    f"{fitter.device} has too little free memory; free some, or use --device cpu"
                ) from None
        with _fitters_lock:
            if fitter not in _halved:
                log.info(f"Note:   {fitter.device} ran out of memory, and now takes {batch.voxels:,} voxels at a time")
                _halved[fitter] = ChunkFitter(fitter.plan, fitter.device, batch)


def _warm_ups_due(plan: Plan, device: jax.Device) -> int:
    """How many there are, or 0 if this process has had them."""
    fitter = fitter_for(plan, device)
    if fitter in _warmed_up:
        return 0
    _warmed_up.add(fitter)
    with fitter.settings():
        return len(fitter.warm_ups())


def _warm_up(fitter: ChunkFitter, position: int) -> None:
    """Nobody waits for this. Whatever goes wrong here will go wrong in a chunk too, and be reported then."""
    with fitter.settings():
        fitter.warm_ups()[position]()


def _is_quick(plan: Plan) -> bool:
    """Whether loading programs, and Python, are known to be much of the work."""
    return set(plan.all_models) <= set(DEFAULT_MODELS) and not plan.choices.posterior and not plan.choices.is_slow


@contextlib.contextmanager
def thread_pool(plan: Plan, resources: Resources, voxels: int, warm_up: bool = True) -> Iterator[Pool]:
    """XLA and NumPy release the interpreter's lock, so threads run side by side. To `warm_up` is to make the programs
    and dictionaries of all the plan's models at once, before they are needed."""
    devices, threads = resources.devices(), resources.threads()
    # Without the store, each runtime would compile everything for itself.
    if store.folder() and isinstance(resources.device, str) and resources.platform() == "cpu":
        devices = separate_devices(threads, len(plan.tasks) + bool(plan.spectrum), plan.choices.is_slow) or devices
        if _is_quick(plan):
            further_runtimes = voxels * len(plan.protocol) // _SAMPLES_WORTH_A_RUNTIME
            devices = devices[: 1 + further_runtimes]
            # One more keeps every core busy while another waits for the interpreter. A second evens out the last
            # chunks of a large run, but would only slow a small one's compiling. They save up to 7%.
            if resources.workers is None and threads > 1:
                threads += 2 if further_runtimes else 1
    turns, worker = itertools.cycle(devices), threading.local()

    def take_a_device() -> None:
        worker.fitter = fitter_for(plan, next(turns))
        allow_drafts(voxels * len(plan.protocol) < _SAMPLES_WORTH_OPTIMISING)

    def submit(job: Job, *arguments: Any) -> concurrent.futures.Future:
        return executor.submit(lambda: within_memory(job, worker.fitter, *arguments))

    executor = concurrent.futures.ThreadPoolExecutor(threads, initializer=take_a_device)
    try:
        if threads > 1 and warm_up:
            for position in range(_warm_ups_due(plan, devices[0])):
                submit(_warm_up, position)
        yield Pool(submit, lambda: threads)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
