"""How the field differs between neighbours along one axis of an image. Differences need no unwrapping."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage

from ..common.arrays import phasors
from ..linear.complex_amplitude import bandwidth

# Neighbours are compared only if the fainter has this share of the other's signal, so that neither is air.
_LEAST_RATIO = 0.25
# The weighted mean cosine of the residuals, below which a difference of phase is not a straight line in time.
_COHERENT = 0.8
_SAMPLES_AT_ONCE = 2**16


class Differences(NamedTuple):
    """From each voxel to the next along the last axis.

    Attributes:
        frequency: In Hz.
        phase: At t = 0, in radians.
        weight: How far the frequency can be trusted. It is 0 where that is unknown.
    """

    frequency: Float[np.ndarray, "*lines pairs"]
    phase: Float[np.ndarray, "*lines pairs"]
    weight: Float[np.ndarray, "*lines pairs"]

    @classmethod
    def of_signals(cls, image: Complex[np.ndarray, "a b voxels echoes"], times: np.ndarray) -> "Differences":
        """Whatever phase the neighbours share, from the tissue or the scanner, cancels in their product."""
        blocks = np.array_split(image, min(len(image), 1 + image.size // _SAMPLES_AT_ONCE))
        found = (_line_of_phase(block, times.astype(np.float32)) for block in blocks)
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    @classmethod
    def of_map(cls, hertz: np.ndarray, amplitude: np.ndarray, times: np.ndarray) -> "Differences":
        """A map is often 0 outside its own mask, and may be aliased as the echoes would alias it."""
        is_known, band = np.isfinite(hertz) & ((hertz != 0) | ~hertz.any()), bandwidth(times)
        frequency = (np.diff(np.where(is_known, hertz, 0)) + band / 2) % band - band / 2
        weight = np.minimum(amplitude[..., 1:], amplitude[..., :-1]) * is_known[..., 1:] * is_known[..., :-1]
        return cls(frequency, 0 * frequency, weight * _are_alike(amplitude))

    def smoothed(self, widths: np.ndarray) -> "Differences":
        """By a Gaussian with these deviations, in voxels, which also fills small holes.

        Vessels and fat give outliers, so those are weighted down. Smoothing the residuals once more (Tukey's twicing)
        removes most of the bias at the tissue's edge.
        """
        if not widths.any() or not self.weight.any():
            return self

        def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
            total, count = (ndimage.gaussian_filter(x, widths, truncate=3) for x in (weight * values, weight))
            return total / np.where(count > 0, count, 1)

        def robust(smooth: np.ndarray) -> np.ndarray:
            residuals = abs(self.frequency - smooth)
            return self.weight / (1 + (residuals / (3 * np.median(residuals[self.weight > 0]) + 1e-6)) ** 2)

        smooth = mean(self.frequency, robust(mean(self.frequency, self.weight)))
        smooth += mean(self.frequency - smooth, robust(smooth))
        return Differences(smooth, self.phase, ndimage.gaussian_filter(self.weight, widths, truncate=3))

    def filled(self) -> "Differences":
        """Each that is unknown is replaced by the nearest known one on its line, or by 0 if there is none."""
        is_known, places = self.weight > 0, np.arange(self.weight.shape[-1])
        before = np.maximum.accumulate(np.where(is_known, places, -len(places)), axis=-1)
        after = np.minimum.accumulate(np.where(is_known, places, 2 * len(places))[..., ::-1], axis=-1)[..., ::-1]
        nearest = np.where(places - before <= after - places, before, after).clip(0, len(places) - 1)
        frequency, phase = (np.take_along_axis(x * is_known, nearest, axis=-1) for x in self[:2])
        return Differences(frequency, phase, self.weight)

    def gradient(self) -> Float[np.ndarray, "*lines voxels"]:
        """In Hz for each voxel, and NaN where it is unknown. A voxel with one neighbour gets it by extrapolation."""
        known = np.where(self.weight > 0, self.frequency, np.nan)
        padded = np.pad(known, [*[(0, 0)] * (known.ndim - 1), (2, 2)], constant_values=np.nan)
        far_before, before, after, far_after = (padded[..., i : i + known.shape[-1] + 1] for i in range(4))
        gradient = (before + after) / 2
        for other in (1.5 * before - 0.5 * far_before, 1.5 * after - 0.5 * far_after, before, after):
            gradient = np.where(np.isnan(gradient), other, gradient)
        return gradient

    def less_a_plane(self, slice_axis: int, is_tilted: bool) -> "Differences":
        """Less each slice's plane of least absolute deviations. Unless that `is_tilted`, it is level."""
        frequency = self.frequency.copy()
        for values, weight in zip(*(np.moveaxis(x, slice_axis, 0) for x in (frequency, self.weight)), strict=True):
            design = np.column_stack([np.ones(values.size), np.argwhere(np.ones(values.shape)) * is_tilted])
            residual = np.ones(values.size)
            for _ in range(8):
                root = np.sqrt(weight.ravel() / abs(residual).clip(0.5))
                residual = values.ravel() - design @ np.linalg.lstsq(design * root[:, None], values.ravel() * root)[0]
            values[:] = residual.reshape(values.shape)
        return self._replace(frequency=frequency)


def _are_alike(amplitude: Float[np.ndarray, "*lines voxels"]) -> Bool[np.ndarray, "*lines pairs"]:
    one, other = amplitude[..., :-1], amplitude[..., 1:]
    return np.minimum(one, other) > _LEAST_RATIO * np.maximum(one, other)


def _line_of_phase(image: Complex[np.ndarray, "a b voxels echoes"], times: np.ndarray) -> Differences:
    """The closest echoes give a first frequency, and Newton's method then finds the periodogram's peak."""
    image = np.ascontiguousarray(np.moveaxis(image, -1, 0))  # NumPy sums along a short last axis slowly
    sizes, gaps, column = abs(image), np.diff(times), times[:, None, None, None]
    both = sizes[..., 1:] * sizes[..., :-1]
    balance = both / (sizes[..., 1:] ** 2 + sizes[..., :-1] ** 2 + 1e-30)
    # The size of each product is the precision of its phase.
    product, weights = image[..., 1:] * image[..., :-1].conj() * balance, both * balance
    is_close = (gaps > 0) & (gaps < 1.25 / bandwidth(times))
    turn = sum(product[echo + 1] * product[echo].conj() for echo in np.flatnonzero(is_close))
    frequency, total = np.angle(turn) / (2 * np.pi * gaps[is_close].mean()), weights.sum(0) + 1e-30
    centred = column - np.tensordot(times, weights, 1) / total
    precision = (weights * centred**2).sum(0)
    for _ in range(2):
        turned = product * phasors(-2 * np.pi * column * frequency)
        mean = turned.sum(0)
        slope = ((turned * centred).sum(0) * mean.conj()).imag / (abs(mean) * precision + 1e-30)
        frequency = frequency + slope / (2 * np.pi)
    weight = np.sqrt(precision) * (abs(mean) > _COHERENT * total) * _are_alike(sizes[0])
    return Differences(frequency, np.angle(mean), weight)
