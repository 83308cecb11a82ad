"""A fit's maps, grouped by model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..axes import Axis, EchoTimes
from ..common.arrays import Curves
from ..common.status import is_fitted
from ..engine.prediction import decays_at, decays_at_echoes
from ..models import MODELS, ModelClass, SignalModel
from ..noise.magnitude import expected_magnitude
from ..planning import paper
from ..planning.maps import model_codes
from ..planning.plan import Plan
from ..runtime.compiled import compiled
from ..runtime.shapes import in_blocks

_VOXELS_AT_ONCE = 256
_MOST_TIMES = 4096


class StoredCurves(NamedTuple):
    """What a model whose code is absent predicted at the fitted times. `read` gives the curves at an index."""

    te: np.ndarray
    read: Callable[[Any], np.ndarray]


class Posterior(NamedTuple):
    """One parameter's posterior in each voxel: its median, and the ends of its central 95% interval.

    `information` nears 1 where the data decide. It is 0 where that interval is as wide as the starting prior's, or
    where it moves with the prior.
    """

    median: np.ndarray
    low: np.ndarray
    high: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class ModelFit:
    """One model's maps: NumPy arrays with the shape of the voxels, NaN where there is no fit.

    `sd` is NaN for a parameter that is `at_bound` (or fixed) or `unidentified`. `decay_time` is when the decay first
    falls to 1/e, in seconds; a diffusion fit has none. `status` holds `fitting.Status` codes. `te` are the times that
    were fitted, or the shells' b-values.

    If a posterior was asked for, `posterior` has the `median`, `low`, `high` and `information` of each parameter and of
    "decay_time". `probability` is the model's among those that were fitted, `unresolved` marks where the sampling fell
    short, and `posterior_loo_mse` is `loo_mse` for the posterior mean. `prior_dependence` runs from 0 to 1 for each
    nonlinear parameter, and says how far its estimate would follow a change of the prior.
    """

    kind: ModelClass
    params: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    at_bound: dict[str, np.ndarray]
    unidentified: dict[str, np.ndarray]
    mse: np.ndarray
    aicc: np.ndarray
    bic: np.ndarray
    decay_time: Any
    status: np.ndarray
    loo_mse: np.ndarray | None
    sigma: float | None
    channels: int = 1
    stored_curves: StoredCurves | None = None
    posterior: dict[str, Posterior] | None = None
    probability: np.ndarray | None = None
    unresolved: np.ndarray | None = None
    posterior_loo_mse: np.ndarray | None = None
    te: np.ndarray | None = None
    prior_dependence: dict[str, np.ndarray] | None = None

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The 1/e time, if there is one, and the parameters."""
        return self.params if self.decay_time is None else {"decay_time": self.decay_time, **self.params}

    def unit(self, name: str) -> str:
        """That of one of the `quantities`."""
        return "s" if name == "decay_time" else self.kind.declaration(name).unit

    def model(self, index: Any = ...) -> SignalModel:
        """The fitted model of the voxels at `index`."""
        fitted = is_fitted(self.status[index])
        values = (self.params[name][index].astype(float) for name in self.kind.parameters())
        return self.kind(*(np.where(fitted, value, np.nan) for value in values))

    def predict(self, te: ArrayLike, index: Any = ...) -> np.ndarray:
        """The data that the fit expects at the times or b-values `te`, with the noise floor if the fit was Rician.
        They are complex if the fit used the phase.

        A user's model that was loaded without its code can do this at the fitted times only.
        """
        times = np.asarray(te, float).ravel()
        if self.stored_curves:
            matches = np.isclose(times[:, None], self.stored_curves.te[None], rtol=1e-6, atol=0)
            if matches.any(1).all():
                curves = self.stored_curves.read(index)[..., matches.argmax(1)]
                return np.where(is_fitted(self.status[index])[..., None], curves, np.nan)
        signal = _fitted_signals(self.model(index), times, self.te is not None and np.array_equal(times, self.te))
        return signal if self.sigma is None else expected_magnitude(signal, self.sigma, self.channels)[0]


def _fitted_signals(model: SignalModel, te: np.ndarray, were_fitted: bool) -> np.ndarray:
    """Like `evaluate`, but where it can, by a program that the fit has compiled already."""
    kind, shape = type(model), np.shape(model.as_tuple()[0])
    has_usual_times = 0 < len(te) <= _MOST_TIMES and 0 <= te.min() <= te.max() < np.inf
    if kind.has_user_code or not has_usual_times or not math.prod(shape):
        return evaluate(model, te)
    values = {name: np.ravel(getattr(model, name)) for name in kind.parameters()}
    return kind.linear_part.at(te).signal(values, decays_of(kind, values, te, were_fitted)).T.reshape(*shape, len(te))


def decays_of(kind: ModelClass, values: Mapping[str, np.ndarray], te: np.ndarray, were_fitted: bool) -> Curves:
    """A built-in model's decays at `te`, as (times, voxels)."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return (decays_at_echoes if were_fitted else decays_at)(kind.for_echoes(te), kind.with_all_forms(values), te)


def evaluate(model: SignalModel, te: np.ndarray) -> np.ndarray:
    """`model(te)` in float64, by programs that any number of voxels share."""
    values = np.stack(np.broadcast_arrays(*model.as_tuple())).astype(float)
    columns, kind = values.reshape(len(values), -1), model.for_echoes(te)
    if not columns.size:
        return np.empty((*values.shape[1:], len(te)))
    size = 1 if columns.shape[1] == 1 or len(te) > _MOST_TIMES else _VOXELS_AT_ONCE
    with jax.enable_x64(True):
        signals = in_blocks(lambda block: _signals(kind(*block), te).T, size, columns)
    return signals.T.reshape(*values.shape[1:], len(te))


@compiled
def _signals(model: SignalModel, te: np.ndarray) -> Curves:
    return model(te)


class FitResult(Mapping[str, ModelFit]):
    """`result["tempered"]` is that model's fit.

    `best_model` holds the code of the model with the lowest AICc, and `codes` gives each model's: 1 for mono, 2 for
    fractional, 3 for tempered, and so on, or 1 for adc, 2 for qdi and 3 for ctrw. 0 is no fit.
    `offset_limit` is each voxel's default upper bound on C, or None if C was fixed or given one.

    With a posterior or with the phase, `noise` is the noise level, and `misfit` marks the voxels that no model fits at
    that level. With a posterior, `priors` describes the priors. Otherwise they are None.
    """

    def __init__(
        self,
        maps: Mapping[str, np.ndarray],
        te: Sequence[float],
        sigma: float | None = None,
        models: Mapping[str, ModelClass] | None = None,
        channels: int = 1,
        stored_curves: Mapping[str, StoredCurves] | None = None,
        priors: dict[str, Any] | None = None,
        axis: Axis | None = None,
    ) -> None:
        self.axis = axis or EchoTimes(tuple(te))
        self.te, self.best_model = np.array(te), maps["best_model"]
        if models is None:
            labels = [name.removesuffix("_status") for name in maps if name.endswith("_status")]
            models = {label: paper.MODEL if label in paper.ATTRIBUTIONS else MODELS[label] for label in labels}
        self.codes = model_codes(models)
        self.offset_limit = maps.get("offset_limit")
        self.noise, self.priors = maps.get("noise"), priors
        self.misfit = maps["misfit"] > 0 if "misfit" in maps else None
        self._fits = {}
        for label, kind in models.items():
            others = dict(te=self.te, sigma=sigma, channels=channels, stored_curves=(stored_curves or {}).get(label))
            self._fits[label] = _model_fit(maps, label, kind, **others)

    @classmethod
    def of_plan(cls, maps: Mapping[str, np.ndarray], plan: Plan, priors: dict[str, Any] | None = None) -> "FitResult":
        sigma, channels = plan.choices.sigma, plan.choices.channels
        return cls(maps, plan.axis.positions, sigma, plan.models, channels, priors=priors, axis=plan.axis)

    @property
    def b(self) -> np.ndarray | None:
        """The shells' b-values, in a diffusion fit."""
        return self.te if self.axis.name == "b" else None

    @property
    def weights(self) -> np.ndarray:
        """Each sample's weight in the fit, which is the number of volumes that were averaged."""
        return self.axis.counts

    @property
    def uses_phase(self) -> bool:
        """Whether complex signals were fitted."""
        return next(iter(self._fits.values())).kind.uses_phase

    def __getitem__(self, label: str) -> ModelFit:
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"FitResult({', '.join(self)}; voxels {self.best_model.shape}, {len(self.te)} {self.axis.samples})"


def _model_fit(maps: Mapping[str, np.ndarray], label: str, kind: ModelClass, **others: Any) -> ModelFit:
    names = kind.reported()

    others |= {measure: maps[f"{label}_{measure}"] for measure in ("mse", "aicc", "bic", "status")}
    others["decay_time"] = maps.get(f"{label}_decay_time")

    if f"{label}_unresolved" in maps and "noise" in maps:
        others["posterior"] = {
            name: Posterior(*(maps[f"{label}_{name}_{statistic}"] for statistic in Posterior._fields))
            for name in (*names, "decay_time")
            if f"{label}_{name}" in maps
        }
        dependence = {name: maps.get(f"{label}_{name}_prior_dependence") for name in kind.declared}
        others["prior_dependence"] = None if any(found is None for found in dependence.values()) else dependence
        others["unresolved"] = maps[f"{label}_unresolved"] > 0
        others |= {measure: maps.get(f"{label}_{measure}") for measure in ("probability", "posterior_loo_mse")}

    def flags(measure: str) -> dict[str, np.ndarray]:
        return {name: (maps[f"{label}_{measure}"] & (1 << bit)) > 0 for bit, name in enumerate(names)}

    return ModelFit(
        kind,
        params={name: maps[f"{label}_{name}"] for name in names},
        sd={name: maps[f"{label}_{name}_sd"] for name in names},
        at_bound=flags("at_bound"),
        unidentified=flags("unidentified"),
        loo_mse=maps.get(f"{label}_loo_mse"),
        **others,
    )
