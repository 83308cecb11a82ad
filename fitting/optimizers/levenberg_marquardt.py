"""Bounded Levenberg–Marquardt as an optax transformation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from ..common.arrays import clamp, where_lanes
from ..runtime.fusion import fusion_barrier

Scalar = Float[Array, " lanes"]
Vector = Float[Array, "coordinates lanes"]
Matrix = Float[Array, "coordinates coordinates lanes"]

_RAISE, _LOWER = 8.0, 0.3
_DETOUR_LIMIT = 5.0


class _Anchor(eqx.Module):
    """A point from which to step, and what is known there."""

    params: Vector
    value: Scalar
    gradient: Vector
    curvature: Matrix


class _State(eqx.Module):
    best: _Anchor
    damping: Scalar
    predicted_gain: Scalar
    on_detour: Bool[Array, " lanes"]


def levenberg_marquardt(damping: float = 0.03) -> optax.GradientTransformationExtraArgs:
    """Levenberg (1944) and Marquardt (1963), with the damping rule of Nielsen (1999).

    It solves (H + λD) δ = −g inside a box, with one evaluation a step, for independent problems along the last axis.
    `update` needs the keywords `value`, `curvature` (H), `lower` and `upper`. A step that made things worse is undone
    by the next update. If it was only a few times worse, one more step is first tried from there: in a curved valley
    that lands on the floor, far beyond where a shorter step would have. That saves a quarter to a third of a fit.

    >>> lm, x = levenberg_marquardt(), jnp.zeros((1, 1))  # minimise (x − 3)²/2 on [0, 2]
    >>> known = dict(value=jnp.array([4.5]), curvature=jnp.ones((1, 1, 1)), lower=x, upper=x + 2)
    >>> step, _ = lm.update(x - 3, lm.init(x), x, **known)
    >>> optax.apply_updates(x, step).item()
    2.0
    """

    def init(params: Any) -> _State:
        zero = jnp.zeros_like(params[0])
        flat = jnp.zeros((len(params), *params.shape), params.dtype)
        nowhere = _Anchor(params, zero + jnp.inf, jnp.zeros_like(params), flat)
        return _State(nowhere, zero + damping / _LOWER, zero + 1, zero > 0)

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        here = _Anchor(params, known["value"], updates, known["curvature"])
        improved = here.value < state.best.value
        detour = ~improved & ~state.on_detour & (here.value < _DETOUR_LIMIT * state.best.value)
        best = where_lanes(improved, here, state.best)
        anchor = where_lanes(detour, here, best)

        # Nielsen's rule: trust the quadratic model as far as it has proved right.
        achieved = jnp.minimum((state.best.value - here.value) / state.predicted_gain, 1)
        factor = jnp.where(improved, jnp.maximum(_LOWER, 1 - (2 * achieved - 1) ** 3), jnp.where(detour, 1, _RAISE))
        damping = jnp.clip(state.damping * factor, 10 * jnp.finfo(factor.dtype).eps, 1e10)

        step = _bounded_step(anchor, jnp.where(detour, 2 * damping, damping), known["lower"], known["upper"])
        gain = -sum((anchor.gradient + 0.5 * _times(anchor.curvature, step)) * step)
        state = _State(best, damping, jnp.where(detour, state.predicted_gain, jnp.maximum(gain, 1e-30)), detour)
        return anchor.params + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _bounded_step(anchor: _Anchor, damping: Scalar, lower: Vector, upper: Vector) -> Vector:
    """Hold what presses on a bound and solve; then hold whatever that step carried over a bound, and solve again."""
    params, value, gradient, curvature = anchor.params, anchor.value, anchor.gradient, anchor.curvature
    least, most = lower - params, upper - params
    diagonal = _identity(len(params))
    # The loss in the ridge keeps steps of order one along axes that hardly change the curve.
    ridge = damping[None, None] * (0.1 * abs(curvature) + value[None, None]) + 1e-30
    damped = fusion_barrier(jnp.where(diagonal, abs(curvature) + ridge, curvature))

    def solve(held: Array, fixed: Any) -> Vector:
        """The equation of a held coordinate says only that its step is `fixed`."""
        return _solve(jnp.where(held[:, None], diagonal, damped), jnp.where(held, fixed, -gradient))

    held = jnp.where(gradient > 0, least >= 0, most <= 0)
    step = solve(held, 0)
    if len(params) > 1:
        inside = clamp(step, least, most)
        step = solve(held | (inside != step), inside)
    return fusion_barrier(clamp(step, least, most))


def _identity(size: int) -> Bool[Array, "size size 1"]:
    """Made of indices, which fuse with their users as a constant array does not."""
    shape = (size, size, 1)
    return lax.broadcasted_iota(np.int32, shape, 0) == lax.broadcasted_iota(np.int32, shape, 1)


def _times(matrix: Matrix, vector: Vector) -> Any:
    return sum(matrix[:, j] * entry[None] for j, entry in enumerate(vector))


def _solve(matrix: Matrix, rhs: Vector) -> Vector:
    """Gauss–Jordan elimination, so that a batch of small systems is element-wise arithmetic."""
    rows = fusion_barrier(jnp.concatenate([matrix, rhs[:, None]], axis=1))
    for k, is_pivot in enumerate(_identity(len(rhs))):
        pivot_row = rows[k : k + 1, 1:] / rows[k : k + 1, :1]
        rows = jnp.where(is_pivot[:, None], pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row)
    return fusion_barrier(rows[:, 0])
