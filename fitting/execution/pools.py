"""Local threads and Dask workers, behind one interface."""

import concurrent.futures
import contextlib
import functools
import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtemper import __version__

from ..common.errors import InputError
from ..engine.chunk import ChunkFitter
from ..engine.compiled import compiled
from ..planning.plan import Plan
from .cache import use_compilation_cache
from .cores import separate_devices
from .resources import Resources
from .shipping import pack, unpack

_CONNECT_SECONDS = 15
_fitters_lock = threading.Lock()


class Pool(NamedTuple):
    submit: Callable[[np.ndarray], concurrent.futures.Future]
    width: Callable[[], int]


@functools.lru_cache(maxsize=32)
def _cached_fitter(plan: Plan, device: Any) -> ChunkFitter:
    return ChunkFitter(plan, device)


def _fitter(plan: Plan, device: Any) -> ChunkFitter:
    with _fitters_lock:
        return _cached_fitter(plan, device)


@contextlib.contextmanager
def thread_pool(plan: Plan, resources: Resources) -> Iterator[Pool]:
    """XLA and NumPy release the interpreter's lock, so threads run side by side."""
    devices, threads = resources.devices(), resources.threads()
    # Without the persistent cache, each runtime would compile everything for itself.
    if compiled.folder and isinstance(resources.device, str) and resources.platform() == "cpu":
        devices = separate_devices(threads) or devices
    turns, own = itertools.cycle(devices), threading.local()

    def take_a_device() -> None:
        own.fitter = _fitter(plan, next(turns))

    executor = concurrent.futures.ThreadPoolExecutor(threads, initializer=take_a_device)
    try:
        yield Pool(lambda signals: executor.submit(lambda: own.fitter(signals)), lambda: threads)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def dask_pool(plan: Plan, resources: Resources) -> Iterator[Pool]:
    """The scheduler sends the chunks of a worker that dies to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install jaxtemper with its dask extra") from None
    logging.getLogger("distributed.client").addFilter(_without_traceback)
    try:
        client = distributed.Client(resources.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {resources.scheduler}: {error}") from None

    job = functools.partial(_fit_on_worker, pack(plan), resources.device, __version__)
    with client:
        try:
            # The width is asked anew each time, because a queue's workers arrive one by one.
            submit = functools.partial(client.get_executor(pure=False).submit, job)
            yield Pool(submit, lambda: max(1, sum(client.nthreads().values())))
        except (distributed.KilledWorker, concurrent.futures.CancelledError) as error:
            raise InputError(
                f"the cluster could not finish a chunk ({str(error) or 'the scheduler was lost'}); "
                "the same command resumes the run"
            ) from None


def _without_traceback(record: logging.LogRecord) -> bool:
    """What Dask logs as it fails is raised as well, and reported once."""
    return record.exc_info is None


def _fit_on_worker(packed_plan: bytes, device: Any, version: str, signals: np.ndarray) -> np.ndarray:
    if version != __version__:
        raise InputError(f"a worker has jaxtemper {__version__}, but the client has {version}")
    use_compilation_cache()
    with _fitters_lock:
        plan = unpack(packed_plan)
    return _fitter(plan, Resources(device).devices()[0])(signals)
