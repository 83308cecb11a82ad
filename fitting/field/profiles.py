"""The loss along one axis, for each way of encoding it."""

from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from .differences import Differences

# Points of the simulated object in each voxel, and the voxels over which it fades beyond an end that it outlasts.
_OVERSAMPLING, _MARGIN = 4, 16


class SliceProfile(NamedTuple):
    """A rectangle of this `width`, whose sides are blurred by a Gaussian with the deviation `edge`. Both are in
    nominal thicknesses. The loss is its Fourier transform (Fernández-Seara and Wehrli, 2000)."""

    width: float = 1.0
    edge: float = 0.1

    RANGES = MappingProxyType({"width": (0.0, 1.5), "edge": (0.0, 0.6)})  # type: ignore[misc]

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

    RANGES = MappingProxyType({"taper": (0.0, 1.0), "pedestal": (0.0, 1.0), "extent": (0.4, 1.0)})  # type: ignore[misc]

    def window(self, k: np.ndarray) -> np.ndarray:
        """At frequencies in cycles for each voxel."""
        place = 2 * abs(k - 1e-6 * self.wraps) / self.extent
        falling = np.cos(np.pi / 2 * ((place - 1) / max(self.taper, 1e-6) + 1).clip(0, 1)) ** 2
        return (self.pedestal + (1 - self.pedestal) * falling) * (place <= 1) if self.taper else 1.0 * (place <= 1)

    def describe(self) -> str:
        window = f"a Tukey filter with a taper of {self.taper:.2f} down to {self.pedestal:.2f}"
        interpolated = f", over {self.extent:.0%} of k-space" if self.extent < 1 else ""
        return f"Fourier encoding with {window if self.taper else 'no filter'}{interpolated}"


class VoxelSpread:
    """The voxel spread function (Yablonskiy, Sukstanskii, Luo and Wang, 2013) of some lines of an image.

    The object is rebuilt on a finer grid, from the amplitudes and the field, and is then imaged again at each echo. So
    the loss includes what leaks in from the neighbours, and the ringing from distant edges.
    """

    def __init__(
        self, amplitude: Float[np.ndarray, "lines voxels"], differences: Differences, times: Any, wraps: bool
    ) -> None:
        margin, size = 0 if wraps else _MARGIN, amplitude.shape[1]
        self._inside, self._size = slice(margin, margin + size), size + 2 * margin
        fading = np.pad(np.ones(size), margin, "linear_ramp")
        amplitude = np.pad(amplitude, ((0, 0), (margin, margin)), "edge") * np.sin(np.pi / 2 * fading) ** 2
        # Each has an entry more at either end, so that the outer voxels have a slope throughout.
        phase, frequency = (
            np.pad(x * (differences.weight > 0), ((0, 0), (margin + 1, margin + 1)), "edge").cumsum(1)
            for x in (differences.phase, differences.frequency)
        )
        phase, frequency = (np.pad(x, ((0, 0), (1, 0))) for x in (phase, frequency))
        places = (np.arange(_OVERSAMPLING * self._size) + 0.5) / _OVERSAMPLING - 0.5
        amplitude = np.pad(amplitude, ((0, 0), (1, 1)), "edge")
        times = np.append(0, times).astype(np.float32)[:, None, None]

        angles = _at(phase, places + 1) + 2 * np.pi * times * _at(frequency, places + 1)
        spectra = fft.fft(_at(amplitude, places + 1) * (np.cos(angles) + 1j * np.sin(angles)))
        # An even count has two frequencies at its ends, of which a window keeps one.
        self._orders = np.arange(-(self._size // 2), self._size // 2 + 1)
        centring = np.exp(-2j * np.pi * self._orders / self._size * places[0]).astype(np.complex64)
        self._spectra = spectra[..., self._orders] * centring
        self._turned_back = np.exp(-2j * np.pi * times * np.float32(frequency[:, 1:-1][:, self._inside]))

    def loss(self, k_space_filter: KSpaceFilter) -> Complex[np.ndarray, "lines voxels echoes"]:
        spectra = self._spectra * k_space_filter.window(self._orders / self._size).astype(np.float32)
        if self._size % 2 == 0:
            spectra[..., 0] += spectra[..., -1]
            spectra[..., 0] /= 1 if k_space_filter.wraps else 2
        images = fft.ifft(fft.ifftshift(spectra[..., : self._size], axes=-1))[..., self._inside] * self._turned_back
        return np.moveaxis(images[1:] / np.where(images[0] == 0, 1, images[0]), 0, -1)


def _at(values: Float[np.ndarray, "lines voxels"], places: np.ndarray) -> Float[np.ndarray, "lines places"]:
    """By linear interpolation."""
    below, share = places.astype(int), places % 1
    return (values[:, below] * (1 - share) + values[:, below + 1] * share).astype(np.float32)
