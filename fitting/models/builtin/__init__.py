"""The built-in models, one to a file."""

from ...axes import EchoTimes
from ..base import ModelClass
from .biexp import biexp
from .epg import epg
from .fractional import Fractional
from .gaussian import gaussian
from .mono import Mono
from .precessing import Precessing
from .stretched import stretched
from .tempered import Tempered

# A model's place here is its code in `best_model`, so a new one goes last.
MODELS: dict[str, ModelClass] = {
    model.name: model for model in (Mono, Fractional, Tempered, stretched, biexp, gaussian, Precessing, epg)
}
DEFAULT_MODELS = EchoTimes.default_models

__all__ = ["DEFAULT_MODELS", "MODELS", "Fractional", "Mono", "Tempered"]
