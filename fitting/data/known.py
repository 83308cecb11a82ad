"""What a model is given for each voxel, and does not fit: known maps, and the loss of signal to a field gradient."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..common.arrays import Curves, Tree, from_parts
from ..common.messages import InputError

# The least number of steps into which the range of one map is cut, and of each of two, and of each of more.
_STEPS = (16, 4, 2)
# Voxels share a rounded loss if the mean share of their signal that is left lies between the same two of these.
_SHARES_LEFT = (0.4, 0.68, 0.9)
# Where less than this share of the signal is left, a sample is hardly rescaled, since that would amplify its noise.
_FAINT = 0.05

Values = dict[str, Float[Any, " voxels"]]


class Loss(NamedTuple):
    """The factor by which each sample of each voxel's model is multiplied, and that of the voxel's level."""

    exact: Inexact[Any, "_ _"]
    rounded: Float[Any, "_ _"]

    @classmethod
    def of(cls, factors: Inexact[np.ndarray, "voxels samples"]) -> "Loss":
        """A level's factor is the mean modulus of its voxels', but the flattest voxels' is 1."""
        rounded = abs(factors).astype(np.float32)
        levels = np.searchsorted(_SHARES_LEFT, rounded.mean(1))
        for level in np.unique(levels):
            rounded[levels == level] = rounded[levels == level].mean(0, dtype=float) if level < len(_SHARES_LEFT) else 1
        return cls(factors, rounded)


class Level(NamedTuple):
    """A rounded value of each map, and a rounded loss at each sample, which some voxels share."""

    values: tuple[tuple[str, float], ...] = ()
    loss: tuple[float, ...] = ()

    def known(self, count: int) -> Values:
        """For so many voxels, which all have this level."""
        return {name: np.full(count, value) for name, value in self.values}

    def attenuated(self, curves: Tree, samples: Any = ...) -> Tree:
        """These curves, at these samples, times its loss."""
        return jax.tree.map(lambda rows: rows * np.array(self.loss)[samples, None], curves) if self.loss else curves


class Known(NamedTuple):
    """The known maps of some voxels, by name. Inside the engine, it also has their `loss`, as (samples, voxels).

    A dictionary of curves is made for one level, and is shared by the voxels whose rounded values are that. It only
    suggests starts and draws: the descents and the posterior's weights use the exact values.
    """

    values: Values
    rounded: Values
    loss: Loss | None = None

    @classmethod
    def of(cls, maps: Mapping[str, np.ndarray]) -> "Known":
        """From the maps of all the voxels, so that the rounding does not depend on how they are cut into chunks."""
        values = {name: np.asarray(one, float) for name, one in maps.items()}
        return cls(values, {name: _rounded(one, _STEPS[min(len(maps), 3) - 1]) for name, one in values.items()})

    def only(self, names: Collection[str]) -> "Known":
        """Without the maps that have other names."""
        values, rounded = ({name: one for name, one in maps.items() if name in names} for maps in self[:2])
        return Known(values, rounded, self.loss)

    def groups(self) -> list[tuple[Level, Any]]:
        """Each level, with the index of its voxels. If nothing is known, all voxels are one group."""
        keys = [*self.rounded.values(), *([self.loss.rounded.sum(0)] if self.loss else [])]
        if not keys:
            return [(Level(), slice(None))]
        _, firsts, places = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        return [(self._level(first), np.flatnonzero(places == number)) for number, first in enumerate(firsts)]

    def _level(self, voxel: int) -> Level:
        values = tuple((name, float(one[voxel])) for name, one in self.rounded.items())
        return Level(values, tuple(self.loss.rounded[:, voxel].tolist()) if self.loss else ())

    def attenuated(self, curves: Tree) -> Tree:
        """Each voxel's curves times its loss. NumPy or JAX."""
        if self.loss is None:
            return curves
        factor = self.loss.exact

        def times(rows: Curves) -> Curves:
            return from_parts(rows.real * factor, rows.imag * factor) if np.iscomplexobj(rows) else rows * factor

        return jax.tree.map(times, curves)

    def with_rounded_loss(self, signals: Curves) -> Curves:
        """About what these signals would be at their levels' loss, as a dictionary's curves are."""
        if self.loss is None:
            return signals
        exact, rounded = self.loss
        return signals * ((rounded * exact + _FAINT**2) / (exact**2 + _FAINT**2))


NOTHING_KNOWN = Known({}, {})


def _rounded(values: Float[np.ndarray, " voxels"], steps: int) -> Float[np.ndarray, " voxels"]:
    """To the middle of a step. Its size is a power of 2, so that it hardly ever depends on any one voxel."""
    finite = values[np.isfinite(values)]
    if not len(finite) or not np.ptp(finite):
        return values
    low, high = np.quantile(finite, [0.01, 0.99])
    width = high - low or np.ptp(finite)
    step = 2 ** np.floor(np.log2(width / steps))
    # Each far outlier would otherwise get a dictionary of its own.
    ends = max(finite.min(), low - width), min(finite.max(), high + width)
    return (step * (np.floor(values / step) + 0.5)).clip(*ends)


def b1_unit(typical: float) -> float:
    """What stands for the nominal flip angle in a B1 map that has this median: 1, or 100 for percent."""
    for unit in (1.0, 100.0):
        if unit / 4 <= typical <= 3 * unit:
            return unit
    raise InputError(f"B1 must be a ratio near 1, or in percent, but it is typically {typical:.4g}; scale it so")
