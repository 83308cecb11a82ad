"""The loss along one axis, for each way of encoding it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class SliceProfile(NamedTuple):
    """A rectangle of this `width`, whose sides are blurred by a Gaussian with the deviation `edge`. Both are in
    nominal thicknesses. The loss is its Fourier transform (Fernández-Seara and Wehrli, 2000)."""

    width: float = 1.0
    edge: float = 0.1

    def loss(self, spread: Float[np.ndarray, " voxels"], times: np.ndarray) -> Float[np.ndarray, "voxels echoes"]:
        """`spread` is the field's change across the nominal thickness, in Hz."""
        cycles = np.outer(spread, times).astype(np.float32)
        return np.sinc(self.width * cycles) * np.exp(-((2 * np.pi * self.edge * cycles) ** 2) / 2)

    def describe(self) -> str:
        return f"a slice {self.width:.2f} times as thick as stated, with sides blurred by {self.edge:.2f} of that"


class KSpaceFilter(NamedTuple):
    """Along a Fourier-encoded axis, a gradient moves the echo through k-space, towards the edge of what is sampled.

    Attributes:
        taper: The share of the sampled range over which a Tukey window falls: 0 is no filter, and 1 is Hann's.
        pedestal: The value to which it falls.
        extent: The share of k-space that was sampled. It is under 1 for an interpolated image.
        wraps: 0 if the object may go on beyond the image. Otherwise the image is the whole field of view, and this is
            the sign of the unpaired last frequency.
    """

    taper: float = 0.0
    pedestal: float = 0.0
    extent: float = 1.0
    wraps: int = 0

    def window(self, k: np.ndarray) -> np.ndarray:
        """At frequencies in cycles for each voxel."""
        place = 2 * abs(k - 1e-6 * self.wraps) / self.extent
        falling = np.cos(np.pi / 2 * ((place - 1) / max(self.taper, 1e-6) + 1).clip(0, 1)) ** 2
        return (self.pedestal + (1 - self.pedestal) * falling) * (place <= 1) if self.taper else 1.0 * (place <= 1)

    def rounded(self) -> "KSpaceFilter":
        """Close filters share one rebuilt object."""
        return KSpaceFilter(round(2 * self.taper) / 2, round(4 * self.pedestal) / 4, 1.0, abs(self.wraps))

    def describe(self) -> str:
        window = f"a Tukey filter with a taper of {self.taper:.2f} down to {self.pedestal:.2f}"
        interpolated = f", over {self.extent:.0%} of k-space" if self.extent < 1 else ""
        return f"Fourier encoding with {window if self.taper else 'no filter'}{interpolated}"
