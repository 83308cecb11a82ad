"""A plan as bytes for another machine, with any user's model inside."""

import functools
import io
import pickle
import threading
from typing import Any

import jax
import numpy as np

from ..common.messages import InputError
from ..engine.objective import Decay
from ..models import SignalModel
from ..models.lookup import explain, users_modules
from ..models.starts import evenly_spread
from ..planning.plan import Plan, Task

_lock = threading.Lock()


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
