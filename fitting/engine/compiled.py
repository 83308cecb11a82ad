"""`jax.jit` for programs that several threads call."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Keyword arguments are static, and results come back as NumPy arrays.

    Threads that need the same new program wait for one of them to compile it, where `jax.jit` would compile it in each.
    """
    programs: dict[Any, Any] = {}
    locks: dict[Any, threading.Lock] = {}

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key = (structure, shapes, tuple(static.items()), jax.config.jax_default_device)
        with locks.setdefault(key, threading.Lock()):
            if key not in programs:
                programs[key] = jax.jit(functools.partial(function, **static)).lower(*args).compile()
        return jax.tree.map(np.asarray, programs[key](*args))

    return call  # type: ignore[return-value]
