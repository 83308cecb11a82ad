"""The choices that decide a fit's result. This is their one list: `fit` and the commands both fill it in."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .. import optimizers
from ..common.messages import InputError, require_choice
from ..kernels import SOLVERS
from ..likelihoods import AveragedRician, ComplexGaussian, Gaussian, Likelihood, Rician
from ..noise.air import MOST_CHANNELS

Range = tuple[Any, Any]  # None leaves that side at its default


@dataclass(frozen=True)
class Choices:
    """`fitting.fit` describes them. Two are equal if a chunk's least-squares fit cannot tell them apart, given the
    checked models, bounds and ceilings that a plan holds. Unfinished runs are known by the fields that are compared,
    so a new one must be left out of `Plan.identity` while it has its default.
    """

    models: Sequence[Any] | None = field(default=None, compare=False)
    solver: str = "contour"
    optimizer: optimizers.Optimizer = "lm"
    procedure: str = "global"
    bounds: Mapping[str, Range] | None = field(default=None, compare=False)
    fix: Mapping[str, float] | None = field(default=None, compare=False)
    sigma: float | None = None
    channels: int = 1
    clipped_at: float | str | None = field(default="auto", compare=False)
    attribute: bool = False
    cross_validate: bool = False
    posterior: bool = field(default=False, compare=False)
    prior: str = field(default="image", compare=False)
    noise_level: ArrayLike | None = field(default=None, compare=False)
    use_phase: bool = field(default=False, compare=False)
    phase_planes: bool = field(default=False, compare=False)

    @property
    def is_slow(self) -> bool:
        """Whether least squares takes many times as long as by default."""
        return self.solver != "contour" or self.optimizer != "lm" or self.cross_validate

    @property
    def leaves_the_noise_open(self) -> bool:
        """Whether a posterior is wanted, and nothing was said of the noise. That of diffusion magnitudes is then
        Rician, because with no C to absorb the floor, it would be sure evidence for a fractional model."""
        return self.posterior and self.sigma is None and self.noise_level is None

    def likelihood(self, root_weights: Float[np.ndarray, "samples 1"]) -> Likelihood:
        """The one that these choices call for."""
        if self.sigma is not None:
            return (Rician if (root_weights == 1).all() else AveragedRician)(root_weights, self.channels)
        return ComplexGaussian(root_weights) if self.use_phase else Gaussian(root_weights)

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, SOLVERS)
        require_choice("procedure", self.procedure, ("global", "paper"))
        optimizers.slowness(self.optimizer)
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma must be positive; got {self.sigma}")
        if self.use_phase and self.sigma is not None:
            raise InputError("complex data have no noise floor, so a fit with the phase cannot be Rician as well")
        require_choice("prior", self.prior, ("image", "flat"))
        if not self.posterior and (self.prior != "image" or self.noise_level is not None):
            raise InputError("a prior and a noise level belong to the posterior; ask for it too (--posterior)")
        if self.noise_level is not None:
            levels = np.asarray(self.noise_level, float)
            if self.sigma is not None or not (np.isfinite(levels) & (levels > 0)).all():
                raise InputError("the noise level must be positive and finite, and given as noise_level or as sigma")
        if self.channels not in range(1, MOST_CHANNELS + 1):
            raise InputError(f"channels must be a whole number from 1 to {MOST_CHANNELS}; got {self.channels}")
        is_ceiling = isinstance(self.clipped_at, numbers.Real) and float(self.clipped_at) > 0
        if not is_ceiling and self.clipped_at not in ("auto", None):
            raise InputError(f"the clipping level must be positive, auto or none; got {self.clipped_at!r}")
