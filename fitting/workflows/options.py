"""The choices that `fit` and `bids` share."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..axes import Axis
from ..common.messages import InputError
from ..execution.resources import Resources
from ..io.readers import Wanted
from ..io.tables.echo_times import Times, read_times
from ..linear import offset_limit
from ..models import find_model
from ..planning.choices import Choices
from ..planning.plan import Plan, meant_axis


@dataclass(frozen=True)
class FitOptions:
    """What `fitting.fit` takes, and what only files call for."""

    choices: Choices = field(default_factory=Choices)
    resources: Resources = field(default_factory=Resources)
    # None is Gaussian, except in the posterior of a diffusion scan.
    noise: str | None = None
    # None is to be estimated.
    channels: int | None = None
    te: str | None = None
    te_unit: str | None = None
    skip_echoes: int = 0
    echoes: str | None = None
    bval: str | None = None
    max_b: float | None = None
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
    def wanted(self) -> Wanted:
        """What they say about the input."""
        about_diffusion: dict[str, Any] = {"bval": self.bval, "max_b": self.max_b, "along": self.along}
        return Wanted(self.times, self.te_unit, use_phase=self.choices.use_phase, **about_diffusion)

    @property
    def files(self) -> list[Path]:
        """What these options read."""
        # A list may be too long to be a name, and `Path.is_file` would raise.
        return [Path(given) for given in (self.te, self.bval) if given and os.path.isfile(given)]  # noqa: PTH113

    @property
    def along(self) -> str | None:
        """The name of the axis that these options are meant for, if they say."""
        if self.bval or self.max_b is not None:
            return "b"
        return next(filter(None, (meant_axis(find_model(model)) for model in self.choices.models or ())), None)

    def plan(self, axis: Axis, acquired: Sequence[float]) -> Plan:
        """If the fit is Rician and σ is still to be estimated, 1 stands in for it."""
        if not axis.is_time and (self.skip_echoes or self.echoes):
            raise InputError(f"--skip-echoes and --echoes do not apply to {axis.contrast} data; use --max-b")
        sigma = self.choices.sigma or (1.0 if self.noise == "rician" else None)
        return Plan.checked(axis, dataclasses.replace(self.choices, sigma=sigma), acquired)

    def record(self, plan: Plan) -> dict[str, Any]:
        """What was asked for, and the limits that follow. For A0 and C, None is the default."""
        limits = {}
        for label, (_, bounds, _) in plan.reported.items():
            linear = bounds.model.linear_part.declared
            limits[label] = bounds.limits | {name: bounds.ranges.get(name, (None, None)) for name in linear}
        return {
            **vars(plan.choices),
            "models": plan.labels,
            "noise": "rician" if plan.choices.sigma else "gaussian",
            **(
                {"skip_echoes": self.skip_echoes, "echoes": self.echoes} if plan.axis.is_time else {"max_b": self.max_b}
            ),
            "limits": limits,
            "offset_rule": offset_limit.RULE if plan.limits_offset else None,
            "ceilings": plan.ceilings,
        }
