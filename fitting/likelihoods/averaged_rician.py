"""The noise of a mean of magnitude images, such as a diffusion shell's."""

from ..common.arrays import Curves, Lanes, namespace
from ..noise.magnitude import variance_of_magnitude
from .rician import Rician


class AveragedRician(Rician):
    """Each sample is the mean of as many magnitudes as its weight says, and σ is the noise level of one of them.

    Averaging leaves the floor where it is, and narrows the spread about it. That spread is then close to normal.
    """

    def log_density(self, data: Curves, signal: Curves, sigma: Lanes) -> Curves:
        xp, counts = namespace(data), self.root_weights**2
        variance = variance_of_magnitude(signal / sigma[None], self.channels)
        residual = (self.mean(signal, sigma)[0] - data) / sigma[None]
        normal = xp.where(xp.isnan(data), 0, -(counts * residual**2 / variance + xp.log(variance)) / 2)
        return xp.where(counts > 1, normal, super().log_density(data, signal, sigma))
