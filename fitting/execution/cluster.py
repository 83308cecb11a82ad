"""Chunks on the workers of a Dask scheduler: sending the plan there, and giving each worker a device."""

import concurrent.futures
import contextlib
import functools
import getpass
import hashlib
import io
import logging
import os
import pickle
import socket
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from jaxtemper import __version__

from ..common.messages import InputError, log
from ..engine.objective import Decay
from ..models import SignalModel
from ..models.coordinates import evenly_spread
from ..models.lookup import explain, users_modules
from ..planning.plan import Plan, Task
from ..runtime.jax_cache import use_compilation_cache
from .pools import Job, Pool, fitter_for, within_memory
from .resources import Resources

_CONNECT_SECONDS = 15

_lock = threading.Lock()

_claim_lock = threading.Lock()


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


def pack(plan: Plan) -> bytes:
    """The user's own modules travel as code, so a worker neither needs them nor meets an older copy."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            is_model = isinstance(thing, type) and issubclass(thing, SignalModel)
            return (is_model and thing.recipe) or super().reducer_override(thing)

    users = {task.label: _sample(task) for task in plan.tasks if task.model.has_user_code}
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in users_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(buffer := io.BytesIO()).dump((plan, users))
    except Exception as error:
        raise InputError(f"the model {', '.join(users)} cannot be sent to the workers: {explain(error)}") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def unpack(packed: bytes) -> Plan:
    """The plan, once each user's model has been seen to give the curves here that it gave the sender."""
    with _lock:
        return _unpack(packed)


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Plan:
    try:
        plan, users = pickle.loads(packed)
        samples = {task.label: _sample(task) for task in plan.tasks if task.label in users}
    except ImportError as error:
        raise InputError(f"a worker lacks a package that your model needs: {error}") from None
    for label, curves in samples.items():
        if not np.allclose(curves, users[label], rtol=1e-6, atol=1e-9):
            raise InputError(f"the model {label} gives other curves on a worker; a package that it calls differs there")
    return plan


def _sample(task: Task) -> np.ndarray:
    bounds = task.bounds
    lower, upper = bounds.corners
    points = lower + evenly_spread(16, len(lower)) * (upper - lower)
    with jax.enable_x64(True):
        return Decay.exact(bounds).curves(points.T, len(points))


def device_of_this_worker(kind: str) -> jax.Device:
    """The workers of a machine take its devices in turn. `kind` is "auto", "cpu" or "gpu"."""
    # Otherwise each worker would reserve three quarters of every GPU that it can see.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = jax.local_devices(backend=Resources(kind).platform())
    if len(devices) == 1:
        return devices[0]
    with _claim_lock:
        return devices[_claim()[0] % len(devices)]


@functools.cache
def _claim() -> tuple[int, filelock.BaseFileLock]:
    """The lowest number that no other worker here holds, and the lock that holds it until this process ends.

    Workers that were given different CUDA_VISIBLE_DEVICES, as by Slurm or dask-cuda, are numbered separately.
    """
    company = f"{socket.gethostname()} {getpass.getuser()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    name = f"jaxtemper-{hashlib.sha256(company.encode()).hexdigest()[:12]}"
    number = 0
    while True:
        lock = filelock.FileLock(Path(tempfile.gettempdir(), f"{name}-{number}.lock"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            number += 1
        else:
            return number, lock
