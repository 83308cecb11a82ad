"""The optimisers that a fit can use, and how long each is given.

Their code is in `transformations`. A run that finds its programs stored never needs that, nor waits to import optax.
"""

from typing import TYPE_CHECKING, NamedTuple, Union

from ..common.errors import InputError

if TYPE_CHECKING:
    import optax

Optimizer = Union[str, "optax.GradientTransformation"]


class Allowance(NamedTuple):
    """`slowness` multiplies the step limits, and `patience` is the stopping rule's."""

    slowness: int
    patience: int


_ALLOWANCES = {"lm": Allowance(1, 2), "lbfgs": Allowance(5, 8), "adam": Allowance(25, 50)}


def allowance(choice: Optimizer) -> Allowance:
    """For a name, or any optax transformation. Anything else is refused."""
    if isinstance(choice, str) and choice in _ALLOWANCES:
        return _ALLOWANCES[choice]

    import optax

    if not isinstance(choice, optax.GradientTransformation):
        raise InputError(f"unknown optimizer {choice!r}; choose {', '.join(_ALLOWANCES)}, or an optax transformation")
    return _ALLOWANCES["adam"]
