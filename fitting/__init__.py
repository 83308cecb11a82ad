"""Voxel-by-voxel fits of multi-echo and diffusion MRI with fractional models, their rivals, and your own."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import fit, read
    from .common.messages import FitWarning, InputError
    from .common.status import Status
    from .data.data import Data
    from .data.protocol import Protocol
    from .io.store.results import load
    from .models import DIFFUSION_MODELS, MODELS, Fractional, Mono, Parameter, Tempered, model
    from .models.coordinates import Coordinates, DeclaredCoordinates
    from .models.starts import Candidates
    from .report import plot_voxel
    from .results import FitResult, ModelFit
    from .studies import Design, Sensitivity, Trainable, design_b_values, design_echoes, differentiable_fit, sensitivity

# Each name is imported when it is first used, so that `jaxtemper --help` does not wait for JAX.
_HOMES = {
    ".common.messages": ("FitWarning", "InputError"),
    ".common.status": ("Status",),
    ".api": ("fit", "read"),
    ".data.data": ("Data",),
    ".data.protocol": ("Protocol",),
    ".io.store.results": ("load",),
    ".models": ("DIFFUSION_MODELS", "MODELS", "Fractional", "Mono", "Parameter", "Tempered", "model"),
    ".models.coordinates": ("Coordinates", "DeclaredCoordinates"),
    ".models.starts": ("Candidates",),
    ".report": ("plot_voxel",),
    ".results": ("FitResult", "ModelFit"),
    ".studies": (
        "Design",
        "Sensitivity",
        "Trainable",
        "design_b_values",
        "design_echoes",
        "differentiable_fit",
        "sensitivity",
    ),
}

__all__ = [
    "DIFFUSION_MODELS",
    "MODELS",
    "Candidates",
    "Coordinates",
    "Data",
    "DeclaredCoordinates",
    "Design",
    "FitResult",
    "FitWarning",
    "Fractional",
    "InputError",
    "ModelFit",
    "Mono",
    "Parameter",
    "Protocol",
    "Sensitivity",
    "Status",
    "Tempered",
    "Trainable",
    "design_b_values",
    "design_echoes",
    "differentiable_fit",
    "fit",
    "load",
    "model",
    "plot_voxel",
    "read",
    "sensitivity",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(module, __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
