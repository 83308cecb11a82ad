"""CPU devices for the workers.

JAX's one CPU device spreads a program's small operations over all cores, and when several workers share it they lose
time to handing work between threads. A runtime of its own keeps each worker on one core. A pair that shares one loses
little, and loads the programs only once.
"""

import functools
import os
from typing import Any

import jax

# Each runtime loads its own copy of the programs, which at some point costs more than it gains.
_MOST_RUNTIMES, _MOST_LOADED_MODELS = 8, 32
_THREADS = "PJRT_NPROC"


def separate_devices(workers: int, models: int = 1, is_slow: bool = False) -> list[jax.Device]:
    """One for each pair of workers, or for each worker if the fit `is_slow`. A few `models` get the same as one does.

    Empty if this jaxlib no longer offers the means, which are not part of JAX's stable interface.
    """
    wanted = workers if is_slow else -(-workers // 2)
    return _runtimes(workers, min(wanted, _MOST_RUNTIMES, max(1, _MOST_LOADED_MODELS // models)))


@functools.cache
def _runtimes(workers: int, count: int) -> list[jax.Device]:
    before = os.environ.get(_THREADS)
    os.environ[_THREADS] = str(-(-workers // count))
    try:
        from jaxlib import xla_client

        runtimes: list[Any] = [xla_client.make_cpu_client(asynchronous=False) for _ in range(count)]
        return [runtime.local_devices()[0] for runtime in runtimes]
    except (ImportError, AttributeError, TypeError):
        return []
    finally:
        if before is None:
            del os.environ[_THREADS]
        else:
            os.environ[_THREADS] = before
