"""The choices that `fit` and `bids` share."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..axes import EchoTimes
from ..common.errors import InputError
from ..execution.resources import Resources
from ..io.echo_times import Times, read_times
from ..linear import offset_limit
from ..planning.choices import Choices
from ..planning.plan import Plan


@dataclass(frozen=True)
class FitOptions:
    """What `fitting.fit` takes, and what only files call for."""

    choices: Choices = field(default_factory=Choices)
    resources: Resources = field(default_factory=Resources)
    noise: str = "gaussian"
    # None is to be estimated.
    channels: int | None = None
    te: str | None = None
    te_unit: str | None = None
    skip_echoes: int = 0
    echoes: str | None = None
    resample_mask: bool = False
    report: bool = True
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.choices.use_phase and self.noise == "rician":
            raise InputError("complex data have no noise floor, so --noise rician does not go with --use-phase")
        if self.choices.sigma is not None and self.noise != "rician":
            raise InputError(
                "--sigma is the noise level of a Rician fit or a posterior; add --noise rician or --posterior"
            )
        if self.channels is not None and self.noise != "rician":
            raise InputError("--channels describes the noise of a Rician fit; add --noise rician")

    @property
    def times(self) -> Times | None:
        return read_times(self.te) if self.te else None

    @property
    def files(self) -> list[Path]:
        """What these options read."""
        return [Path(self.te)] if self.te and os.path.isfile(self.te) else []  # noqa: PTH113  (a list may be too long)

    def plan(self, te: Sequence[float], acquired: Sequence[float], **found: Any) -> Plan:
        """`found` are choices that were worked out from the data."""
        return Plan.checked(EchoTimes.checked(te), dataclasses.replace(self.choices, **found), acquired)

    def record(self, plan: Plan) -> dict[str, Any]:
        """What was asked for, and the limits that follow. For A0 and C, None is the default."""
        limits = {}
        for label, (_, bounds, _) in plan.reported.items():
            linear = bounds.model.linear_part.declared
            limits[label] = bounds.limits | {name: bounds.ranges.get(name, (None, None)) for name in linear}
        return {
            **vars(plan.choices),
            "models": plan.labels,
            "noise": self.noise,
            "skip_echoes": self.skip_echoes,
            "echoes": self.echoes,
            "limits": limits,
            "offset_rule": offset_limit.RULE if plan.limits_offset else None,
            "ceilings": plan.ceilings,
        }
