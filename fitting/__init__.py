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
    from .models.coordinates import Candidates, Coordinates, DeclaredCoordinates
    from .report import plot_voxel
    from .results import FitResult, ModelFit
    from .studies.design import Design, design_b_values, design_echoes
    from .studies.fisher import Sensitivity, sensitivity
    from .studies.implicit import differentiable_fit
    from .studies.trainable import Trainable

# Each name is imported when it is first used, so that `jaxtemper --help` does not wait for JAX.
_HOMES = {
    ".api": ("fit", "read"),
    ".common.messages": ("FitWarning", "InputError"),
    ".common.status": ("Status",),
    ".data.data": ("Data",),
    ".data.protocol": ("Protocol",),
    ".io.store.results": ("load",),
    ".models": ("DIFFUSION_MODELS", "MODELS", "Fractional", "Mono", "Parameter", "Tempered", "model"),
    ".models.coordinates": ("Candidates", "Coordinates", "DeclaredCoordinates"),
    ".report": ("plot_voxel",),
    ".results": ("FitResult", "ModelFit"),
    ".studies.design": ("Design", "design_b_values", "design_echoes"),
    ".studies.fisher": ("Sensitivity", "sensitivity"),
    ".studies.implicit": ("differentiable_fit",),
    ".studies.trainable": ("Trainable",),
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
