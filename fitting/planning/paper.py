"""The two studies that are about the paper's own model: its fitting procedure, and attributing its gain."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..models import Fractional, Mono, Tempered
from ..models.coordinates import Parameters
from .bounds import Bounds
from .choices import Range

MODEL = Tempered


class Attribution(NamedTuple):
    """A fit of the paper's model with `parameter` fixed at 0."""

    parameter: str
    colour: str


ATTRIBUTIONS = {"tempered_rho0": Attribution("rho", "#cc79a7"), "tempered_omega0": Attribution("omega", "#d55e00")}

PROCEDURE_TEXT = (
    "The tempered model was fitted from one start, as in section 3.3 of Feng, Liu, Anh and Qin (2021): with A0, T2′, α "
    "and C within 70–130% of the simpler fits, ρ from 0 to 1 and ω from 0 to 250, unless bounded otherwise."
)
ATTRIBUTION_TEXT = "The tempered model was also fitted with ρ = 0 and with ω = 0."


def as_in_the_paper(bounds: Bounds, earlier: Mapping[str, Parameters]) -> tuple[Bounds, dict[str, Any]]:
    """The ranges and the start of section 3.3. A range that the user gave takes the place of the paper's."""
    mono, alpha = earlier[Mono.name], earlier[Fractional.name]["alpha"]
    start: dict[str, Any] = {"A0": mono["A0"], "T2prime": mono["T2"]} | ({"C": mono["C"]} if "C" in mono else {})
    ranges: dict[str, Range] = {}
    for name, value in start.items():
        ranges[name] = np.minimum(0.7 * value, 1.3 * value), np.maximum(0.7 * value, 1.3 * value)
    ranges |= {
        "alpha": (0.7 * alpha, np.minimum(1.3 * alpha, 1)),
        "rho": (0, 1),
        "omega": (-250 * bounds.model.uses_phase, 250),
    }
    if "tau" in bounds.ranges:
        del ranges["T2prime"]
    start |= {"tau": mono["T2"], "alpha": alpha, "omega": np.float64(10), "rho": np.float64(0.1)}
    return dataclasses.replace(bounds, ranges=ranges | dict(bounds.ranges)), start
