"""A fit's maps, grouped by model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .engine.compiled import compiled
from .models import MODELS, SignalModel
from .rician import expected_magnitude
from .status import is_fitted


@dataclass(frozen=True)
class ModelFit:
    """One model's maps: NumPy arrays with the shape of the voxels, NaN where there is no fit.

    `sd` is NaN for a parameter that is `at_bound` (or fixed) or `unidentified`. `decay_time` is when the decay first
    falls to 1/e, in seconds. `status` holds `fitting.Status` codes.
    """

    kind: type[SignalModel]
    params: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    at_bound: dict[str, np.ndarray]
    unidentified: dict[str, np.ndarray]
    mse: np.ndarray
    aicc: np.ndarray
    bic: np.ndarray
    decay_time: np.ndarray
    status: np.ndarray
    loo_mse: np.ndarray | None
    sigma: float | None

    def model(self, index: Any = ...) -> SignalModel:
        """The fitted model of the voxels at `index`."""
        fitted = is_fitted(self.status[index])
        return self.kind(
            *(np.where(fitted, self.params[n][index].astype(float), np.nan) for n in self.kind.parameters())
        )

    def predict(self, te: ArrayLike, index: Any = ...) -> np.ndarray:
        """The data that the fit expects at times `te`, with the noise floor if the fit was Rician."""
        with jax.enable_x64(True):
            signal = _evaluate(self.model(index), np.asarray(te, float))
        return signal if self.sigma is None else expected_magnitude(signal, self.sigma)[0]


@compiled
def _evaluate(model: SignalModel, te: Any) -> Any:
    return model(te)


class FitResult(Mapping[str, ModelFit]):
    """`result["tempered"]` is that model's fit. `best_model` is by AICc: 0 none, 1 mono, 2 fractional, 3 tempered."""

    def __init__(self, maps: Mapping[str, np.ndarray], te: Sequence[float], sigma: float | None = None) -> None:
        self.te, self.best_model = np.array(te), maps["best_model"]
        labels = [name.removesuffix("_status") for name in maps if name.endswith("_status")]
        self._fits = {label: _model_fit(maps, label, sigma) for label in labels}

    def __getitem__(self, label: str) -> ModelFit:
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"FitResult({', '.join(self)}; voxels {self.best_model.shape}, {len(self.te)} echoes)"


def _model_fit(maps: Mapping[str, np.ndarray], label: str, sigma: float | None) -> ModelFit:
    kind = MODELS[label.split("_")[0]]
    names = kind.reported()

    def flags(measure: str) -> dict[str, np.ndarray]:
        return {name: maps[f"{label}_{measure}"] & 1 << bit > 0 for bit, name in enumerate(names)}

    return ModelFit(
        kind,
        params={name: maps[f"{label}_{name}"] for name in names},
        sd={name: maps[f"{label}_{name}_sd"] for name in names},
        at_bound=flags("at_bound"),
        unidentified=flags("unidentified"),
        loo_mse=maps.get(f"{label}_loo_mse"),
        sigma=sigma,
        **{measure: maps[f"{label}_{measure}"] for measure in ("mse", "aicc", "bic", "decay_time", "status")},
    )
