"""optax transformations for many independent problems ("lanes") at once. They are the last axis of every array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ..common.arrays import where_lanes
from ..runtime.module import Module
from .quadratic import Quadratic, Scalar
from .whitening import whitened

# The steps between warm restarts.
_CYCLE = 5

_RAISE, _LOWER = 8.0, 0.3
_DETOUR_LIMIT = 5.0


def for_lanes(choice: str | optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """From a name that `slowness` accepts, or a transformation for one problem."""
    if not isinstance(choice, str):
        return _in_every_lane(choice)
    if choice == "lm":
        return levenberg_marquardt()
    if choice == "lbfgs":
        return whitened(optax.chain(optax.scale_by_lbfgs(_CYCLE), optax.scale(-1)), _CYCLE)
    return whitened(optax.adam(optax.cosine_decay_schedule(0.8, _CYCLE + 1), b1=0.3, eps=0.3), _CYCLE)


def _in_every_lane(transformation: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """`transformation` sees one problem, whose parameters are a tuple of scalars.

    `update` needs the keywords of Levenberg–Marquardt, the lanes' `data`, and `loss_for`, which turns one lane's data
    into the `value_fn` of optax's line searches.
    """
    transformation = optax.with_extra_args_support(transformation)

    def init(params: Any) -> Any:
        return jax.vmap(lambda point: transformation.init(tuple(point)), -1, -1)(params)

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        loss_for: Callable[[Any], Any] = known.pop("loss_for")

        def update_one(gradient: Array, state: Any, point: Array, lane: dict[str, Any]) -> tuple[Array, Any]:
            steps, state = transformation.update(
                tuple(gradient),
                state,
                tuple(point),
                value=lane["value"],
                value_fn=loss_for(lane["data"]),
                grad=tuple(gradient),
                curvature=tuple(tuple(row[: i + 1]) for i, row in enumerate(lane["curvature"])),
                lower=tuple(lane["lower"]),
                upper=tuple(lane["upper"]),
            )
            return jnp.stack(steps), state

        return jax.vmap(update_one, -1, -1)(updates, state, params, known)

    return optax.GradientTransformationExtraArgs(init, update)


class _State(Module):
    best: Quadratic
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
        return _State(Quadratic.unknown(params), zero + damping / _LOWER, zero + 1, zero > 0)

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        here = Quadratic(params, known["value"], updates, known["curvature"])
        improved = here.value < state.best.value
        detour = ~improved & ~state.on_detour & (here.value < _DETOUR_LIMIT * state.best.value)
        best = where_lanes(improved, here, state.best)
        anchor = where_lanes(detour, here, best)

        # Nielsen's rule: trust the quadratic model as far as it has proved right.
        achieved = jnp.minimum((state.best.value - here.value) / state.predicted_gain, 1)
        factor = jnp.where(improved, jnp.maximum(_LOWER, 1 - (2 * achieved - 1) ** 3), jnp.where(detour, 1, _RAISE))
        damping = jnp.clip(state.damping * factor, 10 * jnp.finfo(factor.dtype).eps, 1e10)

        step = anchor.step(jnp.where(detour, 2 * damping, damping), known["lower"], known["upper"])
        gain = anchor.decrease(step)
        state = _State(best, damping, jnp.where(detour, state.predicted_gain, jnp.maximum(gain, 1e-30)), detour)
        return anchor.params + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)
