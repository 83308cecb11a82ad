"""The voxel spread function (Yablonskiy, Sukstanskii, Luo and Wang, 2013) along a Fourier-encoded axis.

The object is rebuilt on a finer grid, from the amplitudes and the field, and is then imaged again at each echo. So the
loss includes what leaks in from the neighbours, and the ringing from distant edges.
"""

import functools

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage

from ..common.arrays import phasors
from .differences import Differences
from .profiles import KSpaceFilter

Lines = Float[np.ndarray, "lines voxels"]

# Points of the object in each voxel, and the voxels over which it fades beyond an end of the image that it outlasts.
_OVERSAMPLING, _MARGIN = 2, 12
# The filter is undone only where it passes more than about this.
_LEAST_PASSED = 0.12
# How often the differences are corrected, and the deviation, in voxels, by which each result is smoothed.
_CORRECTIONS, _STEADYING = 4, 0.5


class VoxelSpread:
    """For some lines of an image, which was made with about this filter."""

    def __init__(self, amplitude: Lines, differences: Differences, times: np.ndarray, k_filter: KSpaceFilter) -> None:
        margin, size = 0 if k_filter.wraps else _MARGIN, amplitude.shape[1]
        self._inside, self._size = slice(margin, margin + size), size + 2 * margin
        # An even count has two frequencies at its ends, of which a window keeps one.
        self._orders = np.arange(-(self._size // 2), self._size // 2 + 1)
        places = (np.arange(_OVERSAMPLING * self._size) + 0.5) / _OVERSAMPLING - 0.5

        fading = np.sin(np.pi / 2 * np.pad(np.ones(size), margin, "linear_ramp")) ** 2
        amplitude = self._sharpened(np.pad(amplitude, ((0, 0), (margin, margin)), "edge") * fading, k_filter, places)
        # Each has an entry more at either end, so that the outer voxels have a slope throughout.
        steps = (np.pad(x, ((0, 0), (margin + 1, margin + 1)), "edge") for x in differences.filled()[:2])
        frequency, phase = (np.pad(x.cumsum(1), ((0, 0), (1, 0))) for x in steps)

        times = np.append(0, times).astype(np.float32)[:, None, None]
        angles = _at(phase, places + 1) + 2 * np.pi * times * _at(frequency, places + 1)
        spectra = fft.fft(amplitude * phasors(angles), overwrite_x=True).take(self._orders, axis=-1)
        self._spectra = spectra * np.exp(-2j * np.pi * self._orders / self._size * places[0]).astype(np.complex64)
        self._times, self._frequency = times[1:], np.float32(frequency[:, 1:-1][:, self._inside])

    @functools.cached_property
    def _turned_back(self) -> Complex[np.ndarray, "echoes lines voxels"]:
        return phasors(-2 * np.pi * self._times * self._frequency)

    def images(self, k_filter: KSpaceFilter) -> Complex[np.ndarray, "1+echoes lines voxels"]:
        """At t = 0, and then at the echoes. Nothing decays."""
        spectra = self._spectra * k_filter.window(self._orders / self._size).astype(np.float32)
        if self._size % 2 == 0:
            spectra[..., 0] += spectra[..., -1]
            spectra[..., 0] /= 1 if k_filter.wraps else 2
        return fft.ifft(fft.ifftshift(spectra[..., : self._size], axes=-1))[..., self._inside]

    def loss(self, k_filter: KSpaceFilter) -> Complex[np.ndarray, "lines voxels echoes"]:
        images = self.images(k_filter)
        return np.moveaxis(images[1:] * self._turned_back * (1 / np.where(images[0] == 0, 1, images[0])), 0, -1)

    def _sharpened(
        self, amplitude: Lines, k_filter: KSpaceFilter, places: np.ndarray
    ) -> Float[np.ndarray, "lines places"]:
        """Wiener's filter undoes the scanner's, and the result is interpolated without adding any frequency."""
        k = fft.rfftfreq(self._size)
        passed = k_filter._replace(wraps=0).window(k)
        spectra = fft.rfft(amplitude) * passed / (passed**2 + _LEAST_PASSED**2) * np.where(k < 0.5, 1, 0.5)
        return fft.irfft(spectra * np.exp(2j * np.pi * k * places[0]), len(places)).astype(np.float32)


def true_differences(
    amplitude: Lines, measured: Differences, times: np.ndarray, decay: np.ndarray, k_filter: KSpaceFilter
) -> Differences:
    """Near an edge, blurring draws a voxel's field towards that of its bright neighbour. These are the differences
    whose image would show the `measured` ones, by Van Cittert's iteration. `decay` is that of a typical voxel."""
    if k_filter.wraps:  # the two ends of the image are mixed, and their fields are unrelated
        measured = measured._replace(weight=np.pad(measured.weight[:, 1:-1], ((0, 0), (1, 1))))
    true = measured
    for _ in range(_CORRECTIONS):
        images = np.moveaxis(VoxelSpread(amplitude, true, times, k_filter).images(k_filter)[1:], 0, -1)
        seen = Differences.of_signals(images[None] * np.float32(decay / (amplitude.max() * decay.max() or 1)), times)
        errors = (np.where(seen.weight[0] > 0, one - other[0], 0) for one, other in zip(measured, seen, strict=True))
        frequency = _with_neighbours(true.frequency + next(errors), measured.weight)
        turns = _with_neighbours(np.exp(1j * (true.phase + np.sin(next(errors)))), measured.weight)
        true = true._replace(frequency=frequency, phase=np.angle(turns))
    return true


def _with_neighbours(values: np.ndarray, weight: Lines) -> np.ndarray:
    """A mean by precision. Undoing the blur adds noise, most of all at an edge, where the signal is weak."""
    precision = (weight / (weight.max() or 1)) ** 2
    total, count = (ndimage.gaussian_filter1d(x, _STEADYING, mode="constant") for x in (precision * values, precision))
    return total / np.where(count > 0, count, 1)


def _at(values: Lines, places: np.ndarray) -> Float[np.ndarray, "lines places"]:
    """By linear interpolation."""
    below, share = places.astype(int), places % 1
    return (values[:, below] * (1 - share) + values[:, below + 1] * share).astype(np.float32)
