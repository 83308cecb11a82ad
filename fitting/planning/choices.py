"""The choices that decide a fit's result. This is their one list: `fit` and the commands both fill it in."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .. import optimizers
from ..common.messages import InputError, require_choice
from ..kernels import SOLVERS
from ..likelihoods import Likelihood
from ..noise.estimates import MOST_CHANNELS

CHANNELS_NEED_RICIAN = "channels describes the noise of a Rician fit; add --noise rician, or in Python give sigma"

Range = tuple[Any, Any]  # None leaves that side at its default


@dataclass(frozen=True)
class Choices:
    """`fitting.fit` describes them. Two are equal if a chunk's least-squares fit cannot tell them apart, given the
    checked models, bounds, likelihood and ceilings that a plan holds.

    `sigma` is the noise level as it was given, whichever the `noise`. `channels` is None if it is to be estimated.
    """

    models: Sequence[Any] | None = field(default=None, compare=False)
    solver: str = "contour"
    optimizer: optimizers.Optimizer = "lm"
    procedure: str = "global"
    bounds: Mapping[str, Range] | None = field(default=None, compare=False)
    fix: Mapping[str, float] | None = field(default=None, compare=False)
    max_b: float | None = field(default=None, compare=False)
    shells: bool = field(default=True, compare=False)
    noise: str | Likelihood | None = field(default=None, compare=False)
    sigma: float | None = field(default=None, compare=False)
    noise_floor: float | None = field(default=None, compare=False)
    channels: int | None = field(default=1, compare=False)
    clipped_at: float | str | None = field(default="auto", compare=False)
    attribute: bool = False
    cross_validate: bool = False
    posterior: bool = field(default=False, compare=False)
    prior: str = field(default="image", compare=False)
    neighbours: bool = False
    use_phase: bool = field(default=False, compare=False)
    phase_planes: bool = field(default=False, compare=False)
    field_gradient: bool = field(default=True, compare=False)
    field_strength: float | None = field(default=None, compare=False)

    @property
    def is_slow(self) -> bool:
        """Whether least squares takes many times as long as by default."""
        return self.solver != "contour" or self.optimizer != "lm" or self.cross_validate

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, SOLVERS)
        require_choice("procedure", self.procedure, ("global", "paper"))
        optimizers.slowness(self.optimizer)
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma must be positive; got {self.sigma}")
        if self.noise_floor is not None:
            if not 0 < self.noise_floor < math.inf:
                raise InputError(f"the noise floor must be positive; got {self.noise_floor}")
            if self.sigma is not None or self.noise not in (None, "rician"):
                raise InputError("the noise floor sets the noise level of a Rician fit; leave out --sigma and --noise")
            object.__setattr__(self, "noise", "rician")
        if self.field_strength is not None and not 0 < self.field_strength < 30:
            raise InputError(f"the field strength is in tesla, such as 2.89; got {self.field_strength}")
        if not isinstance(self.noise, Likelihood | None):
            require_choice("noise", self.noise, ("gaussian", "rician"))
        if self.use_phase and self.noise == "rician":
            raise InputError("complex data have no noise floor, so a fit with the phase cannot be Rician as well")
        require_choice("prior", self.prior, ("image", "flat"))
        if not self.posterior and self.prior != "image":
            raise InputError("a prior belongs to the posterior; ask for it too (--posterior)")
        if self.sigma is not None and self.noise != "rician" and not self.posterior:
            raise InputError(
                "--sigma is the noise level of a Rician fit or a posterior; add --noise rician or --posterior"
            )
        if self.channels not in (None, *range(1, MOST_CHANNELS + 1)):
            raise InputError(f"channels must be a whole number from 1 to {MOST_CHANNELS}; got {self.channels}")
        # The posterior of a diffusion scan is Rician unasked.
        if (self.channels or 1) > 1 and self.noise != "rician" and not (self.posterior and self.noise is None):
            raise InputError(CHANNELS_NEED_RICIAN)
        is_ceiling = isinstance(self.clipped_at, numbers.Real) and float(self.clipped_at) > 0
        if not is_ceiling and self.clipped_at not in ("auto", None):
            raise InputError(f"the clipping level must be positive, auto or none; got {self.clipped_at!r}")
