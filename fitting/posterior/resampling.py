"""Evenly spread random numbers, and the way from weighted draws to equally likely ones. Voxels are rows."""

import numpy as np
from jaxtyping import Float, Int


def normalised(log_weights: Float[np.ndarray, "voxels draws"]) -> tuple[np.ndarray, np.ndarray]:
    """The weights scaled to add up to 1, and the logarithm of their mean."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -1e30)
    largest = log_weights.max(1, keepdims=True)
    weights = np.exp(log_weights - largest)
    total = weights.sum(1, keepdims=True)
    return weights / total, (largest + np.log(total / weights.shape[1]))[:, 0]


def effective_size(weights: Float[np.ndarray, "voxels draws"]) -> np.ndarray:
    """The ESS of normalised weights, 1/Σw² (Kong, Liu and Wong, 1994)."""
    return 1 / np.einsum("vd,vd->v", weights, weights)


def resample(weights: Float[np.ndarray, "voxels draws"], count: int) -> Int[np.ndarray, "voxels count"]:
    """Systematic resampling (Kitagawa, 1996): the draws at evenly spaced points of the weights' running sum."""
    ends = np.floor(np.cumsum(weights, axis=1) * count + 0.5).astype(np.int32).clip(0, count)
    ends[:, -1] = count
    copies = np.diff(ends, axis=1, prepend=0)
    places = np.tile(np.arange(weights.shape[1], dtype=np.int32), len(weights))
    return np.repeat(places, copies.ravel()).reshape(len(weights), count)


def lattices(count: int, dimensions: int, copies: int) -> Float[np.ndarray, "copies dimensions count"]:
    """Points in the unit cube that are evenly spread along each axis and each pair, and against their own order.

    They are randomly shifted copies of a rank-1 lattice, whose generator is chosen component by component (Sloan, Kuo
    and Joe, 2002).
    """
    places, candidates = np.arange(count), np.arange(1, count // 2, 2 * max(1, count // 256))
    u = np.outer(candidates, places) % count / count
    kernels = 1 + 2 * (u * u - u + 1 / 6)
    product = kernels[0]
    generator: list[int] = []
    for _ in range(dimensions):
        best = np.argmin(kernels @ product)
        product, generator = product * kernels[best], [*generator, candidates[best]]
    shifts = np.random.default_rng(0).integers(count, size=(copies, dimensions, 1))
    return ((np.outer(generator, places) + shifts) % count + 0.5) / count


def sign_patterns(dimensions: int) -> Int[np.ndarray, "patterns dimensions"]:
    """A few corners of a cube, whose coordinates are uncorrelated: the columns of a Hadamard matrix."""
    signs = np.array([[1, 1], [1, -1]])
    while len(signs) < dimensions:
        signs = np.block([[signs, signs], [signs, -signs]])
    return signs[:, -dimensions:]
