"""E_α(−x) for real x ≥ 0, with its derivatives, for many voxels at once.

This is `contour.py` at t = 1, with x in place of k:  E_α(−x) = Σ Re(w R),  where R = s^α / (s^α + x) at the nodes s.
So s^α is needed once for each voxel, and each sample then costs one division for each node.
With T = x s^α / (s^α + x)²,  ∂R/∂log x = −T  and  ∂R/∂α = T log s.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtemper.arithmetic import Split, cos_sin

from ..common.arrays import Curves, Lanes
from ..runtime.fusion import fusion_barrier
from .base import Kernel, Relaxation
from .contour import hyperbola_rule


class RealContour(Kernel):
    """Accurate to about 1e-9, or 1e-4 in its rough form."""

    rough_suffices_above: ClassVar[float] = 2e-3

    log_nodes: Split
    weights: Split

    @classmethod
    def rough(cls, times: np.ndarray, fastest: float = 0.0) -> "RealContour":
        return cls._build(times, 5, np.float32)

    @classmethod
    def final(cls, times: np.ndarray, fastest: float = 0.0) -> "RealContour":
        return cls._build(times, 10, np.float64)

    @classmethod
    def _build(cls, positions: Float[np.ndarray, " samples"], pairs: int, dtype: type) -> "RealContour":
        nodes, (weights,), _ = hyperbola_rule(np.ones(1), 1.0, pairs)
        # Each node stands for its mirror image too, and the scaling makes E_α(0) exactly 1.
        columns = np.log(nodes)[:, None], (weights / weights.real.sum())[:, None]
        kernel = cls(positions[:, None], *(Split(column.real, column.imag) for column in columns))
        return jax.tree.map(lambda array: np.asarray(array, dtype), kernel)

    def mittag_leffler(self, x: Curves, alpha: Lanes) -> Relaxation:
        """The value, and its derivatives by log x and by α."""
        exponent = self.log_nodes * alpha[None]
        power = fusion_barrier(Split(*cos_sin(exponent.im))) * fusion_barrier(jnp.exp(exponent.re))
        weighted = self.weights * power
        power, weighted, with_log = fusion_barrier((power, weighted, weighted * self.log_nodes))

        value: Any = 0
        by_x: Any = 0
        by_alpha: Any = 0
        for node in range(len(power.re)):
            row = slice(node, node + 1)
            shifted = power[row] + x
            inverse = shifted.conj() * fusion_barrier(1 / shifted.abs2())
            square = inverse * inverse
            value += (weighted[row] * inverse).re
            by_x -= (weighted[row] * square).re
            by_alpha += (with_log[row] * square).re
        return Relaxation(*fusion_barrier((value, x * by_x, x * by_alpha)))
