"""Curves that all voxels share, scored against many signals by one matrix product (Ma et al., 2013).

The search takes its starts from a dictionary, and the posterior its draws. Each entry also stands for its
neighbourhood, in which the curve is taken to be linear in the model's coordinates.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .common.arrays import Curves, clamp
from .runtime.fusion import fusion_barrier
from .runtime.module import Module

Scores = Float[Array, "voxels entries"]


class Dictionary(Module):
    """Built by `LinearPart.dictionary`. A complex curve has two rows for each sample.

    Attributes:
        curves: Each entry's curve less its mean, times the square roots of the weights.
        means: What was taken out. It is 0 unless the linear part has a constant term that is fitted.
        squared_norms: Those of `curves`.
        tangents: Orthonormal directions in which each curve changes within its neighbourhood, apart from what the
            linear part can do. The first changes most.
        extents: How far the curve moves along each tangent.
    """

    curves: Float[Any, "rows entries"]
    means: Float[Any, "1 entries"]
    squared_norms: Float[Any, "1 entries"]
    tangents: Float[Any, "directions rows entries"]
    extents: Float[Any, "directions entries"]

    def tangent_decrease(self, signals: Curves, amplitudes: Scores) -> Scores | float:
        """How far the squared error falls if each entry may take one small step along its first tangent.

        For a step p, and a signal that lies y along the tangent, that is y² − (y − p)². Otherwise the entries are
        ranked by how well they happen to hit the most sensitive parameter. This finds the best minimum in 3% more
        voxels of a spin-echo brain.
        """
        if not len(self.tangents):
            return 0.0
        wanted, limit = products(signals, self.tangents[0]), amplitudes * self.extents[:1]
        step = clamp(wanted, -limit, limit)
        return step * (2 * wanted - step)


def products(signals: Curves, entries: Float[Any, "rows entries"]) -> Scores:
    """The inner product of every signal with every entry. A GPU's default precision would be too coarse."""
    return jnp.matmul(fusion_barrier(signals.T), entries, precision="highest")
