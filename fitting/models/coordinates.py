"""The coordinates in which a model's nonlinear parameters are optimised, and the points from which a search starts.

They are dimensionless and of order one. Each follows one bounded parameter, so that bounds stay a box.
"""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..common.arrays import Points
from ..common.messages import InputError
from ..common.parameter import Limits, Parameter
from ..runtime.module import Module

Parameters = dict[str, np.ndarray]

_IMAGINARY_STEP = 1e-30

_GRID_POINTS = 256
_BISECTIONS = 5
_POINTS_IN_A_CELL = (16, 64, 256)  # for one, two, and more free parameters


class Coordinates(Module):
    """The variables in which a model is optimised. Subclass it, and give the subclass to `model` as `coordinates`.

    Args:
        t_max: the last position on the axis, which kernels call 1.
        names: the parameters that the coordinates follow, in order.
    """

    t_max: Any
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    @abc.abstractmethod
    def spanning(cls, declared: Mapping[str, Parameter], limits: Limits, t_max: float) -> Self:
        """The coordinates for the parameters in `limits`, in that order."""

    @abc.abstractmethod
    def encode(self, values: Mapping[str, Any]) -> Points:
        """The coordinates of these values, as rows."""

    @abc.abstractmethod
    def decode(self, x: Points) -> Parameters:
        """Every reported parameter that `x` stands for. NumPy or JAX, real or complex."""

    def box(self, limits: Mapping[str, tuple[Any, Any]]) -> tuple[Points, Points]:
        """The lower and the upper corner. A coordinate may fall as its parameter grows."""
        at_low = self.encode({name: low for name, (low, _) in limits.items()})
        at_high = self.encode({name: high for name, (_, high) in limits.items()})
        return np.minimum(at_low.T, at_high.T).T, np.maximum(at_low.T, at_high.T).T

    def canonical(self, x: Points) -> Points:
        """Where several points stand for the same parameters, the one that `encode` gives."""
        return x

    def gradients(self, x: np.ndarray) -> dict[str, dict[int, np.ndarray]]:
        """For each parameter, its derivatives along the coordinates on which it depends.

        A tiny imaginary step gives them without the rounding of a finite difference.
        """
        derivatives: dict[str, dict[int, np.ndarray]] = {}
        for axis in range(len(x)):
            stepped = list(x)
            stepped[axis] = x[axis] + 1j * _IMAGINARY_STEP
            for name, values in self.decode(stepped).items():
                if np.iscomplexobj(values):
                    derivatives.setdefault(name, {})[axis] = values.imag / _IMAGINARY_STEP
        return derivatives


class DeclaredCoordinates(Coordinates):
    """The default: a parameter's logarithm if it is declared with `log`, and otherwise its value over its range.

    Args:
        t_max: the last position on the axis.
        names: the parameters, in order.
        logarithmic: which of them are taken by their logarithm.
        widths: what the others are divided by.
    """

    logarithmic: tuple[bool, ...] = eqx.field(static=True)
    widths: tuple[Any, ...]

    @classmethod
    def spanning(cls, declared: Mapping[str, Parameter], limits: Limits, t_max: float) -> Self:
        widths = []
        for name, (low, high) in limits.items():
            default_low, default_high = declared[name].default_bounds(t_max)
            widths.append(np.float64((high - low) or (default_high - default_low) or 1))
        return cls(np.float64(t_max), tuple(limits), tuple(declared[name].log for name in limits), tuple(widths))

    def encode(self, values: Mapping[str, Any]) -> Points:
        rows = []
        for name, is_log, width in zip(self.names, self.logarithmic, self.widths, strict=True):
            rows.append(np.log(values[name]) if is_log else values[name] / width)
        return np.stack(np.broadcast_arrays(*rows))

    def decode(self, x: Points) -> Parameters:
        values = {}
        for name, row, is_log, width in zip(self.names, self.canonical(x), self.logarithmic, self.widths, strict=True):
            values[name] = row.__array_namespace__().exp(row) if is_log else row * width
        return values


class OrderedCoordinates(DeclaredCoordinates):
    """For two parameters on one scale. Whichever of their coordinates is lower is the `smaller` one, so their order
    holds throughout the box."""

    smaller: ClassVar[str]
    larger: ClassVar[str]

    def canonical(self, x: Points) -> Points:
        rows = dict(zip(self.names, x, strict=True))
        one, other = rows[self.smaller], rows[self.larger]
        xp, in_order = one.__array_namespace__(), one.real <= other.real
        rows[self.smaller], rows[self.larger] = xp.where(in_order, one, other), xp.where(in_order, other, one)
        return list(rows.values())

    def box(self, limits: Mapping[str, tuple[Any, Any]]) -> tuple[Points, Points]:
        (least, smaller_high), (larger_low, most) = limits[self.smaller], limits[self.larger]
        if least > most:
            raise InputError(
                f"{self.smaller} cannot exceed {self.larger}, but it is at least {least:g} and "
                f"{self.larger} at most {most:g}"
            )
        ordered = {
            self.smaller: (least, np.minimum(smaller_high, most)),
            self.larger: (np.maximum(larger_low, least), most),
        }
        return super().box({**limits, **ordered})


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


def grid_starts(coordinates: Any, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray) -> Candidates:
    """One start: the best point of a grid, which has 4 values of each parameter but the first."""
    counts = [_GRID_POINTS // 4 ** (len(lower) - 1) * max(1, len(lower) - 1), *[4] * (len(lower) - 1)]
    lines = [np.linspace(low, high, count) for low, high, count in zip(lower, upper, counts, strict=True)]
    return Candidates(np.stack(np.meshgrid(*lines), axis=-1).reshape(1, -1, len(lower)), always=1, best=0)
