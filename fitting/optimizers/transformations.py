"""optax transformations for many independent problems ("lanes") at once. They are the last axis of every array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from .levenberg_marquardt import levenberg_marquardt
from .whitening import whitened

# The steps between warm restarts.
_CYCLE = 5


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
