"""Voxel-by-voxel fits of multi-echo MRI with the monoexponential, fractional and tempered Bloch models."""

from .api import fit
from .errors import FitWarning, InputError
from .io.results import load
from .models import Fractional, Mono, Tempered
from .report import plot_voxel
from .results import FitResult, ModelFit
from .status import Status
from .studies import Design, Sensitivity, design_echoes, differentiable_fit, sensitivity

__all__ = [
    "Design",
    "FitResult",
    "FitWarning",
    "Fractional",
    "InputError",
    "ModelFit",
    "Mono",
    "Sensitivity",
    "Status",
    "Tempered",
    "design_echoes",
    "differentiable_fit",
    "fit",
    "load",
    "plot_voxel",
    "sensitivity",
]
