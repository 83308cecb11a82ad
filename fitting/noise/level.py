"""The noise level, from the voxels that are fitted. No air is needed.

Decays are smooth, so across a scan they span only a few directions in the space of the echoes, whatever their model.
What a voxel has along the other directions is noise. Where there are too few voxels to find those directions, the
residuals of the fits serve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .magnitude import signal_with_mean, variance_of_magnitude

_VOXELS_FOR_EACH_ECHO = 10
_FEWEST_FOR_DECAYS = 4
_MOST_VOXELS, _MOST_ECHOES = 20_000, 512
# A curve with this many degrees of freedom needs no help from others.
_ENOUGH_DEGREES_OF_FREEDOM = 100
# In voxels, along the finest axis.
SMOOTHING = 4.0


class Variances(NamedTuple):
    """Each voxel's own estimate, which is NaN if it has none, and the degrees of freedom that it has."""

    values: Float[np.ndarray, " voxels"]
    degrees_of_freedom: int

    def typical(self) -> float:
        """From the median, so that voxels with more than noise in them count for little."""
        known = self.values[np.isfinite(self.values)]
        if not len(known) or self.degrees_of_freedom < 1:
            return np.inf
        if len(known) < 10:
            return float(known.mean())
        return float(np.median(known) * self.degrees_of_freedom / special.chdtri(self.degrees_of_freedom, 0.5))


def outside_the_decays(
    signals: Float[np.ndarray, "voxels echoes"], usable: Bool[np.ndarray, " voxels"], times: np.ndarray | None = None
) -> Variances:
    """Along the weakest principal components. Each half of the voxels is measured by the other half's components,
    because a voxel's own noise would have a say in which are weakest.

    If complex signals have had their fitted frequencies taken out, give their `times`. That took out the noise along
    one direction too, which must then not pass for the weakest.
    """
    values, echoes = np.full(len(signals), np.nan, np.float32), signals.shape[1]
    voxels = np.flatnonzero(usable)
    if not 3 <= echoes <= _MOST_ECHOES or len(voxels) < _VOXELS_FOR_EACH_ECHO * echoes:
        return Variances(values, 0)
    wide, parts = (complex, 2) if np.iscomplexobj(signals) else (float, 1)
    halves, spectra = (voxels[::2], voxels[1::2]), []
    for half in halves:
        sample = signals[half[:: 1 + len(half) // _MOST_VOXELS]].astype(wide)
        moments = sample.conj().T @ sample / len(sample)
        if times is not None:
            turning = times / times.max() * np.linalg.eigh(moments)[1][:, -1]
            moments = moments + np.trace(moments).real * np.outer(turning, turning.conj())
        spectra.append(np.linalg.eigh(moments))

    # Real noise is not quite white, so the very weakest components alone would understate it.
    count = max(1, echoes - max(_FEWEST_FOR_DECAYS, echoes // 4))
    for half, (_, directions) in zip(halves, reversed(spectra), strict=True):
        for block in np.split(half, range(2**16, len(half), 2**16)):
            values[block] = np.mean(abs(signals[block].astype(wide) @ directions[:, :count]) ** 2, axis=1) / parts
    return Variances(values, parts * count)


def of_magnitudes(
    signals: Float[np.ndarray, "voxels echoes"], channels: int, counts: np.ndarray | float = 1.0
) -> float | None:
    """σ of one channel, from tissue alone, or None if there is too little. Near the floor, magnitudes vary by less.

    Each sample is the mean of so many `counts`.
    """
    sample = signals[:: 1 + len(signals) // (2 * _MOST_VOXELS)].astype(float)
    sample = sample[np.isfinite(sample).all(1)]
    means, shares = sample[:: 1 + len(sample) // 2000], np.ones(sample.shape[1])
    for _ in range(4):
        variance = outside_the_decays(sample * np.sqrt(counts / shares), np.ones(len(sample), bool)).typical()
        if not 0 < variance < np.inf:
            return None
        sigma = float(np.sqrt(variance))
        shares = variance_of_magnitude(signal_with_mean(means, sigma, channels) / sigma, channels).mean(0)
    return sigma


def pooled(variances: Variances) -> tuple[np.ndarray, float]:
    """One σ for all the curves, and the degrees of freedom that the others lend to each."""
    common = np.full(len(variances.values), variances.typical())
    if variances.degrees_of_freedom >= _ENOUGH_DEGREES_OF_FREEDOM:
        return np.sqrt(np.where(np.isfinite(variances.values), variances.values, common)), np.inf
    lent = variances.degrees_of_freedom * (int(np.isfinite(variances.values).sum()) - 1)
    return np.sqrt(common), max(lent, 0.1) if lent < 500 else np.inf


def smooth_in_space(variances: Variances, mask: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """σ for each voxel of the mask, in the order in which NIfTI stores them: a local mean that outliers cannot drag."""
    from scipy import ndimage

    inside = mask.T[ndimage.find_objects(mask.T.view(np.uint8))[0]]
    widths = (SMOOTHING * voxel_sizes[np.array(mask.shape) > 1].min(initial=np.inf) / voxel_sizes)[::-1]
    widths = np.where(np.array(inside.shape) > 1, widths, 0)
    known, typical = np.isfinite(variances.values), variances.typical() or 1e-30

    def blurred(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(inside.shape, np.float32)
        volume[inside] = np.where(known, values, 0)
        return ndimage.gaussian_filter(volume, widths, mode="constant", truncate=3)[inside]

    # Where a voxel has few neighbours, the whole scan's value takes over.
    company, elsewhere = blurred(np.ones(len(known))), 0.01
    half = variances.degrees_of_freedom / 2
    ratios = (variances.values / typical).clip(1e-6, 1e6)
    local = np.exp(blurred(np.log(ratios) - special.digamma(half) + np.log(half)) / (company + elsewhere))
    cap = special.chdtri(variances.degrees_of_freedom, 0.05) / variances.degrees_of_freedom
    mean_under_cap = special.gammainc(half + 1, half * cap) + 0.05 * cap
    for _ in range(2):
        local = (blurred(np.minimum(ratios, cap * local)) / mean_under_cap + elsewhere * local) / (company + elsewhere)
    return np.sqrt(typical * local)
