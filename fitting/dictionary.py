"""Curves that all voxels share, scored against many signals by one matrix product (Ma et al., 2013).

The search takes its starts from a dictionary, and the posterior its draws.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .common.arrays import Curves, clamp

Scores = Float[Array, "voxels entries"]


class Dictionary(eqx.Module):
    """Built by `LinearPart.dictionary`, and scored by `LinearPart.match`.

    Attributes:
        curves: Each entry's curve less its mean, times the square roots of the weights.
        means: What was taken out. It is 0 unless the linear part has a constant term.
        squared_norms: Those of `curves`.
        tangents: Unit vectors along which each curve changes most between its neighbours, apart from what the linear
            part can do. It is optional.
        tangent_limits: How far each curve may move along its tangent.
    """

    curves: Float[Any, "samples entries"]
    means: Float[Any, "1 entries"]
    squared_norms: Float[Any, "1 entries"]
    tangents: Float[Any, "samples entries"] | None = None
    tangent_limits: Float[Any, "1 entries"] | None = None

    def tangent_gain(self, signals: Curves, amplitudes: Scores) -> Scores | float:
        """How far the squared error falls if each entry may take one small step along its tangent.

        Otherwise the entries are ranked by how well they happen to hit the most sensitive parameter. This finds the
        best minimum in 4% more voxels of a spin-echo brain.
        """
        if self.tangents is None or self.tangent_limits is None:
            return 0.0
        wanted, reach = products(signals, self.tangents), amplitudes * self.tangent_limits
        step = clamp(wanted, -reach, reach)
        return step * (2 * wanted - step)


def products(signals: Curves, entries: Float[Any, "samples entries"]) -> Scores:
    """The inner product of every signal with every entry. A GPU's default precision would be too coarse."""
    return jnp.matmul(signals.T, entries, precision="highest")
