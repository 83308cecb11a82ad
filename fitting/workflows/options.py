"""The choices that `fit` and `bids` share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..bounds import Range
from ..errors import InputError
from ..execution import Resources
from ..io.echo_times import Times, read_times
from ..plan import Plan

Say = Callable[[str], None]


@dataclass(frozen=True)
class FitOptions:
    models: Sequence[str] | None = None
    solver: str = "contour"
    optimizer: str = "lm"
    procedure: str = "global"
    bounds: Mapping[str, Range] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    noise: str = "gaussian"
    sigma: float | None = None
    attribute: bool = False
    cross_validate: bool = False
    te: str | None = None
    te_unit: str | None = None
    skip_echoes: int = 0
    echoes: str | None = None
    report: bool = True
    overwrite: bool = False
    resources: Resources = field(default_factory=Resources)

    def __post_init__(self) -> None:
        if self.sigma is not None and self.noise != "rician":
            raise InputError("--sigma is the noise level of a Rician fit; add --noise rician")

    @property
    def times(self) -> Times | None:
        return read_times(self.te) if self.te else None

    def plan(self, te: Sequence[float], sigma: float | None) -> Plan:
        return Plan.checked(te, self.models, **self._method(), sigma=sigma)

    def record(self, plan: Plan) -> dict[str, Any]:
        """What was asked for, and the limits that follow. For A0 and C, None is the default multiple of the peak."""
        bounds = {
            label: {name: ends for name, ends in task.bounds.resolve().items() if name not in ("A0", "C")}
            | {name: task.bounds.ranges.get(name, (None, None)) for name in ("A0", "C")}
            for label, task in plan.reported.items()
        }
        echoes = {"skip_echoes": self.skip_echoes, "echoes": self.echoes}
        return {
            "models": plan.labels,
            **self._method(),
            "noise": self.noise,
            "sigma": plan.sigma,
            **echoes,
            "limits": bounds,
        }

    def _method(self) -> dict[str, Any]:
        names = ("solver", "optimizer", "procedure", "bounds", "fix", "attribute", "cross_validate")
        return {name: getattr(self, name) for name in names}
