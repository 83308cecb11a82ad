"""The choices that decide a fit's result. This is their one list: `fit` and the commands both fill it in."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import optax

from .. import optimizers
from ..common.errors import InputError, require_choice
from ..kernels import SOLVERS
from ..noise.air import MOST_CHANNELS

Range = tuple[Any, Any]  # None leaves that side at its default


@dataclass(frozen=True)
class Choices:
    """`fitting.fit` describes them. Some are left out of comparisons, because a plan holds their checked form."""

    models: Sequence[Any] | None = field(default=None, compare=False)
    solver: str = "contour"
    optimizer: str | optax.GradientTransformation = "lm"
    procedure: str = "global"
    bounds: Mapping[str, Range] | None = field(default=None, compare=False)
    fix: Mapping[str, float] | None = field(default=None, compare=False)
    sigma: float | None = None
    channels: int = 1
    clipped_at: float | str | None = field(default="auto", compare=False)
    attribute: bool = False
    cross_validate: bool = False

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, SOLVERS)
        require_choice("procedure", self.procedure, ("global", "paper"))
        optimizers.resolve(self.optimizer)
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma must be positive; got {self.sigma}")
        if self.channels not in range(1, MOST_CHANNELS + 1):
            raise InputError(f"channels must be a whole number from 1 to {MOST_CHANNELS}; got {self.channels}")
        is_ceiling = isinstance(self.clipped_at, numbers.Real) and float(self.clipped_at) > 0
        if not is_ceiling and self.clipped_at not in ("auto", None):
            raise InputError(f"the clipping level must be positive, auto or none; got {self.clipped_at!r}")
