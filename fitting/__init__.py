"""Voxel-by-voxel fits of multi-echo MRI with the tempered fractional Bloch model, its rivals, and your own."""

from .common.errors import FitWarning, InputError
from .common.status import Status
from .execution import fit
from .io.results import load
from .models import MODELS, Fractional, Mono, Parameter, Tempered, model
from .report import plot_voxel
from .results import FitResult, ModelFit
from .studies import Design, Sensitivity, design_echoes, differentiable_fit, sensitivity

__all__ = [
    "MODELS",
    "Design",
    "FitResult",
    "FitWarning",
    "Fractional",
    "InputError",
    "ModelFit",
    "Mono",
    "Parameter",
    "Sensitivity",
    "Status",
    "Tempered",
    "design_echoes",
    "differentiable_fit",
    "fit",
    "load",
    "model",
    "plot_voxel",
    "sensitivity",
]
