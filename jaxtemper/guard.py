"""Keeping a failed step's NaN out of the gradients of everything before it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp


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
