"""Which of a machine's devices a Dask worker takes."""

import functools
import getpass
import hashlib
import os
import socket
import tempfile
import threading
from pathlib import Path

import filelock
import jax

from .resources import Resources

_claim_lock = threading.Lock()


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
