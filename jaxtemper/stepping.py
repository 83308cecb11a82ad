"""One `lax.scan` over a given mesh, for every `Method`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .caputo import Operator, Vector
from .checks import guarded, nan_unless
from .equation import Equation
from .methods import Method
from .solution import Solution, Status


class _Carry(NamedTuple):
    u: Vector
    memory: Any


def on_mesh(
    equation: Equation, operator: Operator, method: Method, save_at: Array | None, checkpoint: bool, valid: Array
) -> Solution:
    """`valid` says whether the arguments are in their domains."""
    suitable, wider = method.suits(operator), method.for_a_wider_mesh()
    if wider is None:
        us, completed = _scan(equation, operator, method, save_at, checkpoint)
    else:
        # Only one of the two runs, even under vmap, and the rare one leaves nothing for reverse mode to keep.
        us, completed = lax.cond(
            eqxi.unvmap_any(valid & ~suitable),
            jax.checkpoint(lambda: _scan(equation, operator, wider, save_at, checkpoint=True)),
            lambda: _scan(equation, operator, method, save_at, checkpoint),
        )
        suitable = wider.suits(operator)
    status = jnp.select(
        [~valid, ~suitable, completed < operator.steps],
        [Status.INVALID_ARGUMENT.value, Status.UNSUITABLE_MESH.value, Status.STEP_FAILED.value],
    )
    us = equation.unflatten(nan_unless(valid & suitable, us))
    return Solution(operator.ts if save_at is None else save_at, us, status, jnp.where(valid & suitable, completed, 0))


def _scan(
    equation: Equation, operator: Operator, method: Method, save_at: Array | None, checkpoint: bool
) -> tuple[Array, Int[Array, ""]]:
    """The states, and how many steps succeeded."""
    ts = operator.ts
    constants, memory = method.init(operator, equation)
    snapshots = None if save_at is None else Snapshots(ts, save_at)

    def advance(given: tuple[Array, _Carry]) -> tuple[_Carry, Array]:
        n, (previous, memory) = given
        base, gain = method.split(operator, constants, memory, n, previous)
        u = equation.step(ts[n], base, gain, previous)
        memory = method.remember(operator, constants, memory, n, previous, u, equation(ts[n], u))
        # Components that do not meet may fail alone, and the others then keep their derivatives.
        return _Carry(u, memory), jnp.isfinite(u).any()

    def step(state: tuple[Array, _Carry, Array, Any], _: None) -> tuple[Any, Any]:
        n, carry, completed, saved = state
        n += 1
        carry = guarded(advance, (n, carry))
        completed += jnp.isfinite(carry.u).all()
        if snapshots is None:
            return (n, carry, completed, None), carry.u
        return (n, carry, completed, snapshots.record(saved, n, carry.u)), None

    saved = None if snapshots is None else snapshots.start(equation.u0)
    start = jnp.int32(0), _Carry(equation.u0, memory), jnp.int32(0), saved
    (*_, completed, saved), us = (_checkpointed_scan if checkpoint else lax.scan)(step, start, length=operator.steps)
    return jnp.concatenate([equation.u0[None], us]) if snapshots is None else snapshots.interpolate(saved), completed


class Snapshots:
    """Keeps the state on either side of each chosen time, and nothing else."""

    def __init__(self, ts: Array, times: Array) -> None:
        self.after = jnp.clip(jnp.searchsorted(ts, times), 1, len(ts) - 1)
        self.fraction = ((times - ts[self.after - 1]) / (ts[self.after] - ts[self.after - 1]))[:, None]
        self.kept = jnp.sort(jnp.concatenate([self.after - 1, self.after]))

    def _slot(self, n: Array) -> Array:
        """Steps share the slot of the next kept one, which overwrites them."""
        return jnp.searchsorted(self.kept, n, method="scan_unrolled")

    def start(self, u0: Vector) -> Array:
        return jnp.tile(u0, (len(self.kept) + 1, 1))

    def record(self, saved: Any, n: Array, u: Vector) -> Array:
        return lax.dynamic_update_index_in_dim(saved, u, self._slot(n), 0)

    def interpolate(self, saved: Any) -> Array:
        return (1 - self.fraction) * saved[self._slot(self.after - 1)] + self.fraction * saved[self._slot(self.after)]


def _checkpointed_scan(step: Callable, carry: Any, length: int) -> tuple[Any, Any]:
    stride = math.isqrt(length)

    @jax.checkpoint
    def stretch(carry: Any, _: None) -> tuple[Any, Any]:
        return lax.scan(step, carry, length=stride)

    carry, most = lax.scan(stretch, carry, length=length // stride)
    carry, rest = lax.scan(step, carry, length=length % stride)
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(-1, *a.shape[2:]), b]), most, rest)
