"""Argument checks that raise when the value is known, and yield a flag when it is being traced.

`eqx.error_if` would raise under `jit` too, but it disables the persistent compilation cache and export to CUDA.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool


class PrecisionWarning(UserWarning):
    """The floating-point type or the method in use may not deliver the accuracy that was asked for."""


class ArgumentTypeError(ValueError, TypeError):
    """An argument is not a number at all."""


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is not known until run time."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else None
        return None if known is None else concrete(known)
    return np.asarray(value)


def known_leaves(tree: Any) -> np.ndarray | None:
    """All its numbers in one vector, or None if any is traced."""
    leaves = jax.tree.leaves(tree)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return None
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


def require(name: str, value: Any, holds: Callable[[Any], Any], demand: str) -> Bool[Array, "..."] | np.ndarray:
    """Where `holds(value)`. Raises ValueError if that is already known to fail somewhere."""
    known = concrete(value)
    if known is None:
        return holds(jnp.asarray(value))
    if known.dtype.kind not in "biufc":
        what = "a function; it cannot vary in time" if callable(value) else repr(value)
        raise ArgumentTypeError(f"{name} must be a number or an array, {demand}; got {what}")
    if np.iscomplexobj(known):
        raise ValueError(f"{name} must be real and {demand}; got a complex value")
    valid = np.asarray(holds(known))
    if not valid.all():
        raise ValueError(f"{name} must be {demand}; got {known[~valid].flat[0]}")
    return valid


def require_order(alpha: Any, highest: int = 1, advice: str = "") -> Bool[Array, "..."] | np.ndarray:
    return require("alpha", alpha, lambda a: (a > 0) & (a <= highest), f"in (0, {highest}]{advice}")


def require_positive(name: str, value: Any) -> Bool[Array, "..."] | np.ndarray:
    return require(name, value, lambda x: x > 0, "positive")


def require_nonnegative(name: str, value: Any) -> Bool[Array, "..."] | np.ndarray:
    return require(name, value, lambda x: (x >= 0) & (x < np.inf), "finite and not negative")


def nan_unless(valid: Any, value: Array) -> Array:
    """A product and not a `where`, so that derivatives are NaN as well."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def with_arrays(tree: Any) -> Any:
    """Its numbers as arrays, so that one compiled program serves all their values."""
    return jax.tree.map(lambda leaf: inexact(leaf) if eqx.is_array_like(leaf) else leaf, tree)


def inexact(value: Any) -> Array:
    """An array of floating or complex type, in the caller's precision."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def guarded(function: Callable[[Any], tuple[Any, Any]], argument: Any) -> Any:
    """The first result of `function(argument)`. Its second says whether the first is sound.

    In reverse mode, a result that nobody uses sends back 0 times its derivative, which is NaN if the step failed. So
    what an unsound result sends back is dropped: to `argument`, and to whatever `function` closes over.
    """
    return _call((eqx.filter_closure_convert(function, argument), argument))


@eqx.filter_custom_jvp
def _call(call: tuple[Any, Any]) -> Any:
    function, argument = call
    return function(argument)[0]


@_call.def_jvp
def _call_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    (call,), (change,) = primals, tangents
    varied, fixed = split_by_tangent(call, change)

    def of_varied(varied: Any) -> tuple[Any, Any]:
        function, argument = eqx.combine(varied, fixed)
        return function(argument)

    result, linear, is_sound = jax.linearize(of_varied, varied, has_aux=True)
    return result, linear(jax.tree.map(lambda tangent: jnp.where(is_sound, tangent, 0), change))


def split_by_tangent(tree: Any, tangent: Any) -> tuple[Any, Any]:
    """The leaves that are being differentiated, and the others. Equinox gives those a tangent of None."""
    has_tangent = jax.tree.map(
        lambda leaf, original: None if leaf is None else original is not None, tree, tangent, is_leaf=_is_none
    )
    return eqx.partition(tree, has_tangent)


def _is_none(leaf: Any) -> bool:
    return leaf is None
