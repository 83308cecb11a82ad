"""The maps that a fit gives: their names, types and units."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.protocol import Protocol
from ..models import ModelClass
from ..models.builtin import CODES, FIRST_USERS_CODE
from ..models.builtin.spectrum import Spectrum
from .bounds import Bounds
from .paper import ATTRIBUTIONS

_MEASURES = {"mse": "arbitrary^2", "aicc": "1", "bic": "1"}


class Map(NamedTuple):
    """`label` is the model that it belongs to, if any. `dtype` is None for floats, whose width the caller chooses.
    `shape` is that of one voxel's values."""

    label: str | None
    measure: str
    unit: str = "1"
    dtype: Any = None
    shape: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.label}_{self.measure}" if self.label else self.measure


BEST_MODEL = Map(None, "best_model", dtype=np.uint8)
MOST_PROBABLE = Map(None, "most_probable", dtype=np.uint8)
R2 = Map("mono", "R2", "1/s")
OFFSET_LIMIT = Map(None, "offset_limit", "arbitrary")
NOISE, MISFIT = Map(None, "noise", "arbitrary"), Map(None, "misfit", dtype=np.uint8)
CLIPPED = Map(None, "clipped", dtype=np.uint8)
FIELD_SPREAD, FIELD_LOSS = Map(None, "field_spread", "Hz"), Map(None, "field_loss")
TE_SCALE = Map(None, "te_scale")
DROPOUT = Map(None, "dropout", dtype=np.uint8)
FAT, FAT_SWAP = Map(None, "fat", dtype=np.uint8), Map(None, "fat_swap", dtype=np.uint8)
NEIGHBOURS = Map(None, "neighbours", dtype=np.uint8)
# Whether a run gives these depends on its data.
OCCASIONAL = (CLIPPED, FIELD_SPREAD, FIELD_LOSS, TE_SCALE, DROPOUT, FAT, FAT_SWAP, NEIGHBOURS, MOST_PROBABLE, R2)
STATISTICS = ("median", "low", "high", "information")


def _decay_time(protocol: Protocol) -> dict[str, str]:
    """Its name and unit, if there is one."""
    return {"decay_time": "s"} if protocol.is_echo_train else {}


def loss_map(protocol: Protocol) -> Map:
    """That which holds the factor on every model's samples, if there is one."""
    return TE_SCALE if "b" in protocol.varying else FIELD_LOSS


def known_map(name: str) -> Map:
    """A known map is kept with the results, since their curves depend on it."""
    return Map(None, f"known_{name}")


def model_maps(label: str, model: ModelClass, protocol: Protocol, cross_validate: bool) -> list[Map]:
    """One model's least-squares maps."""
    units = {name: model.declaration(name).unit for name in model.reported()}
    maps = [Map(label, name, unit) for name, unit in units.items()]
    maps += [Map(label, f"{name}_sd", unit) for name, unit in units.items()]
    maps += [Map(label, measure, unit) for measure, unit in (_MEASURES | _decay_time(protocol)).items()]
    if cross_validate:
        maps.append(Map(label, "loo_mse", _MEASURES["mse"]))
    maps.append(Map(label, "status", dtype=np.uint8))
    return maps + [Map(label, flags, dtype=bit_mask_type(model)) for flags in ("at_bound", "unidentified")]


def spectrum_maps(bounds: Bounds, cross_validate: bool) -> list[Map]:
    """Those of any model, with the amplitudes and Tikhonov's weight."""
    label, model = bounds.model.name, bounds.model
    amplitudes = Map(label, "amplitudes", "arbitrary", shape=(int(model.constants["T2_count"] or 0),))
    return [*model_maps(label, model, bounds.protocol, cross_validate), amplitudes, Map(label, "weight")]


def posterior_maps(models: Mapping[str, ModelClass], protocol: Protocol, cross_validate: bool) -> list[Map]:
    """What sampling a chunk gives."""
    maps = []
    for label, model in models.items():
        units = {name: model.declaration(name).unit for name in model.reported()} | _decay_time(protocol)
        for name, unit in units.items():
            maps += [Map(label, f"{name}_{kind}", "1" if kind == "information" else unit) for kind in STATISTICS]
        maps += [Map(label, f"{name}_prior_dependence") for name in model.declared]
        maps += [Map(label, "log_evidence"), Map(label, "unresolved", dtype=np.uint8)]
        if cross_validate:
            maps.append(Map(label, "posterior_loo_mse", _MEASURES["mse"]))
    return maps


def main_maps(models: Mapping[str, ModelClass], has_posterior: bool) -> set[str]:
    """The names of those that a user opens: each model's parameters and 1/e time, the first one's amplitude and
    frequency, the winner, and the marks of where to doubt."""
    names = {one.name for one in (R2, MISFIT, CLIPPED, FIELD_SPREAD, DROPOUT, FAT, FAT_SWAP, NEIGHBOURS)}
    names |= {(MOST_PROBABLE if has_posterior else BEST_MODEL).name} if len(models) > 1 else set()
    for place, (label, model) in enumerate(models.items()):
        other_forms = {parameter.instead_of for parameter in model.declared.values()}
        measures = [name for name in model.declared if name not in other_forms]
        measures += ["decay_time"] * (not model.decay_time_is) + ["A0", "frequency"] * (place == 0)
        if issubclass(model, Spectrum):
            names |= {f"{label}_{measure}" for measure in (*measures, "mwf_sd", "amplitudes")}
        else:
            names |= {f"{label}_{measure}{'_median' * has_posterior}" for measure in measures}
    return names


def bit_mask_type(model: ModelClass) -> Any:
    """An integer type with a bit for each reported parameter."""
    return np.uint8 if len(model.reported()) <= 8 else np.uint16


def model_codes(models: Mapping[str, ModelClass]) -> dict[str, int]:
    """The code in `best_model` of each label that competes. A built-in model's never changes."""
    codes, others = {}, itertools.count(FIRST_USERS_CODE)
    for label, model in models.items():
        if label in CODES and not model.has_user_code:
            codes[label] = CODES[label]
        elif label not in ATTRIBUTIONS:
            codes[label] = next(others)
    return dict(sorted(codes.items(), key=lambda item: item[1]))
