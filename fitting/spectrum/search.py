"""Each voxel's refocusing angle and Tikhonov weight, by a series of regularised fits that each start from the last.

Voxels need different numbers of fits, so every round gathers those that are still going into full blocks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..common.arrays import Curves, Lanes, assign, take
from ..runtime.shapes import in_blocks
from .basis import Basis
from .nnls import RIDGE, Amplitudes, Problem, Solution, improve

# The weight is that at which χ² is this share above its minimum (Whittall and MacKay, 1989).
RISE = 0.02
_FIRST_WEIGHT, _FALL = 0.01, 20
_FIRST_ANGLE = 160
# A penalty, or a gain from another angle, that is this share of χ² does not count.
_SLIGHT = 1e-3
# Nor does a weight below this, or a residual below this share of the peak.
_LEAST_WEIGHT, _RESOLUTION = 100 * RIDGE, 1e-6
_MOST_ROUNDS = 200


class Estimate(NamedTuple):
    """`problem` has the angle and the weight that were found."""

    problem: Problem
    amplitudes: Amplitudes
    converged: Bool[np.ndarray, " lanes"]


class Search:
    """For signals whose peak is 1. `cosines` are the least and the most that each voxel's angle allows."""

    def __init__(self, basis: Basis, signal: Curves, factors: Curves, cosines: tuple[Lanes, Lanes], lanes: int) -> None:
        self.basis, self.cosines, self.lanes, count = basis, cosines, lanes, signal.shape[1]
        first = np.cos(np.radians(_FIRST_ANGLE)).clip(*cosines)
        self.problem = Problem(signal, factors, first, np.full(count, _FIRST_WEIGHT))
        self.dual = np.repeat(basis.directions.mean(0)[:, None], count, axis=1)
        self.converged = np.ones(count, bool)

    def estimate(self, weight: float | None) -> Estimate:
        """With this `weight`, or by default with that which raises χ² by `RISE`."""
        least_misfit = self._find_angle()
        if weight is None:
            self._find_weight(least_misfit)
        else:
            self._go_to(max(weight, _LEAST_WEIGHT))
        return Estimate(self.problem, np.maximum(self.basis.directions @ self.dual, 0), self.converged)

    def _repeat(self, adjust: Callable[[np.ndarray, Solution], np.ndarray]) -> None:
        """`adjust` gets the voxels that were solved. It says which are done, and sets the others' next problem."""
        pending = np.arange(len(self.converged))
        for _ in range(_MOST_ROUNDS):
            given = take((self.problem, self.dual), pending)
            found = Solution(*in_blocks(lambda *block: improve(self.basis, *block), self.lanes, *given))
            assign(self.dual, pending, found.dual)
            is_done = found.is_solved.copy()
            is_done[found.is_solved] = adjust(pending[found.is_solved], take(found, found.is_solved))
            if not len(pending := pending[~is_done]):
                return
        self.converged[pending] = False

    def _find_angle(self) -> Lanes:
        """That of the least χ², which is returned. The weight falls meanwhile, until its penalty is slight."""
        _, _, cosine, weight = self.problem
        least_misfit, last_step, last_downhill = np.zeros((3, len(cosine)))

        def adjust(voxels: np.ndarray, found: Solution) -> np.ndarray:
            # Near 180° the curvature is larger than Gauss and Newton think. A step that overshot shows it.
            secant = (last_downhill[voxels] - found.downhill) / last_step[voxels]
            has_overshot = last_step[voxels] * found.downhill < 0
            curvature = np.where(has_overshot, np.fmax(found.curvature, secant), found.curvature)
            wanted = cosine[voxels] + np.nan_to_num(found.downhill / curvature)
            step = wanted.clip(*take(self.cosines, voxels)) - cosine[voxels]
            slight = _SLIGHT * np.maximum(found.misfit, _RESOLUTION**2 / _SLIGHT)
            lowest = np.maximum(slight / found.size, _LEAST_WEIGHT)
            is_done = (weight[voxels] <= 2 * lowest) & (step * found.downhill < slight)
            least_misfit[voxels], last_step[voxels], last_downhill[voxels] = found.misfit, step, found.downhill
            cosine[voxels] += np.where(is_done, 0, step)
            weight[voxels] = np.where(is_done, weight[voxels], lowest.clip(weight[voxels] / _FALL, weight[voxels]))
            return is_done

        self._repeat(adjust)
        return least_misfit

    def _find_weight(self, least_misfit: Lanes) -> None:
        """Newton's method within a bracket. The rise of χ² is nearly a power of the weight."""
        weight, wanted = self.problem.weight, np.maximum(RISE * least_misfit, _RESOLUTION**2)
        low, high = weight.copy(), np.full(len(weight), 1e3)
        weight *= 3 * RISE / _SLIGHT

        def adjust(voxels: np.ndarray, found: Solution) -> np.ndarray:
            now, rise = weight[voxels], np.maximum(found.misfit - least_misfit[voxels], 1e-3 * wanted[voxels])
            ratio = rise / wanted[voxels]
            low[voxels], high[voxels] = np.where(ratio < 1, (now, high[voxels]), (low[voxels], now))
            is_done = (abs(ratio - 1) < 0.01) | (high[voxels] < 1.001 * low[voxels])
            newton = now * (ratio ** (-rise / found.misfit_slope)).clip(0.1, 10)
            is_inside = (low[voxels] < newton) & (newton < high[voxels])
            weight[voxels] = np.select([is_done, is_inside], [now, newton], np.sqrt(low[voxels] * high[voxels]))
            return is_done

        self._repeat(adjust)

    def _go_to(self, wanted: float) -> None:
        """Downwards by stages, since Newton's method needs a closer start the smaller the weight is."""
        weight = self.problem.weight

        def adjust(voxels: np.ndarray, _: Solution) -> np.ndarray:
            is_done = weight[voxels] == wanted
            weight[voxels] = np.maximum(weight[voxels] / _FALL, wanted)
            return is_done

        weight[:] = np.maximum(weight / _FALL, wanted)
        self._repeat(adjust)
