"""The built-in models, one to a file."""

from typing import Any

from ...data.protocol import TE
from ..base import ModelClass
from .adc import adc
from .biexp import biexp
from .ctrw import ctrw
from .epg import epg
from .fractional import Fractional
from .fractional_ir import FractionalInversionRecovery
from .gaussian import gaussian
from .ir import InversionRecovery
from .ivim import ivim
from .kurtosis import kurtosis
from .mono import Mono
from .powder import powder
from .precessing import Precessing
from .qdi import qdi
from .sinc import sinc
from .spectrum import Spectrum
from .stretched import stretched
from .stretched_adc import stretched_adc
from .subdiffusion import subdiffusion
from .tempered import Tempered
from .tempered_ir import TemperedInversionRecovery
from .vfa import vfa
from .water_fat import water_fat


class _RelaxationModels(dict[str, ModelClass]):
    """Programs loop over `MODELS` to fit each to echoes, so it lists no other model. It finds those by name."""

    def __missing__(self, name: str) -> ModelClass:
        return BUILT_IN[name]


# A model's code in `best_model` never changes. Users' models have those from 9 on, so later ones begin at 101.
_FOR_ECHOES: dict[int, Any] = {
    **dict(enumerate((Mono, Fractional, Tempered, stretched, biexp, gaussian, Precessing, epg), 1)),
    **dict(enumerate((sinc, water_fat), 101)),
}
_FOR_DIFFUSION = {**dict(enumerate((adc, qdi, ctrw, subdiffusion, stretched_adc, kurtosis), 1)), 101: powder, 102: ivim}
_FOR_T1: dict[int, Any] = dict(
    enumerate((InversionRecovery, FractionalInversionRecovery, TemperedInversionRecovery, vfa), 101)
)
CODES = {model.name: code for family in (_FOR_ECHOES, _FOR_DIFFUSION, _FOR_T1) for code, model in family.items()}
CODES[Spectrum.name] = 103
FIRST_USERS_CODE = 9

MODELS: dict[str, ModelClass] = _RelaxationModels((model.name, model) for model in _FOR_ECHOES.values())
DIFFUSION_MODELS: dict[str, ModelClass] = {model.name: model for model in _FOR_DIFFUSION.values()}
BUILT_IN: dict[str, ModelClass] = {**MODELS, **DIFFUSION_MODELS, **{model.name: model for model in _FOR_T1.values()}}
BUILT_IN[Spectrum.name] = Spectrum
DEFAULT_MODELS = TE.default_models

__all__ = ["BUILT_IN", "DEFAULT_MODELS", "DIFFUSION_MODELS", "MODELS", "Fractional", "Mono", "Tempered"]
