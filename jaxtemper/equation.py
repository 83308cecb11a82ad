"""A user's right-hand side, as the methods see it: on flat vectors, with its implicit step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .caputo import Operator, Vector, flatten, unflattener
from .methods.base import Block
from .newton import Newton
from .terms import LinearTerm, Semilinear

RightHandSide = Callable[[Array, Any, Any], Any]


class Equation:
    def __init__(self, f: RightHandSide, u0: PyTree, args: Any, operator: Operator, newton: Newton) -> None:
        self.f, self.args, self.ts, self.newton = f, args, operator.ts, newton
        if operator.slope is not None and jnp.iscomplexobj(operator.slope):
            u0 = jax.tree.map(lambda leaf: leaf + 0j, u0)
        state = _promote(self._evaluate, u0, args, operator.ts[0])
        self.u0, self.unflatten = flatten(state), unflattener(state)

    def _evaluate(self, t: Array, state: PyTree, args: Any) -> PyTree:
        """The slope of one array may come as a list, as SciPy's users write it."""
        slope = self.f(t, state, args)
        return jnp.asarray(slope) if isinstance(state, jax.Array) else slope

    def __call__(self, t: Array, u: Vector) -> Vector:
        state = self.unflatten(u)
        slopes = jax.tree.map(
            lambda leaf, slope: jnp.broadcast_to(slope, leaf.shape), state, self._evaluate(t, state, self.args)
        )
        return flatten(slopes).astype(u.dtype)

    def step(self, t: Array, base: Vector, gain: Array, guess: Vector) -> Vector:
        """The u with  u = base + gain · f(t, u),  or NaN."""
        f, scale = self.f, abs(self.u0).max().clip(1)
        if isinstance(f, LinearTerm):
            return self.on_vectors(f.step, t, base, gain)
        if not isinstance(f, Semilinear):
            return self.newton.root(lambda u: u - base - gain * self(t, u), guess, scale)

        def residual(u: Vector) -> Vector:
            nonlinear = jnp.ravel(f.nonlinear(t, self.unflatten(u), self.args))
            return u - self.on_vectors(f.linear.step, t, base + gain * nonlinear, gain)

        return self.newton.root(residual, guess, scale, dense=False)

    def on_vectors(
        self, solve: Callable[[Array, Array, Array, Any], Array], t: Array, rhs: Vector, gain: Array
    ) -> Vector:
        """`solve(t, rhs, gain, args)` of a linear term, which knows the state in its own shape."""
        shaped = self.unflatten(rhs)
        gains = jnp.broadcast_to(gain, rhs.shape).reshape(shaped.shape)
        return flatten(solve(t, shaped, gains, self.args)).astype(rhs.dtype)

    def slope(self) -> Vector:
        return self(self.ts[0], self.u0)

    def first_values(self, count: int, derivative: Callable[[Block], Block]) -> Block:
        def residual(us: Block) -> Block:
            return derivative(us) - jax.vmap(self)(self.ts[1 : count + 1], us)

        # Ill-conditioning keeps the corrections from becoming as small as in an ordinary step.
        newton = Newton(float(jnp.finfo(self.u0.dtype).eps) ** 0.4, self.newton.max_steps)
        return newton.root(residual, jnp.tile(self.u0, (count, 1)))


def _promote(f: RightHandSide, u0: PyTree, args: Any, t: Array) -> PyTree:
    """The state in a type that can hold f's values: a real u₀ may well have a complex slope."""

    def widen(leaf: Array, slope: jax.ShapeDtypeStruct) -> Array:
        if jnp.broadcast_shapes(leaf.shape, slope.shape) != leaf.shape:
            raise ValueError(f"shape {slope.shape} does not fit {leaf.shape}")
        return leaf.astype(jnp.result_type(leaf, t, 1j if slope.dtype.kind == "c" else 1.0))

    while True:
        slopes = jax.eval_shape(lambda u: f(t, u, args), u0)
        try:
            widened = jax.tree.map(widen, u0, slopes)
        except ValueError as error:
            raise ValueError(f"f(t, u, args) must return the structure and shapes of u0: {error}") from None
        if all(a.dtype == b.dtype for a, b in zip(*map(jax.tree.leaves, (u0, widened)), strict=True)):
            return widened
        u0 = widened
