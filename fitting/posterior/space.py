"""The space in which posteriors are sampled.

Each nonlinear parameter's place within its bounds, on a logarithmic scale if it is declared so, is a fraction u. Its
axis here is z = Φ⁻¹(u). That has no bounds, and the flat prior is the standard normal law.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from ..models.coordinates import Parameters
from ..planning.bounds import Bounds, is_fixed
from .mixture import Mixture

Positions = Float[np.ndarray, "axes *points"]

# Of the starting prior, so that no value within the bounds is ruled out.
FLAT_SHARE = 0.02


class Space:
    def __init__(self, bounds: Bounds) -> None:
        self.bounds, self.model = bounds, bounds.model
        self.dimensions = len(bounds.limits)
        self.free_dimensions = sum(not is_fixed(ends) for ends in bounds.limits.values())

    def values(self, z: Positions) -> Parameters:
        """The parameters in the forms that are bounded."""
        values = {}
        for (name, (low, high)), fraction in zip(self.bounds.limits.items(), ndtr(z), strict=True):
            is_log = self.model.declared[name].log
            values[name] = low * (high / low) ** fraction if is_log else low + (high - low) * fraction
        return values

    def coordinates(self, z: Positions) -> Any:
        """The same points as the model's kernel takes them."""
        return self.bounds.coordinates.encode(self.values(z))

    def is_allowed(self, x: np.ndarray) -> np.ndarray:
        """Where several points stand for the same parameters, only one counts."""
        return (np.asarray(self.bounds.coordinates.canonical(x)) == x).all(0)

    def flat_prior(self) -> Mixture:
        return Mixture.normal(np.zeros(self.dimensions), np.ones(self.dimensions))

    def wide_prior(self) -> Mixture:
        """Where a learned prior starts. It is what each parameter declares, unless the user has bounded that one."""
        means, spreads = np.zeros(self.dimensions), np.ones(self.dimensions)
        for axis, name in enumerate(self.bounds.limits):
            if name not in self.bounds.ranges:
                median, spreads[axis] = self.model.declared[name].starting_prior
                means[axis] = ndtri(median)
        return Mixture.normal(means, spreads).blended(self.flat_prior(), FLAT_SHARE)
