"""Known maps: values that a model is given for each voxel, and does not fit."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# The least number of steps into which the range of one map is cut, and of each of two, and of each of more.
_STEPS = (16, 4, 2)

Values = dict[str, Float[Any, " voxels"]]
# A rounded value of each map, which some voxels share.
Level = tuple[tuple[str, float], ...]


class Known(NamedTuple):
    """The known maps of some voxels, by name.

    A dictionary of curves is made for one value of each map, and is shared by the voxels whose `rounded` values are
    that. It only suggests starts and draws: the descents and the posterior's weights use the exact `values`.
    """

    values: Values
    rounded: Values

    @classmethod
    def of(cls, maps: Mapping[str, np.ndarray]) -> "Known":
        """From the maps of all the voxels, so that the rounding does not depend on how they are cut into chunks."""
        values = {name: np.asarray(one, float) for name, one in maps.items()}
        return cls(values, {name: _rounded(one, _STEPS[min(len(maps), 3) - 1]) for name, one in values.items()})

    def only(self, names: Collection[str]) -> "Known":
        """Those of the maps that have these names."""
        return Known(*({name: one for name, one in maps.items() if name in names} for maps in self))

    def groups(self) -> list[tuple[Level, Any]]:
        """Each level, with the index of its voxels. Without any map, all voxels are one group."""
        if not self.rounded:
            return [((), slice(None))]
        levels, places = np.unique(list(self.rounded.values()), axis=1, return_inverse=True)
        return [
            (tuple(zip(self.rounded, level, strict=True)), np.flatnonzero(places == number))
            for number, level in enumerate(levels.T.tolist())
        ]


NOTHING_KNOWN = Known({}, {})


def at_level(level: Level, count: int) -> Values:
    """For so many voxels, which all have that level."""
    return {name: np.full(count, value) for name, value in level}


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
