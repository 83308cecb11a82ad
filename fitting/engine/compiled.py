"""`jax.jit` for programs that several threads call."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class compiled(Generic[Arguments, Result]):
    """Keyword arguments are static, and results come back as NumPy arrays. `traceable` is the function itself.

    Threads that need the same new program wait for one of them to compile it, where `jax.jit` would compile it in each.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self.traceable = function
        self._programs: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key = (structure, shapes, tuple(static.items()), jax.config.jax_default_device)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._programs:
                self._programs[key] = jax.jit(functools.partial(self.traceable, **static)).lower(*args).compile()
        return jax.tree.map(np.asarray, self._programs[key](*args))
