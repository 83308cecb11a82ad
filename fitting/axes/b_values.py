"""The axis of a diffusion measurement, and the grouping of its volumes into shells."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..common.messages import InputError
from .base import Axis

# A scanner writes up to this for "no diffusion weighting". It counts as 0 only if the next b-value is far above it,
# since perfusion studies measure at 10 and 20 on purpose.
_MOST_FOR_ZERO, _LEAST_AFTER_ZERO = 20.0, 200.0
# A shell whose mean is this little above the highest wanted b-value is still meant.
_ROUNDING = 1.02


class BValues(Axis):
    """In s/mm². A sample is the mean of one shell's volumes, and its weight is their number."""

    name, contrast, column = "b", "diffusion", "b_s_per_mm2"
    quantity, sample, samples = "b-value", "shell", "shells"
    unit, display_unit, display_factor = "s/mm^2", "s/mm²", 1.0
    default_models = ("adc", "qdi", "ctrw")
    default_fix: ClassVar[Mapping[str, float]] = {"C": 0.0}
    headline, is_time = "D", False

    @classmethod
    def checked(cls, positions: ArrayLike, weights: ArrayLike | None = None) -> Self:
        axis = super().checked(positions, weights)
        _require_unit(np.array(axis.positions))
        return axis

    def describe(self, most: int = 16) -> str:
        """With each shell's number of volumes, as in "0 (×3), 1000 (×30) s/mm²"."""
        rounded = dataclasses.replace(self, positions=tuple(round(b, 1) for b in self.positions))
        if not self.weights or max(self.weights) == 1 or len(self) > most:
            return Axis.describe(rounded, most)
        shells = [f"{b:g} (×{count:g})" for b, count in zip(rounded.positions, self.weights, strict=True)]
        return f"{', '.join(shells)} {self.display_unit}"

    def sidecar(self) -> dict[str, Any]:
        return {"BValues": self.positions, "VolumesPerShell": self.counts.astype(int)}


class Shells(NamedTuple):
    """`volumes` has the indices of each shell of `axis`, and `notes` say what was decided."""

    axis: BValues
    volumes: list[tuple[int, ...]]
    notes: list[str]

    @property
    def unweighted(self) -> tuple[int, ...]:
        """The volumes at b = 0. They have no direction, so they differ by noise alone."""
        return self.volumes[0] if self.axis.positions[0] == 0 else ()

    def means(self, signals: Float[np.ndarray, "voxels volumes"]) -> Float[np.ndarray, "voxels shells"]:
        """Each shell's mean over its directions."""
        return np.stack([signals[:, list(volumes)].mean(1, dtype=float) for volumes in self.volumes], axis=1)


def _require_unit(values: Float[np.ndarray, " volumes"]) -> None:
    lowest, highest = values[values > 0.01 * values.max()].min(), values.max()
    problem = f"the b-values reach {highest:g}, but their unit must be s/mm²"
    if highest < 50:
        raise InputError(f"{problem}; if they are in ms/µm², multiply them by 1,000")
    if highest > 1e6 or lowest > 4e4:
        raise InputError(f"{problem}; if they are in s/m², divide them by 1,000,000, and if in s/cm², by 100")


def find_shells(b: ArrayLike, max_b: float | None = None) -> Shells:
    """Group the volumes whose b-values scatter round one value.

    Args:
        b: One for each volume.
        max_b: Shells above this are left out.
    """
    values, notes = np.array(BValues.checked(np.squeeze(b)).positions), []
    is_low = values <= _MOST_FOR_ZERO
    if values[is_low].any() and values[~is_low].min() >= _LEAST_AFTER_ZERO:
        notes.append(f"b-values of up to {values[is_low].max():g} s/mm² are taken as 0")
        values = np.where(is_low, 0, values)

    groups = [np.flatnonzero((values >= low) & (values <= high)) for low, high in _clusters(np.unique(values))]
    # Many lone volumes show a sweep, in which the others lie close together only by chance.
    if sum(len(group) == 1 for group in groups[1:]) > max(2, len(groups) / 4):
        groups = [np.flatnonzero(values == value) for value in np.unique(values)]
    if max_b is not None:
        kept = [group for group in groups if values[group].mean() <= _ROUNDING * max_b]
        if len(kept) < 2:
            raise InputError(
                f"a highest b-value of {max_b:g} s/mm² leaves {len(kept)} of the {len(groups)} shells, and a fit "
                "needs at least 2"
            )
        if len(kept) < len(groups):
            notes.append(
                f"{len(groups) - len(kept)} of the {len(groups)} shells lie above {max_b:g} s/mm², and are left out"
            )
        groups = kept
    if len(groups) < 2:
        raise InputError(f"the b-values are one shell, at {values.mean():.0f} s/mm²; a fit needs at least 2")
    means = [values[group].mean() if np.ptp(values[group]) else values[group[0]] for group in groups]
    axis = BValues(tuple(map(float, means)), tuple(float(len(group)) for group in groups))
    return Shells(axis, [tuple(group.tolist()) for group in groups], notes)


def _clusters(distinct: Float[np.ndarray, " values"]) -> list[tuple[float, float]]:
    """The ends of each. The increasing values are cut at their widest gap until each part is narrow and stands apart.

    The scatter comes from cross terms with the imaging gradients, which grow as √b.
    """
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    clusters, pending = [], [(0, len(distinct))]
    while pending:
        start, stop = pending.pop()
        low, high = distinct[start], distinct[stop - 1]
        is_narrow = high - low <= min(0.1 * low, 3 * math.sqrt(low))
        if is_narrow and high - low < 0.8 * min(gaps[start], gaps[stop]):
            clusters.append((low, high))
        else:
            cut = start + 1 + int(gaps[start + 1 : stop].argmax())
            pending += [(cut, stop), (start, cut)]
    return clusters
