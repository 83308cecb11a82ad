"""The choices that `fit` and `bids` share."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..common.errors import InputError
from ..execution import Resources
from ..io.echo_times import Times, read_times
from ..models.parameter import LINEAR
from ..planning.choices import Choices
from ..planning.plan import Plan

Say = Callable[[str], None]


@dataclass(frozen=True)
class FitOptions:
    """What `fitting.fit` takes, and what only files call for."""

    choices: Choices = field(default_factory=Choices)
    resources: Resources = field(default_factory=Resources)
    noise: str = "gaussian"
    te: str | None = None
    te_unit: str | None = None
    skip_echoes: int = 0
    echoes: str | None = None
    report: bool = True
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.choices.sigma is not None and self.noise != "rician":
            raise InputError("--sigma is the noise level of a Rician fit; add --noise rician")

    @property
    def times(self) -> Times | None:
        return read_times(self.te) if self.te else None

    def plan(self, te: Sequence[float], acquired: Sequence[float], **found: Any) -> Plan:
        """`found` are choices that were worked out from the data."""
        return Plan.checked(te, dataclasses.replace(self.choices, **found), acquired)

    def record(self, plan: Plan) -> dict[str, Any]:
        """What was asked for, and the limits that follow. For A0 and C, None is the default."""
        limits = {}
        for label, (_, bounds, _) in plan.reported.items():
            limits[label] = bounds.limits | {name: bounds.ranges.get(name, (None, None)) for name in LINEAR}
        return {
            **vars(plan.choices),
            "models": plan.labels,
            "noise": self.noise,
            "skip_echoes": self.skip_echoes,
            "echoes": self.echoes,
            "limits": limits,
        }
