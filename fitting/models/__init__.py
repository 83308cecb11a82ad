"""Signal models: what one declares, how a user's is found and checked, and the built-in ones."""

from ..common.parameter import Parameter
from .base import ModelClass, SignalModel
from .builtin import BUILT_IN, DEFAULT_MODELS, DIFFUSION_MODELS, MODELS, Fractional, Mono, Tempered
from .formula import model
from .lookup import find_model

__all__ = [
    "BUILT_IN",
    "DEFAULT_MODELS",
    "DIFFUSION_MODELS",
    "MODELS",
    "Fractional",
    "ModelClass",
    "Mono",
    "Parameter",
    "SignalModel",
    "Tempered",
    "find_model",
    "model",
]
