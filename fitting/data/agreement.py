"""Whether the volumes of a diffusion scan agree with their b-values and with each other.

Each volume is judged by its mean over the tissue, in which the directions of the fibres largely cancel.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .shells import MOST_UNWEIGHTED, Shells

Volumes = Int[np.ndarray, " some"]
Directions = Float[np.ndarray, "volumes 3"]

# By how much a volume's level may differ from its shell's: without weighting, and with it.
UNWEIGHTED_TOLERANCE, _WEIGHTED_TOLERANCE = 0.04, 0.12
_DEVIATIONS = 5
# A shell may be this much brighter than one of a lower b-value, if it has few directions.
_MOST_RISE = 0.3
# Near the noise floor, only differences that matter beside the unweighted signal count.
_FAINT = 0.05


class Levels:
    """`values` are some voxels of the tissue. A volume's level is the logarithm of its mean."""

    def __init__(self, values: Float[np.ndarray, "voxels volumes"]) -> None:
        self.values, self.means = values, values.mean(0)
        self._raised = self.means.clip(0) + _FAINT * abs(self.means).max()
        self.levels = np.log(self._raised)

    def error(self, shell: Volumes) -> float:
        """How far noise moves a level in this shell."""
        if len(shell) < 2:
            return 0.0
        deviation = np.median(np.diff(self.values[:, shell]).std(0)) / np.sqrt(2 * len(self.values))
        return float(deviation / np.median(self._raised[shell]))

    def scatter_in(self, shells: Shells) -> float:
        """The root mean square of the levels' departures from their shells."""
        departures = [self.levels[list(shell)] - self.levels[list(shell)].mean() for shell in shells.volumes]
        return float(np.sqrt(np.mean(np.concatenate(departures) ** 2)))

    def scatter_about_a_decay(self, b: np.ndarray, volumes: Volumes) -> float:
        """Likewise from a parabola in b."""
        powers = np.vander(b[volumes] / b.max(), 3)
        return float(_residuals(powers, self.levels[volumes]).std())

    def are_unweighted(self, volumes: Volumes, b: np.ndarray, unweighted: Volumes) -> Bool[np.ndarray, " some"]:
        """Whether each is far nearer to the `unweighted` volumes than to the others of about its b-value."""
        others = np.setdiff1d(np.flatnonzero(b > MOST_UNWEIGHTED), volumes)
        distances = abs(b[volumes, None] - b[others])
        weighted = np.array([np.median(self.levels[others[row <= row.min() + 50]]) for row in distances])
        bright = np.median(self.levels[unweighted])
        return abs(self.levels[volumes] - bright) < (bright - weighted) / 4

    def empty(self, shells: Shells) -> Volumes:
        """The volumes of zeros, and those that are listed as unweighted but are darker than any weighted one."""
        listed, unweighted = np.concatenate(shells.volumes), np.array(shells.unweighted, int)
        zeros = listed[~self.values[:, listed].any(0)]
        darkest = self.means[np.setdiff1d(listed, [*unweighted, *zeros])].min(initial=np.inf)
        brightest = self.means[unweighted].max(initial=0)
        is_noise = (self.means[unweighted] < min(0.9 * darkest, 0.5 * brightest)) & (brightest > darkest)
        return np.union1d(zeros, unweighted[is_noise])

    def outliers(self, shells: Shells, directions: Directions | None) -> Volumes:
        """The volumes that stand out from their shell by more than noise or aligned fibres explain."""
        found, beyond_fibres = [], self._beyond_fibres(shells, directions)
        for shell in map(np.array, shells.volumes):
            levels, least = self.levels[shell], _DEVIATIONS * self.error(shell)
            if shell[0] in shells.unweighted:
                # Weighted volumes that are listed here may be the majority.
                bright = levels[levels > levels.max() - _MOST_RISE - least]
                found += [*shell[abs(levels - np.median(bright)) > UNWEIGHTED_TOLERANCE + least]]
            elif len(shell) > 1:
                departures = abs(levels - np.quantile(levels, 0.5, method="lower"))
                # Successive differences do not see a step that splits the shell in halves.
                scatter = min(1.48 * np.median(departures), 1.05 * np.median(abs(np.diff(levels))))
                tolerance = max(_WEIGHTED_TOLERANCE + least, _DEVIATIONS * scatter)
                found += [*shell[(departures > tolerance) & (beyond_fibres[shell] > departures / 2)]]
        return np.union1d(found, self._out_of_order(shells)).astype(int)

    def _out_of_order(self, shells: Shells) -> list[int]:
        """The volumes of both shells, wherever one outshines another of a lower b-value."""
        if shells.protocol.varying != ("b",):
            return []
        ordered = [list(shells.volumes[row]) for row in shells.protocol.order]
        typical = np.array([np.median(self.levels[shell]) for shell in ordered])
        rises = np.triu(typical - typical[:, None] > _MOST_RISE)
        return [index for row in np.flatnonzero(rises.any(0) | rises.any(1)) for index in ordered[row]]

    def _beyond_fibres(self, shells: Shells, directions: Directions | None) -> Float[np.ndarray, " volumes"]:
        """What one diffusion tensor leaves of each level. It is infinite unless the tensor explains most of them."""
        left = np.full(len(self.levels), np.inf)
        weighted = [list(shell) for shell in shells.volumes if shell[0] not in shells.unweighted]
        if directions is None or not weighted:
            return left
        volumes, row = np.concatenate(weighted), np.repeat(range(len(weighted)), list(map(len, weighted)))
        unit = directions[volumes] / np.linalg.norm(directions[volumes], axis=1, keepdims=True).clip(1e-9)
        attenuation = np.array([self.levels.max() - np.median(self.levels[shell]) for shell in weighted])[row]
        products = np.einsum("v,vi,vj->vij", attenuation, unit, unit).reshape(len(unit), -1)
        design = np.hstack([np.eye(len(weighted))[row], products])
        with_tensor, without = (_residuals(one, self.levels[volumes]) for one in (design, design[:, : len(weighted)]))
        if len(volumes) - np.linalg.matrix_rank(design, 1e-3) >= 4 and with_tensor.std() < without.std() / 2:
            left[volumes] = abs(with_tensor)
        return left


def _residuals(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-4)[0]
