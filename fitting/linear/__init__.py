"""The terms of a signal that are solved in closed form."""

from .amplitude_and_offset import AmplitudeAndOffset
from .base import Coefficients, Evaluation, LinearLimits, LinearPart, Scale
from .complex_amplitude import ComplexAmplitude

__all__ = [
    "AmplitudeAndOffset",
    "Coefficients",
    "ComplexAmplitude",
    "Evaluation",
    "LinearLimits",
    "LinearPart",
    "Scale",
]
