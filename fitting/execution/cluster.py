"""Chunks on the workers of a Dask scheduler."""

import concurrent.futures
import contextlib
import functools
import logging
import pickle
from collections.abc import Callable, Iterator
from typing import Any

from jaxtemper import __version__

from ..common.messages import InputError, log
from ..planning.plan import Plan
from ..runtime.jax_cache import use_compilation_cache
from .placement import device_of_this_worker
from .pools import Job, Pool, fitter_for, within_memory
from .resources import Resources
from .shipping import pack, unpack

_CONNECT_SECONDS = 15


@contextlib.contextmanager
def dask_pool(plan: Plan, resources: Resources) -> Iterator[Pool]:
    """The scheduler sends the chunks of a worker that dies to another."""
    try:
        import distributed
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("a scheduler needs Dask; install jaxtemper with its dask extra") from None
    lost = f"the Dask scheduler at {resources.scheduler} was lost; the same command resumes the run"
    with _quiet("distributed", "tornado", "asyncio"):
        try:
            client = distributed.Client(resources.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {resources.scheduler}: {error}") from None
        executor, task, packed = client.get_executor(pure=False), _portable_task(), pack(plan)

        def ask(request: Callable[[], Any]) -> Any:
            try:
                return request()
            except Exception:  # a closed connection takes many forms
                raise InputError(lost) from None

        def submit(job: Job, *arguments: Any) -> concurrent.futures.Future:
            work = pickle.dumps((resources.device, job, arguments))
            return ask(functools.partial(executor.submit, task, __version__, packed, work))

        def width() -> int:
            """Asked anew each time, because a queue's workers arrive one by one."""
            return sum(ask(client.nthreads).values())

        try:
            if not width():
                log.info("Waiting for the scheduler to have a worker")
            yield Pool(submit, lambda: max(1, width()), _outcome)
        except distributed.KilledWorker as error:
            raise InputError(
                f"the cluster could not finish a chunk ({error}); the same command resumes the run"
            ) from None
        except (concurrent.futures.CancelledError, CommClosedError, ConnectionError):
            raise InputError(lost) from None
        finally:
            with contextlib.suppress(Exception):
                client.close(timeout=5)


def _portable_task() -> Callable[[str, bytes, bytes], Any]:
    """A nested function travels as code, and its arguments are plain, so neither the scheduler nor a worker needs
    jaxtemper to read the task. Otherwise a worker that lacks it would fail before it could say so."""

    def fit_chunk(version: str, packed_plan: bytes, work: bytes) -> Any:
        import importlib
        import socket

        try:
            installed = importlib.import_module("jaxtemper").__version__
            if installed != version:
                return f"a worker on {socket.gethostname()} has jaxtemper {installed}, but the client has {version}"
            here = importlib.import_module("fitting.execution.cluster")
        except ImportError as error:
            return f"a worker on {socket.gethostname()} cannot import jaxtemper ({error}); install {version} there"
        return here.work_on_a_worker(packed_plan, work)

    return fit_chunk


def work_on_a_worker(packed_plan: bytes, work: bytes) -> bytes | str:
    """The pickled result, or the message of an `InputError`."""
    device, job, arguments = pickle.loads(work)
    use_compilation_cache()
    try:
        chosen = device_of_this_worker(device)
        return pickle.dumps(within_memory(job, fitter_for(unpack(packed_plan), chosen), *arguments))
    except InputError as error:
        return str(error)


def _outcome(future: concurrent.futures.Future) -> Any:
    answer = future.result()
    if isinstance(answer, str):
        raise InputError(answer)
    return pickle.loads(answer)


@contextlib.contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """What Dask logs as it fails is raised as well, and is then reported once."""
    levels = {logger: logger.level for logger in map(logging.getLogger, (*names, "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
