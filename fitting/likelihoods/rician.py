"""The noise of magnitude images."""

import equinox as eqx

from ..common.arrays import Curves, Lanes, namespace
from ..noise.magnitude import expected_magnitude, log_likelihood, without_floor
from .base import Likelihood


class Rician(Likelihood):
    """Rice's law for one channel, and the non-central chi law for the root sum of squares of several.

    The data are compared with their expected magnitude, which has a floor (Gudbjartsson and Patz, 1995).
    """

    channels: int = eqx.field(static=True, default=1)

    def mean(self, signal: Curves, sigma: Lanes) -> tuple[Curves, Curves]:
        return expected_magnitude(signal, sigma[None], self.channels)

    def without_bias(self, data: Curves, sigma: Lanes) -> Curves:
        return without_floor(data, sigma[None], self.channels)

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        xp = namespace(data)
        return xp.where(xp.isnan(data), 0, log_likelihood(data, signal, sigma[None], self.channels))
