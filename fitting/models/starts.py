"""Where a search may start."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_BISECTIONS = 5
_POINTS_IN_A_CELL = (16, 64, 256)  # for one, two, and more free parameters


class Candidates(NamedTuple):
    """What a model's `starts` hook returns: the points from which a fit may start.

    Args:
        groups: equally large groups of points in the model's coordinates, each likely to hold at most one minimum.
            A start is the point of a group whose curve fits the voxel best.
        always: the first so many groups always give a start.
        best: so many of the other groups do too, those that fit best.
        within: but not if their error is over this many times the lowest, a contained model's included.
        reach: how far along each coordinate a point stands for its surroundings. With it, a point is scored as if it
            had taken one such small step towards the data.
        share: each voxel is compared only with this share of each group, whose decay rate is closest to its own.
    """

    groups: Float[np.ndarray, "groups members coordinates"]
    always: int
    best: int
    within: float = math.inf
    reach: Float[np.ndarray, "#groups #members coordinates"] | None = None
    share: float = 1.0


def evenly_spread(count: int, dimensions: int, skip: int = 0) -> Float[np.ndarray, "count dimensions"]:
    """Points in the unit cube that neither clump nor line up: multiples of the generalised golden ratio's powers."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return (0.5 + np.arange(skip, skip + count)[:, None] * steps) % 1


def evenly_chosen(voxels: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of them, spread through the scan without following its rows."""
    if len(voxels) <= count:
        return voxels
    return voxels[np.unique((evenly_spread(count, 1)[:, 0] * len(voxels)).astype(int))]


def throughout_the_box(lower: np.ndarray, upper: np.ndarray) -> Candidates:
    """The default. The box is cut into cells, and the most promising few each supply a start."""
    free = np.flatnonzero(upper > lower)
    divisions = np.ones(len(lower), int)
    for turn in range(_BISECTIONS if len(free) else 0):
        divisions[free[turn % len(free)]] *= 2
    cells = np.array(list(np.ndindex(*divisions)))

    dimensions = max(1, len(free))
    members = _POINTS_IN_A_CELL[min(dimensions, 3) - 1]
    in_cell = np.zeros((len(cells), members, len(lower)))
    in_cell[..., free] = evenly_spread(len(cells) * members, dimensions).reshape(len(cells), members, -1)[
        ..., : len(free)
    ]
    points = lower + (cells[:, None] + in_cell) / divisions * (upper - lower)
    spacing = (upper - lower) / (len(cells) * members) ** (1 / dimensions)
    return Candidates(
        points, always=0, best=min(len(cells), max(4, dimensions + 1)), within=2.0, reach=spacing[None, None] / 2
    )
