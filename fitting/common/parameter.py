"""What a model says about each of its parameters."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, InitVar, dataclass

End = float | Callable[[float], float]
Limits = dict[str, tuple[float, float]]

NOT_NEGATIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a decay.

    Args:
        low: the default lower bound: a number, or a function of the last echo time in seconds.
        high: the default upper bound, likewise.
        unit: for tables and sidecars. A parameter in "s" is drawn in milliseconds.
        log: search it, and spread its prior, on a logarithmic scale. That suits times. It must then be positive.
        symbol: what figures call it, if not by its name.
        domain: how far `bounds` and `fix` may move it from the default bounds.
        positive: 0 is not a valid value.
        prior: the median and the deviation of the prior from which `prior="image"` starts. The median is a fraction of
            the way between the bounds, and a deviation of 1 is that of the flat prior.
        leaning: another name for `prior`.
        instead_of: makes this another form of that parameter. Both are reported, and this one is bounded by default.
    """

    low: End
    high: End
    unit: str = "1"
    log: bool = False
    _: KW_ONLY
    symbol: str | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    positive: bool = False
    leaning: tuple[float, float] = (0.5, 1.0)
    instead_of: str | None = None
    prior: InitVar[tuple[float, float] | None] = None

    def __post_init__(self, prior: tuple[float, float] | None) -> None:
        object.__setattr__(self, "leaning", prior or self.leaning)
        object.__setattr__(self, "unit", self.unit or "1")
        if self.log:
            object.__setattr__(self, "positive", True)
        if self.positive:
            object.__setattr__(self, "domain", (max(self.domain[0], 0.0), self.domain[1]))

    @property
    def starting_prior(self) -> tuple[float, float]:
        """The median and the deviation that were given as `prior`."""
        return self.leaning

    def default_bounds(self, t_max: float) -> tuple[float, float]:
        """Both ends, for a train whose last echo is at `t_max` seconds."""
        low, high = (float(end(t_max) if callable(end) else end) for end in (self.low, self.high))
        return low, high


def relaxation_time(unit: str = "s", symbol: str | None = None, instead_of: str | None = None) -> Parameter:
    """A time from far before the first echo to far beyond the last."""
    ends = (lambda t_max: t_max / 1000, lambda t_max: 250 * t_max)
    # Echo times are chosen to suit the tissue, so the prior is centred on half the train, give or take a factor of 7.
    return Parameter(*ends, unit, log=True, symbol=symbol, prior=(0.5, 0.4), instead_of=instead_of)
