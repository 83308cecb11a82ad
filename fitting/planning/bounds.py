"""Parameter bounds: the user's, and the defaults that fill their gaps."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.arrays import Lanes, Points, namespace
from ..common.messages import InputError
from ..data.known import Values
from ..data.protocol import Protocol
from ..linear import LinearLimits, LinearPart, Scale
from ..models import ModelClass, Parameter
from ..models.base import CurveShape
from ..models.coordinates import Coordinates
from .choices import Range

_ABOUT_MAPS = "for a map, the model must declare it as known, and it is then given with known= (--known)"


def settled(
    models: Sequence[ModelClass], bounds: Mapping[str, Range], fix: Mapping[str, float], protocol: Protocol, train: Any
) -> tuple[list[ModelClass], dict[str, Range]]:
    """The models with their constants, and the ranges of their parameters. `train` are all the acquired positions."""
    constants = {name: value for name, value in fix.items() if any(name in model.constants for model in models)}
    for name in (name for name, value in constants.items() if np.size(value) > 1):
        raise InputError(f"fix takes one number for {name}; {_ABOUT_MAPS}")
    models = [model.given(**{name: fix[name] for name in constants if name in model.constants}) for model in models]
    reported = {name for model in models for name in model.reported()}
    of_parameters = {name: value for name, value in fix.items() if name in reported or name not in constants}
    ranges = checked_ranges(bounds, of_parameters, models)
    ranges |= {name: (0.0, 0.0) for name in zero_by_default(models[0], protocol) if name not in ranges}
    return [model.for_protocol(protocol).for_echoes(train) for model in models], ranges


def zero_by_default(model: ModelClass, protocol: Protocol) -> tuple[str, ...]:
    """Only an echo train has an offset unasked, and only echo times that vary can show a frequency."""
    if model.uses_phase:
        return () if "te" in protocol.varying else ("frequency",)
    return () if protocol.is_echo_train else model.linear_part.offsets


def checked_ranges(
    bounds: Mapping[str, Range], fix: Mapping[str, float], models: Sequence[ModelClass]
) -> dict[str, Range]:
    """`bounds` and `fix` as one table, in which a fixed parameter has equal ends."""
    ranges = {**bounds, **{name: (value, value) for name, value in fix.items()}}
    for name, ends in ranges.items():
        owners = [model for model in models if name in model.reported() and name not in model.derived_parameters]
        if not owners:
            for model in (model for model in models if name in model.derived_parameters):
                raise InputError(f"{name} of {model.name} follows from its other parameters; bound or fix those")
            known = dict.fromkeys(name for model in models for name in model.reported())
            raise InputError(f"{name!r} is not a parameter of the chosen models; they have {', '.join(known)}")
        if name == "phase" and owners[0].uses_phase:
            raise InputError(
                "phase is always fitted freely, since every voxel has its own; it cannot be bounded or fixed"
            )
        if name in bounds and name in fix:
            raise InputError(f"{name} is both bounded and fixed; choose one")
        if np.ndim(fix.get(name, 0)):
            raise InputError(f"fix takes one number for {name}; {_ABOUT_MAPS}")
        if np.shape(ends) != (2,):
            raise InputError(f"the bounds of {name} must be a pair (low, high); got {ends!r}")
        low, high = (None if end is None else float(end) for end in ends)
        ranges[name] = low, high
        for model in owners:
            parameter = model.declaration(name)
            _check_ends(
                name, parameter, low, high, may_be_open=parameter.unit == "arbitrary" and name not in model.declared
            )
            if parameter.instead_of in ranges:
                raise InputError(f"{name} and {parameter.instead_of} describe one thing; bound or fix only one of them")
    return dict(sorted(ranges.items()))


def _check_ends(name: str, parameter: Parameter, low: float | None, high: float | None, may_be_open: bool) -> None:
    least, most = parameter.domain
    for end in (low, high):
        if end is not None and not least <= end <= most:
            raise InputError(f"{name} must lie between {least:g} and {most:g}; got {end:g}")
    is_open = low == -math.inf or high == math.inf
    if low == math.inf or high == -math.inf or (is_open and not may_be_open):
        raise InputError(f"the bounds of {name} must be finite; leave a side empty to keep its default")
    if low is not None and high is not None and low > high:
        raise InputError(f"the lower bound of {name}, {low:g}, is above its upper bound, {high:g}")
    if parameter.positive and high == 0:
        raise InputError(f"{name} must be positive")


def is_fixed(ends: Sequence[Any]) -> bool:
    """Whether a range is one value."""
    low, high = ends
    return low is not None and low == high


def samples_needed(model: ModelClass, ranges: Mapping[str, Range]) -> int:
    """Two samples determine a plain exponential, which is common practice; anything more needs one to spare."""
    free = free_parameters(model, ranges)
    values = free if model.dimensions() == 1 and free <= 2 + 2 * model.uses_phase else free + 1
    return max(2, -(-values // 2) if model.uses_phase else values)


def free_parameters(model: ModelClass, ranges: Mapping[str, Range]) -> int:
    """How many parameters are left to fit."""
    fixed = [name for name in model.reported() if name in ranges and is_fixed(ranges[name])]
    return len(model.parameters()) - len(set(fixed) - set(model.derived_parameters))


@dataclass(frozen=True)
class Bounds:
    """One model's bounds, in the user's units. An end is a number, or an array with one for each voxel."""

    model: ModelClass
    ranges: Mapping[str, Range]
    # With its rows in order.
    protocol: Protocol
    shape: CurveShape = field(default_factory=CurveShape)

    def __hash__(self) -> int:
        return hash((self.model, tuple(self.ranges), self.t_max))

    @property
    def t_max(self) -> float:
        return self.protocol.t_max

    @functools.cached_property
    def limits(self) -> dict[str, Range]:
        """Both ends of each nonlinear parameter, in the order of the coordinates and in the form that is bounded."""
        other_form = {parameter.instead_of: name for name, parameter in self.model.declared.items()}
        limits = {}
        for name in self.model.nonlinear_parameters():
            bounded = name if name in self.ranges else other_form.get(name, name)
            limits[bounded] = self._ends(bounded, *np.array(self.model.declared[bounded].default_bounds(self.t_max)))
        return limits

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        """Those in which `limits` are a box."""
        return self.model.coordinates.spanning(self.model.declared, self.limits, self.t_max)

    @functools.cached_property
    def corners(self) -> tuple[Points, Points]:
        """The lower and the upper corner of that box."""
        return self.coordinates.box(self.limits)

    @property
    def radians(self) -> float:
        """How far the fastest allowed precession turns over the train."""
        frequency = self.model.turns_with
        return float(np.max(np.abs(self.limits[frequency]))) * self.t_max if frequency else 0.0

    def linear_limits(self, scale: Scale) -> LinearLimits:
        """Both ends of each coefficient of the linear part, for each voxel. NumPy or JAX."""
        defaults = self.model.linear_part.default_limits(scale, self.shape.faintest, self.protocol.echo_times)
        return {name: self._ends(name, *ends) for name, ends in defaults.items()}

    def linear_part(self, rows: Any = ...) -> LinearPart:
        """The model's, ready for a fit of these rows of the protocol."""
        limits = self.linear_limits(Scale(np.ones(1), np.ones(1)))
        return self.model.linear_part.at(self.protocol.echo_times[rows], limits)

    def box(self, scale: Scale, known: Values | None = None) -> tuple[Points, Points, LinearLimits]:
        """For signals scaled to a peak of 1: the two corners in the model's coordinates, and the linear part's limits,
        each with an entry for every voxel. NumPy or JAX."""
        xp, units = namespace(scale.peak), self.model.linear_part.units(scale.peak)

        def for_each_voxel(end: Lanes | float) -> Lanes:
            return xp.broadcast_to(end, scale.peak.shape)

        lower, upper = (xp.stack(list(map(for_each_voxel, corner))) for corner in self.corners)
        if known and self.model.limits_from_known:
            narrow = self.model.limits_from_known(known)
            within = {name: tuple(end.clip(*self.limits[name]) for end in ends) for name, ends in narrow.items()}
            lower, upper = self.coordinates.box(self.limits | within)
        linear = {}
        for name, (low, high) in self.linear_limits(scale).items():
            linear[name] = for_each_voxel(_scaled(low, units[name])), for_each_voxel(_scaled(high, units[name]))
        return lower, upper, linear

    def _ends(self, name: str, default_low: Any, default_high: Any) -> Range:
        """A default gives way to the user's other end."""
        low, high = self.ranges.get(name, (None, None))
        if self.model.declaration(name).positive and np.all(low == 0):
            low = None
        if high is None:
            high = default_high if low is None else default_high.clip(low)
        if low is None:
            low = default_low.clip(None, high)
        return low, high


def _scaled(end: Lanes | float, unit: Lanes | float) -> Lanes | float:
    # An infinite end is kept out of the division, whose derivative would be NaN.
    return end if isinstance(end, float) and math.isinf(end) else end / unit
