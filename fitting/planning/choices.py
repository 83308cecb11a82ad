"""The choices that decide a fit's result. This is their one list: `fit` and the commands both fill it in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import optax

from .. import optimizers
from ..common.errors import InputError, require_choice
from ..kernels import SOLVERS

Range = tuple[Any, Any]  # None leaves that side at its default


@dataclass(frozen=True)
class Choices:
    """`fitting.fit` describes them. Models and bounds are left out of comparisons: a plan holds their checked form."""

    models: Sequence[Any] | None = field(default=None, compare=False)
    solver: str = "contour"
    optimizer: str | optax.GradientTransformation = "lm"
    procedure: str = "global"
    bounds: Mapping[str, Range] | None = field(default=None, compare=False)
    fix: Mapping[str, float] | None = field(default=None, compare=False)
    sigma: float | None = None
    attribute: bool = False
    cross_validate: bool = False

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, SOLVERS)
        require_choice("procedure", self.procedure, ("global", "paper"))
        optimizers.resolve(self.optimizer)
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma must be positive; got {self.sigma}")
