"""The signal models, one to a file. Each contains the one before it."""

from .base import SignalModel
from .fractional import Fractional
from .mono import Mono
from .tempered import Tempered

MODELS: dict[str, type[SignalModel]] = {model.name: model for model in (Mono, Fractional, Tempered)}

__all__ = ["MODELS", "Fractional", "Mono", "SignalModel", "Tempered"]
