"""The base of the engine's pytrees."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose methods are plain ones.

    Equinox makes a pytree of a method whenever one is looked up, and inspects every other attribute to see whether it
    is one. The engine never passes a method to JAX, and doing without that saves 3% of a fit.
    """

    if not TYPE_CHECKING:  # a type checker would take this to allow any attribute
        __getattribute__ = object.__getattribute__
