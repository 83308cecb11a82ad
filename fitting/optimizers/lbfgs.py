"""L-BFGS inside a box, with one evaluation a step.

Clipping the steps of `optax.lbfgs` is not enough: its direction keeps pushing into a bound, and the search stalls
short of the constrained optimum. Here the coordinates that press on a bound are taken out of the direction.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Vector = Float[Array, " coordinates"]


class _State(eqx.Module):
    x: Vector
    value: Float[Array, ""]
    direction: Vector
    held: Array
    memory: optax.OptState


def projected_lbfgs(memory_size: int = 6) -> optax.GradientTransformationExtraArgs:
    """`update` needs the keywords `value`, `lower` and `upper`. A step that did not help is shortened."""
    quasi_newton = optax.scale_by_lbfgs(memory_size)

    def init(params: Any) -> Any:
        x = jnp.stack(params)
        return _State(
            x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x), jnp.zeros(x.shape, bool), quasi_newton.init(x)
        )

    def update(updates: Any, state: Any, params: Any = None, **known: Any) -> tuple[Any, Any]:
        x, gradient, lower, upper = (jnp.stack(v) for v in (params, updates, known["lower"], known["upper"]))
        held = jnp.where(gradient > 0, x <= lower, x >= upper)
        gradient = jnp.where(held, 0, gradient)
        direction, memory = quasi_newton.update(gradient, state.memory, x)
        direction = jnp.where(held, 0, direction)

        # Curvature learnt with other coordinates held, or that points uphill, is forgotten.
        stale = (held != state.held).any() | ~(jnp.sum(direction * gradient) > 0) | jnp.isinf(state.value)
        downhill = 0.02 * gradient / (jnp.linalg.norm(gradient) + 1e-30)
        fresh = downhill, quasi_newton.update(gradient, quasi_newton.init(x), x)[1]
        direction, memory = optax.tree.where(stale, fresh, (direction / jnp.maximum(1, abs(direction).max()), memory))

        moved = _State(x, known["value"], direction, held, memory)
        shortened = dataclasses.replace(state, direction=0.25 * state.direction)
        state = optax.tree.where(known["value"] < state.value, moved, shortened)
        return tuple(state.x - state.direction - x), state

    return optax.GradientTransformationExtraArgs(init, update)
