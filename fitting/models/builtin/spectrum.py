"""The T2 spectrum, as users choose and set it. `fitting/spectrum/` estimates it."""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

import numpy as np

from ...common.messages import InputError
from ...common.parameter import Parameter, relaxation_time
from ..base import SignalModel
from .epg import echo_train, epg

# Two pools and an angle are five unknowns.
FEWEST_ECHOES = 6
NO_FORMULA = "spectrum is an estimator, and has no formula to evaluate or to study; its fit has amplitudes and predict"


class Spectrum(SignalModel):
    """A sum of spin-echo decays with amplitudes that are not negative, over a grid of T2.

    `mwf` is the share of the amplitudes up to the `cutoff`, and `T2` is their geometric mean time.
    """

    name: ClassVar[str] = "spectrum"
    declared: ClassVar[Mapping[str, Parameter]] = {
        "mwf": Parameter(0.0, 1.0, symbol="myelin water fraction"),
        "T2": relaxation_time(symbol="geometric mean T2"),
        "angle": epg.declared["angle"],
    }
    derived_parameters: ClassVar[tuple[str, ...]] = ("A0", "mwf", "T2")
    # What is None is settled from the echo times, or for the weight by each voxel's noise.
    constants: ClassVar[Mapping[str, Any]] = {
        **dict.fromkeys(("T2_min", "T2_max", "T2_count", "weight")),
        "cutoff": 0.04,
        **epg.constants,
    }
    known_maps: ClassVar[tuple[str, ...]] = ("angle",)
    along: ClassVar[str] = "te"
    equation: ClassVar[str] = "a non-negative sum of decays over a logarithmic grid of T2"
    reference: ClassVar[str] = "Whittall and MacKay, 1989; Prasloski et al., 2012"
    colour: ClassVar[str] = "#b04fd0"

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        return ("A0", "angle")

    @classmethod
    def reported(cls) -> tuple[str, ...]:
        return ("A0", *cls.declared)

    @classmethod
    def grid(cls) -> np.ndarray:
        """The T2 of each amplitude, in seconds."""
        return np.geomspace(cls.constants["T2_min"], cls.constants["T2_max"], int(cls.constants["T2_count"]))

    @classmethod
    def is_myelin(cls) -> np.ndarray:
        """Which of the `grid` count towards `mwf`."""
        return cls.grid() <= cls.constants["cutoff"] * (1 + 1e-9)

    @classmethod
    def sees_myelin(cls, first_echo: float) -> bool:
        """Whether `mwf` can be had: the grid spans the cut-off, and the echoes begin before it."""
        return bool(first_echo <= cls.constants["cutoff"] and 0 < cls.is_myelin().sum() < len(cls.grid()))

    @staticmethod
    def limits_from_known(known: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:  # type: ignore[override]
        return {"angle": (known["angle"], known["angle"])}

    @staticmethod
    def constants_from_echoes(te: np.ndarray, constants: Mapping[str, Any]) -> dict[str, Any]:
        """A train that the phase graph cannot describe gets none, and is then fitted with plain exponentials."""
        with contextlib.suppress(InputError):
            return echo_train(te, constants)
        return {}

    @classmethod
    def with_phase(cls) -> NoReturn:
        raise InputError("spectrum is fitted to magnitudes or to real values; leave out the phase, or that model")

    def decay(self, *_: Any) -> NoReturn:
        raise InputError(NO_FORMULA)

    @classmethod
    def tuned_decay(cls, *_: Any) -> NoReturn:
        raise InputError(NO_FORMULA)
