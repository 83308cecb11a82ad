"""The built-in models, one to a file."""

from ...data.protocol import TE
from ..base import ModelClass
from .adc import adc
from .biexp import biexp
from .ctrw import ctrw
from .epg import epg
from .fractional import Fractional
from .gaussian import gaussian
from .kurtosis import kurtosis
from .mono import Mono
from .precessing import Precessing
from .qdi import qdi
from .stretched import stretched
from .stretched_adc import stretched_adc
from .subdiffusion import subdiffusion
from .tempered import Tempered


class _RelaxationModels(dict[str, ModelClass]):
    """Programs loop over `MODELS` to fit each to echoes, so it lists no diffusion model. It finds them by name."""

    def __missing__(self, name: str) -> ModelClass:
        return DIFFUSION_MODELS[name]


# A model's place in its list is its code in `best_model`, so a new one goes last.
MODELS: dict[str, ModelClass] = _RelaxationModels(
    (model.name, model) for model in (Mono, Fractional, Tempered, stretched, biexp, gaussian, Precessing, epg)
)
DIFFUSION_MODELS: dict[str, ModelClass] = {
    model.name: model for model in (adc, qdi, ctrw, subdiffusion, stretched_adc, kurtosis)
}
BUILT_IN = {**MODELS, **DIFFUSION_MODELS}
DEFAULT_MODELS = TE.default_models

__all__ = ["BUILT_IN", "DEFAULT_MODELS", "DIFFUSION_MODELS", "MODELS", "Fractional", "Mono", "Tempered"]
