"""A fit's maps, grouped by model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import InputError
from ..common.status import is_fitted
from ..data.protocol import Protocol
from ..engine.prediction import predict
from ..likelihoods import Gaussian, Likelihood, Rician
from ..models import MODELS, ModelClass, SignalModel
from ..models.builtin.spectrum import NO_FORMULA, Spectrum
from ..models.columns import led_for
from ..planning import paper
from ..planning.choices import Range
from ..planning.maps import known_map, loss_map, model_codes
from ..planning.plan import Plan
from ..spectrum.basis import basis_of


class StoredCurves(NamedTuple):
    """What a model whose code is absent predicted at the fitted samples. `read` gives the curves at an index."""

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
    falls to 1/e, in seconds; only an echo train has one. `status` holds `fitting.Status` codes.

    `protocol` describes the samples that were fitted, and `te` is its echo times, or if it has none its leading column.
    `known` has the known maps that the model took, and `limits` the bounds within which it was fitted. `loss`
    is the factor by which a field gradient, or a diffusion shell's echo time, multiplied each sample.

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
    protocol: Protocol | None = None
    known: dict[str, np.ndarray] = field(default_factory=dict)
    limits: Mapping[str, Range] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    loss: np.ndarray | None = None

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The 1/e time, if there is one, and the parameters."""
        return self.params if self.decay_time is None else {"decay_time": self.decay_time, **self.params}

    def unit(self, name: str) -> str:
        """That of one of the `quantities`."""
        return "s" if name == "decay_time" else self.kind.declaration(name).unit

    def model(self, index: Any = ...) -> SignalModel:
        """The fitted model of the voxels at `index`: the tissue's own signal, without any `loss`."""
        fitted = is_fitted(self.status[index])
        values = (self.params[name][index].astype(float) for name in self.kind.parameters())
        known = {name: known_values[index].astype(float) for name, known_values in self.known.items()}
        return self.kind(*(np.where(fitted, value, np.nan) for value in values), **known)

    def predict(self, te: Any = None, index: Any = ...) -> np.ndarray:
        """The data that the fit expects, with the noise floor if it was Rician. They are complex if it used the phase.

        They include any `loss`, which is interpolated between the echoes and held after the last.
        A user's model that was loaded without its code can do this at the fitted samples only.

        Args:
            te: the echo times or b-values, or a protocol. By default, the samples that were fitted.
            index: the voxels.
        """
        fitted = self.protocol or Protocol(("te",), ((),))
        if hasattr(te, "keys"):
            wanted = led_for([self.kind], Protocol.of(te))
            wanted = fitted if wanted == fitted else wanted
        else:
            wanted = fitted if te is None or np.array_equal(te, fitted.get("te", fitted.positions)) else fitted.at(te)
        if self.stored_curves and set(wanted) == set(fitted):
            is_close = [np.isclose(wanted[name][:, None], fitted[name][None], rtol=1e-6, atol=0) for name in fitted]
            if (matches := np.all(is_close, axis=0)).any(1).all():
                curves = self.stored_curves.read(index)[..., matches.argmax(1)]
                return np.where(is_fitted(self.status[index])[..., None], curves, np.nan)
        likelihood = self.likelihood or _from_sigma(self.sigma, self.channels)
        signals = self._signals(wanted, wanted is fitted, index)
        if self.loss is not None:
            offset = np.asarray(self.params["C"][index], float)[..., None] if "C" in self.params else 0
            signals = offset + (signals - offset) * _interpolated(self.loss[index], fitted, wanted)
        return likelihood.expected(signals)

    def _signals(self, protocol: Protocol, were_fitted: bool, index: Any) -> np.ndarray:
        return predict(self.model(index), protocol, were_fitted)


@dataclass(frozen=True)
class SpectrumFit(ModelFit):
    """The fit of "spectrum". `amplitudes` has a last axis with an entry for each T2 of `grid`, and `weight` is
    Tikhonov's."""

    amplitudes: Any = None
    weight: Any = None

    @property
    def grid(self) -> np.ndarray:
        """In seconds."""
        return self.kind.grid()  # type: ignore[attr-defined]

    def model(self, index: Any = ...) -> SignalModel:
        """A spectrum has no formula, so this is an error."""
        raise InputError(NO_FORMULA)

    def _signals(self, protocol: Protocol, were_fitted: bool, index: Any) -> np.ndarray:
        amplitudes, angle, te = self.amplitudes[index], self.params["angle"][index], protocol.positions
        kind = self.kind.for_echoes(te) if self.kind.constants["count"] else self.kind
        rows, cosine = amplitudes.reshape(-1, len(self.grid)).T, np.cos(np.radians(np.ravel(angle), dtype=float))
        curves = basis_of(kind, tuple(te)).curves(rows, cosine).T.reshape(*np.shape(angle), len(te))
        return np.where(is_fitted(self.status[index])[..., None], curves, np.nan)


def _interpolated(loss: np.ndarray, fitted: Protocol, wanted: Protocol) -> np.ndarray:
    """Linearly in the echo time, from 1 at t = 0."""
    distinct, firsts = np.unique(np.append(fitted["te"], 0), return_index=True)
    values = np.concatenate([loss, np.ones_like(loss[..., :1])], axis=-1)[..., firsts]
    below, share = np.divmod(np.interp(wanted.echo_times, distinct, np.arange(len(distinct))), 1)
    return values[..., below.astype(int)] * (1 - share) + values[..., np.ceil(below + share).astype(int)] * share


def _from_sigma(sigma: float | None, channels: int) -> Likelihood:
    return Gaussian() if sigma is None else Rician(sigma, channels)


class FitResult(Mapping[str, ModelFit]):
    """`result["tempered"]` is that model's fit.

    `best_model` holds the code of the model with the lowest AICc, and `codes` gives each model's: 1 for mono, 2 for
    fractional, 3 for tempered, and so on, or 1 for adc, 2 for qdi and 3 for ctrw. 0 is no fit.
    `offset_limit` is each voxel's default upper bound on C, or None if C was fixed or given one.

    With a posterior or with the phase, `noise` is the noise level, and `misfit` marks the voxels that no model fits at
    that level. With a posterior, `priors` describes the priors. Otherwise they are None.

    `protocol` describes the samples that were fitted, and `maps` has every map by its file's name. If the data had
    labels, `regions.fit` is the fit of each region's mean curve, in the order of `regions.members`.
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
        axis: Protocol | None = None,
        *,
        likelihood: Likelihood | None = None,
        limits: Mapping[str, Mapping[str, Range]] | None = None,
    ) -> None:
        self.protocol = self.axis = axis or Protocol(("te",), (tuple(te),))
        self.te = self.protocol.get("te", self.protocol.positions)
        self.maps, self.best_model = maps, maps["best_model"]
        self.regions: Any = None
        if models is None:
            labels = [name.removesuffix("_status") for name in maps if name.endswith("_status")]
            models = {label: paper.MODEL if label in paper.ATTRIBUTIONS else MODELS[label] for label in labels}
        self.codes = model_codes(models)
        self.offset_limit = maps.get("offset_limit")
        self.noise, self.priors = maps.get("noise"), priors
        self.misfit = maps["misfit"] > 0 if "misfit" in maps else None
        likelihood = likelihood or _from_sigma(sigma, channels)
        shared = {"te": self.te, "protocol": self.protocol, "likelihood": likelihood, "sigma": likelihood.sigma}
        shared["channels"] = getattr(likelihood, "channels", 1)
        self._fits = {}
        for label, kind in models.items():
            own = {"stored_curves": (stored_curves or {}).get(label), "limits": (limits or {}).get(label, {})}
            self._fits[label] = _model_fit(maps, label, kind, **shared, **own)

    @classmethod
    def of_plan(cls, maps: Mapping[str, np.ndarray], plan: Plan, priors: dict[str, Any] | None = None) -> "FitResult":
        how: dict[str, Any] = {"likelihood": plan.likelihood, "limits": plan.limits}
        return cls(maps, (), models=plan.all_models, priors=priors, axis=plan.protocol, **how)

    @property
    def b(self) -> np.ndarray | None:
        """The shells' b-values, in a diffusion fit."""
        return self.protocol.get("b")

    @property
    def weights(self) -> np.ndarray:
        """Each sample's weight in the fit, which is the number of volumes that were averaged."""
        return self.protocol.counts

    @property
    def headline(self) -> str:
        """The quantity by which tables compare the models: the 1/e time, or else the first model's first parameter."""
        first = next(iter(self._fits.values()))
        return "decay_time" if first.decay_time is not None else next(iter(first.kind.declared))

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
        samples = f"{len(self.protocol)} {self.protocol.leading.samples}"
        return f"FitResult({', '.join(self)}; voxels {self.best_model.shape}, {samples})"


def _model_fit(maps: Mapping[str, np.ndarray], label: str, kind: ModelClass, **others: Any) -> ModelFit:
    names = kind.reported()

    others |= {measure: maps[f"{label}_{measure}"] for measure in ("mse", "aicc", "bic", "status")}
    others["decay_time"] = maps.get(f"{label}_decay_time")
    others["loss"] = maps.get(loss_map(others["protocol"]).name)
    others["known"] = {name: maps[known_map(name).name] for name in kind.known_maps if known_map(name).name in maps}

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

    if issubclass(kind, Spectrum):
        others |= {measure: maps[f"{label}_{measure}"] for measure in ("amplitudes", "weight")}
    return (SpectrumFit if issubclass(kind, Spectrum) else ModelFit)(
        kind,
        params={name: maps[f"{label}_{name}"] for name in names},
        sd={name: maps[f"{label}_{name}_sd"] for name in names},
        at_bound=flags("at_bound"),
        unidentified=flags("unidentified"),
        loo_mse=maps.get(f"{label}_loo_mse"),
        **others,
    )
