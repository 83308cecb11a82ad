"""Parameter bounds: the defaults, the user's, and the paper's."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .coordinates import Coordinates, Parameters
from .errors import InputError
from .models import MODELS, SignalModel

Range = tuple[Any, Any]  # None leaves that side at its default

_DOMAINS = {"alpha": (0.05, 1.0), "C": (-math.inf, math.inf)}
_UNIT_PEAK = np.float64(1)
_TIMES = ("T2", "T2prime", "tau")


def checked_ranges(bounds: Mapping[str, Range], fix: Mapping[str, float], models: Iterable[str]) -> dict[str, Range]:
    """`bounds` and `fix` as one table, in which a fixed parameter has equal ends."""
    known = list(dict.fromkeys(name for model in models for name in MODELS[model].reported()))
    ranges = {**bounds, **{name: (value, value) for name, value in fix.items()}}
    for name, ends in ranges.items():
        if name not in known:
            raise InputError(f"{name!r} is not a parameter of the chosen models; they have {', '.join(known)}")
        if name in bounds and name in fix:
            raise InputError(f"{name} is both bounded and fixed; choose one")
        if np.shape(ends) != (2,):
            raise InputError(f"the bounds of {name} must be a pair (low, high); got {ends!r}")
        low, high = (None if end is None else float(end) for end in ends)
        ranges[name] = low, high
        least, most = _DOMAINS.get(name, (0.0, math.inf))
        for end in (low, high):
            if end is not None and not least <= end <= most:
                raise InputError(f"{name} must lie between {least:g} and {most:g}; got {end:g}")
        if low == math.inf or high == -math.inf or (high == math.inf and name not in ("A0", "C")):
            raise InputError(f"the bounds of {name} must be finite; leave a side empty to keep its default")
        if low is not None and high is not None and low > high:
            raise InputError(f"the lower bound of {name}, {low:g}, is above its upper bound, {high:g}")
        if name in _TIMES and high == 0:
            raise InputError(f"{name} must be positive")
    if "tau" in ranges and "T2prime" in ranges:
        raise InputError("tau and T2prime describe the same time; bound or fix only one of them")
    return dict(sorted(ranges.items()))


def free_parameters(model: type[SignalModel], ranges: Mapping[str, Range]) -> int:
    fixed = [name for name in model.reported() if name in ranges and ranges[name][0] == ranges[name][1] is not None]
    return len(model.parameters()) - len(fixed)


@dataclass(frozen=True)
class Bounds:
    """One model's bounds, in the user's units. An end is a number, or an array with one for each voxel."""

    model: type[SignalModel]
    ranges: Mapping[str, Range]
    t_max: float

    def __hash__(self) -> int:
        return hash((self.model, tuple(self.ranges), self.t_max))

    @property
    def primed(self) -> bool:
        return "T2prime" in self.ranges and "T2prime" in self.model.parameters()

    def resolve(self, peak: Any = _UNIT_PEAK) -> dict[str, Range]:
        """Both ends for the nonlinear parameters in the order of their coordinates, then for A0 and C."""
        time, *others = self.model.parameters()[1:-1]
        time = "tau" if time == "T2prime" and not self.primed else time
        times = (self.t_max / 1000, 250 * self.t_max)
        limits = {time: times, "alpha": (0.3, 1.0), "rho": (0.0, 10 / self.t_max), "omega": (0.0, 250.0)}
        defaults: dict[str, Any] = {name: np.array(limits[name]) for name in (time, *others)}
        defaults |= {"A0": (0 * peak, 10 * peak), "C": (0 * peak, peak)}
        resolved = {}
        for name, (default_low, default_high) in defaults.items():
            low, high = self.ranges.get(name, (None, None))
            low = None if name == time and np.all(low == 0) else low
            # A default gives way to the user's other end.
            high = default_high.clip(default_low if low is None else low) if high is None else high
            resolved[name] = default_low.clip(None, high) if low is None else low, high
        return resolved

    def box(self, coordinates: Coordinates, peak: Any) -> tuple[Any, Any]:
        """Its two corners for signals scaled by `peak`, with a row for each entry of `resolve`. NumPy or JAX."""
        *nonlinear, amplitude, offset = self.resolve(peak).values()
        xp, corners = peak.__array_namespace__(), []
        for side in (0, 1):
            # The first coordinate falls as the time grows.
            ends = [nonlinear[0][1 - side], *(pair[side] for pair in nonlinear[1:])]
            x = coordinates.encode(dict(zip(coordinates.names, ends, strict=False)), len(ends))
            # An infinite end is kept out of the division, whose derivative would be NaN.
            linear = (
                e if isinstance(e, float) and math.isinf(e) else e / peak for e in (amplitude[side], offset[side])
            )
            corners.append(xp.stack(xp.broadcast_arrays(*x, *linear, peak)[:-1]))
        return corners[0], corners[1]

    def as_in_the_paper(self, mono: Parameters, fractional: Parameters) -> tuple["Bounds", dict[str, Any]]:
        """The ranges and the start of section 3.3. A range that the user gave takes the place of the paper's."""
        start = {"A0": mono["A0"], "T2prime": mono["T2"], "alpha": fractional["alpha"], "C": mono["C"]}
        ranges: dict[str, Range] = {name: tuple(np.sort([0.7 * v, 1.3 * v], axis=0)) for name, v in start.items()}
        ranges |= {
            "alpha": (0.7 * start["alpha"], np.minimum(1.3 * start["alpha"], 1)),
            "rho": (0, 1),
            "omega": (0, 250),
        }
        if "tau" in self.ranges:
            del ranges["T2prime"]
        return Bounds(self.model, ranges | dict(self.ranges), self.t_max), start | {"omega": 10.0, "rho": 0.1}
