"""Time meshes, and the tempered Caputo operator on one, acting on a state flattened to one vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PyTree

from .checks import concrete, inexact, require_nonnegative, require_order, require_positive

Vector = Inexact[Array, " components"]


class Operator(eqx.Module):
    """e^(−ρt) D^α e^(ρt), with t counted from `ts[0]`. `alpha` and `rho` have one entry, or one per component.

    So has the initial `slope`, without which no order may exceed 1.
    """

    ts: Float[Array, " points"]
    alpha: Float[Array, " #components"]
    rho: Float[Array, " #components"]
    slope: Inexact[Array, " #components"] | None = None

    @classmethod
    def checked(cls, ts: ArrayLike, alpha: PyTree, rho: PyTree, state: PyTree, slope: PyTree = None) -> "Operator":
        """Raises ValueError for what is already known to be wrong; `is_valid` covers the rest."""
        highest, advice = (1, ", or up to 2 with method=Adaptive() and a slope") if slope is None else (2, "")
        jax.tree.map(lambda leaf: require_order(leaf, highest, advice), alpha)
        jax.tree.map(lambda leaf: require_nonnegative("rho", leaf), rho)
        mesh = inexact(ts)
        if mesh.ndim != 1 or len(mesh) < 2:
            raise ValueError(f"ts must be one-dimensional with at least two times; got shape {mesh.shape}")
        dtype = jnp.finfo(jnp.result_type(mesh, *jax.tree.leaves((alpha, rho, state)))).dtype
        if (known := concrete(ts)) is not None:
            _require_increasing(known.astype(dtype))
        alpha, rho = (_per_component(name, c, state).astype(dtype) for name, c in (("alpha", alpha), ("rho", rho)))
        return cls(mesh.astype(dtype), alpha, rho, None if slope is None else _per_component("slope", slope, state))

    @property
    def steps(self) -> int:
        return len(self.ts) - 1

    def step_size(self, n: Array) -> Float[Array, ""]:
        return self.ts[n] - self.ts[n - 1]

    def next_step_size(self, n: Array) -> Float[Array, ""]:
        """After the last step, that step's size again."""
        return self.step_size(jnp.minimum(n + 1, self.steps))

    def is_valid(self) -> Bool[Array, ""]:
        highest = 1 if self.slope is None else 2
        return (
            ((self.alpha > 0) & (self.alpha <= highest)).all() & (self.rho >= 0).all() & (jnp.diff(self.ts) > 0).all()
        )


def _require_increasing(ts: np.ndarray) -> None:
    steps = np.diff(ts)
    if np.isfinite(ts).all() and (steps > 0).all():
        return
    message = f"ts must be finite and strictly increasing, in {ts.dtype}"
    if ts[0] != 0 and steps[0] == 0 and (steps >= 0).all():
        message += (
            f"; its first steps were rounded away when {ts[0]:g} was added to them. Solve on the mesh from 0, and add "
            f"{ts[0]:g} to t inside f; or lower the grading; or use method=Adaptive()"
        )
    raise ValueError(message)


def _per_component(name: str, coefficient: PyTree, state: PyTree) -> Float[Array, " #components"]:
    if isinstance(state, jax.Array):
        coefficient = jnp.asarray(coefficient)
    if eqx.is_array_like(coefficient) and jnp.ndim(coefficient) == 0:
        return jnp.reshape(coefficient, 1)

    def spread(value: ArrayLike, branch: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(value, leaf.shape), branch)

    try:
        return flatten(jax.tree.map(spread, coefficient, state))
    except ValueError as error:
        raise ValueError(f"{name} must be a scalar, or match the state's structure and shapes: {error}") from None


def flatten(tree: PyTree) -> Vector:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflattener(template: PyTree) -> Callable[[Array], PyTree]:
    """The inverse of `flatten`, along the last axis. Leaves that are real in `template` come back real."""
    leaves, structure = jax.tree.flatten(template)
    ends = np.cumsum([leaf.size for leaf in leaves])

    def restore(part: Array, like: Any) -> Array:
        return (part if jnp.iscomplexobj(like) else part.real).reshape(part.shape[:-1] + like.shape)

    return lambda flat: jax.tree.unflatten(structure, map(restore, jnp.split(flat, ends[:-1], axis=-1), leaves))


def graded_mesh(t_end: ArrayLike, steps: int, grading: ArrayLike = 1.0) -> Float[Array, " steps+1"]:
    """The times t_end · (n / steps)^grading for n = 0 … steps.

    Crowding the points near 0 restores a method's order on solutions that behave like t^α there;
    `method.grading(alpha)` gives the exponent that a method needs.

    >>> graded_mesh(1.0, 2, 2.0).tolist()
    [0.0, 0.25, 1.0]
    """
    if steps != int(steps) or steps < 1:
        raise ValueError(f"steps must be a whole number, at least 1; got {steps}")
    require_positive("t_end", t_end)
    require_positive("grading", grading)
    # A mesh that is known while tracing lets the fast methods size their memory to it.
    with jax.ensure_compile_time_eval():
        later = jnp.asarray(t_end) * jnp.asarray(np.arange(1, steps + 1) / steps) ** grading
        ts = jnp.concatenate([jnp.zeros(1, later.dtype), later])
    known = concrete(ts)
    if known is not None and not (np.diff(known) > 0).all():
        cure = "use method=Adaptive(), which needs no mesh"
        if ts.dtype != jnp.float64:
            cure = 'enable float64 with jax.config.update("jax_enable_x64", True), and give float64 values'
        raise ValueError(
            f"{ts.dtype} cannot hold {steps} distinct steps with this grading, since the first is too short: lower the "
            f"grading or the number of steps, or {cure}"
        )
    return ts
