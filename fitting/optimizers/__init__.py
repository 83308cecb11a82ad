"""The optimisers that a fit can use, and how long each is given.

Their code is in `transformations`. A run that finds its programs stored never needs that, nor waits to import optax.
"""

from typing import TYPE_CHECKING, Union

from ..common.messages import InputError

if TYPE_CHECKING:
    import optax

Optimizer = Union[str, "optax.GradientTransformation"]

_SLOWNESS = {"lm": 1, "lbfgs": 5, "adam": 5}
_SLOWNESS_OF_OTHERS = 25


def slowness(choice: Optimizer) -> int:
    """What multiplies the step limits, for a name or any optax transformation. Anything else is refused."""
    if isinstance(choice, str) and choice in _SLOWNESS:
        return _SLOWNESS[choice]

    import optax

    if not isinstance(choice, optax.GradientTransformation):
        raise InputError(f"unknown optimizer {choice!r}; choose {', '.join(_SLOWNESS)}, or an optax transformation")
    return _SLOWNESS_OF_OTHERS
