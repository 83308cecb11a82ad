"""What the diffusion models share: their parameters, their starts, and the curve E_α(−(bD)^β)."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtemper.special import relaxation_function

from ..common.arrays import Curves, Jacobian, Lanes
from ..common.parameter import Parameter
from ..kernels import SOLVERS, Kernel, RealContour
from ..runtime.fusion import fusion_barrier
from .base import SignalModel
from .coordinates import DeclaredCoordinates
from .starts import Candidates

DIFFUSIVITY = Parameter(1e-5, 1e-2, "mm^2/s", log=True)
ALPHA = Parameter(0.2, 1.0, symbol="α", domain=(0.05, 1.0), positive=True)
BETA = Parameter(0.2, 1.0, symbol="β", domain=(0.05, 2.0), positive=True)

_POINTS = 256


def grid_starts(coordinates: Any, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray) -> Candidates:
    """One start: the best point of a grid, which has 4 values of each parameter but D."""
    counts = [_POINTS // 4 ** (len(lower) - 1) * max(1, len(lower) - 1), *[4] * (len(lower) - 1)]
    lines = [np.linspace(low, high, count) for low, high, count in zip(lower, upper, counts, strict=True)]
    return Candidates(np.stack(np.meshgrid(*lines), axis=-1).reshape(1, -1, len(lower)), always=1, best=0)


class RandomWalk(SignalModel):
    """E_α(−(bD)^β), or a special case of it. The coordinates are log D, and then the exponents over their ranges."""

    along: ClassVar[str | None] = "b"
    solvers: ClassVar[Mapping[str, type[Kernel]]] = dict.fromkeys(SOLVERS, RealContour)
    # They have few, but screening runs in float32, which halves the time of a fit.
    many_minima: ClassVar[bool] = True
    starts: ClassVar[Any] = staticmethod(grid_starts)

    @staticmethod
    @abc.abstractmethod
    def exponents(*values: Any) -> tuple[Any, Any]:
        """α and β, given the parameters that follow D."""

    @staticmethod
    @abc.abstractmethod
    def by_parameters(by_alpha: Curves, by_beta: Curves) -> Jacobian:
        """The derivatives by the parameters that follow D."""

    def decay(self, te: Array, solver: str) -> Array:
        diffusivity, *others = (getattr(self, name) for name in self.nonlinear_parameters())
        alpha, beta = self.exponents(*others)
        x = jnp.where(te == 0, 0 * diffusivity, (jnp.where(te == 0, 1, te) * diffusivity) ** beta)
        return relaxation_function(-x, jnp.where(jnp.isnan(alpha), 1, alpha))  # a voxel without a fit gives NaN

    @classmethod
    def tuned_decay(
        cls, kernel: RealContour, coordinates: DeclaredCoordinates, x: tuple[Lanes, ...]
    ) -> tuple[Curves, Jacobian]:
        widths, is_weighted = coordinates.widths[1:], kernel.times > 0
        alpha, beta = cls.exponents(*(row * width for row, width in zip(x[1:], widths, strict=True)))
        beta = jnp.broadcast_to(beta, alpha.shape)[None]
        log_b = fusion_barrier(jnp.log(jnp.where(is_weighted, kernel.times, 1)))
        log_bd = log_b + fusion_barrier(x[0] + jnp.log(coordinates.t_max))[None]
        argument = fusion_barrier(jnp.where(is_weighted, jnp.exp(beta * log_bd), 0))
        value, by_log, by_alpha = kernel.mittag_leffler(argument, alpha)
        columns = cls.by_parameters(by_alpha, by_log * log_bd)
        return value, [by_log * beta, *(column * width for column, width in zip(columns, widths, strict=True))]
