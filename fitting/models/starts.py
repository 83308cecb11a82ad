"""Where a search may start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_BISECTIONS = 5
_POINTS_IN_A_CELL = 128


class Candidates(NamedTuple):
    """Equally large groups of points, each likely to hold at most one minimum.

    The best point of each of the first `always` groups is refined, and so are those of the `best` best others.
    """

    groups: Float[np.ndarray, "groups members coordinates"]
    always: int
    best: int


def evenly_spread(count: int, dimensions: int, skip: int = 0) -> Float[np.ndarray, "count dimensions"]:
    """Points in the unit cube that neither clump nor line up: multiples of the generalised golden ratio's powers."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return (0.5 + np.arange(skip, skip + count)[:, None] * steps) % 1


def throughout_the_box(lower: np.ndarray, upper: np.ndarray) -> Candidates:
    """The default. The box is cut into cells, and the most promising few each supply a start."""
    free = np.flatnonzero(upper > lower)
    divisions = np.ones(len(lower), int)
    for turn in range(_BISECTIONS if len(free) else 0):
        divisions[free[turn % len(free)]] *= 2
    cells = np.array(list(np.ndindex(*divisions)))

    within = evenly_spread(len(cells) * _POINTS_IN_A_CELL, len(lower)).reshape(len(cells), _POINTS_IN_A_CELL, -1)
    fractions = (cells[:, None] + within) / divisions
    return Candidates(lower + fractions * (upper - lower), always=0, best=min(len(cells), max(2, 2 * len(free))))
