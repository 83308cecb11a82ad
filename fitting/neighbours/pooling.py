"""The pooled curves: the shape of the neighbourhood, at each voxel's own amplitude."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ..noise.magnitude import expected_magnitude, noise_floor, signal_with_mean
from .matching import Rows, Shapes
from .window import Window

_VOXELS_AT_ONCE = 2048
# The more the like voxels differ, the more their choice follows the voxel's own noise. At this spread, the pooled shape
# has about half the variance of the voxel's own, in simulated tissues with trends, edges and texture.
_HALF_SPREAD = 8.0


class Floor(NamedTuple):
    """That of magnitudes from so many `channels`. It `is_kept` for a likelihood that models it, and otherwise goes.

    `sigma` sets its height, if each voxel's own noise level does not.
    """

    channels: int
    sigma: float | None
    is_kept: bool


class Pooled(NamedTuple):
    """`counts` are the voxels that each drew on, with itself. `noise` is what is left of the noise level.

    `texture` is how far a voxel's true shape may lie from the pooled one, as a share of its own noise level.
    """

    curves: Rows
    loss: Rows | None
    counts: np.ndarray
    noise: Float[np.ndarray, " voxels"]
    texture: Float[np.ndarray, " voxels"]


def pooled(
    curves: Rows,
    loss: Rows | None,
    sigma: Float[np.ndarray, " voxels"],
    usable: Bool[np.ndarray, " voxels"],
    window: Window,
    shapes: Shapes,
    floor: Floor | None,
    threads: int,
) -> Pooled:
    """Of real curves. The `loss` that multiplies a voxel's model is averaged as its curve is."""
    curves = np.ascontiguousarray(curves)
    counts, texture = np.ones(len(curves), np.uint8), np.zeros(len(curves), np.float32)
    found = Pooled(curves.copy(), None if loss is None else loss.copy(), counts, sigma.copy(), texture)

    def pool(voxels: np.ndarray) -> None:
        others = window.round(voxels)
        is_alike, spread = shapes.compared(voxels, others, sigma[voxels])
        weights, ends = window.weights(is_alike), np.append(0, is_alike.sum(1).cumsum())
        average = sparse.csr_array((weights[is_alike], others[is_alike], ends), shape=(len(voxels), len(curves)))
        mean = average @ curves
        own, weighted = curves[voxels], mean * shapes.scales**2
        gain = np.sum(own * weighted, axis=1, keepdims=True) / np.sum(mean * weighted, axis=1, keepdims=True)
        found.curves[voxels] = gain * mean if floor is None else _scaled(mean, gain, sigma[voxels, None], shapes, floor)
        found.counts[voxels] = is_alike.sum(1)
        found.noise[voxels] *= np.minimum(gain[:, 0] * np.linalg.norm(weights, axis=1), 1)
        found.texture[voxels] = np.sqrt(spread / (spread + _HALF_SPREAD))
        if found.loss is not None:
            found.loss[voxels] = average @ loss

    # NumPy and SciPy release the interpreter's lock. The blocks are the same for any number of threads.
    voxels = np.flatnonzero(usable)
    with ThreadPoolExecutor(threads) as workers:
        list(workers.map(pool, np.split(voxels, range(_VOXELS_AT_ONCE, len(voxels), _VOXELS_AT_ONCE))))
    return found


def _scaled(mean: Rows, gain: np.ndarray, sigma: np.ndarray, shapes: Shapes, floor: Floor) -> Rows:
    """A mean of magnitudes has less noise, but the same floor, which would then pass for a slow tail.

    The floor's share is read off a smoothed curve. Inverting each sample's own mean would amplify its noise.
    """
    smooth, sigma = shapes.smoothed(mean), np.minimum(sigma, floor.sigma or np.inf)
    signal = sigma * signal_with_mean(smooth / sigma, 1.0, floor.channels)
    # Where the smooth curve dips under the floor, the signal is 0.
    with_floor = np.maximum(smooth, sigma * noise_floor(floor.channels))
    if floor.is_kept:
        return mean - with_floor + expected_magnitude(gain * signal, sigma, floor.channels)[0]
    return gain * (mean - with_floor + signal)
