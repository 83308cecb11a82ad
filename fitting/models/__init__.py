"""Signal models: what one declares, how a user's is found and checked, and the built-in ones."""

from .base import Kind, SignalModel
from .builtin import DEFAULT_MODELS, MODELS, Fractional, Mono, Tempered
from .formula import model
from .lookup import find_model
from .parameter import Parameter

__all__ = [
    "DEFAULT_MODELS",
    "MODELS",
    "Fractional",
    "Kind",
    "Mono",
    "Parameter",
    "SignalModel",
    "Tempered",
    "find_model",
    "model",
]
