"""The maps that the page shows, each with its title, its colour scale and a picture that needs no script."""

import base64
import functools
import importlib.util
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..planning.maps import DROPOUT, FAT, FAT_SWAP, FIELD_SPREAD, NEIGHBOURS, known_map
from ..results import FitResult, ModelFit
from .style import shown_unit, stroke, symbol, with_unit
from .view import View

# The information at which a posterior map is nearly hidden, that at which it is whole, and its opacity at the first.
FADING = {"hidden": 0.05, "whole": 0.3, "faintest": 0.15}

_MOST_PIXELS = 256
_MARKS = {
    DROPOUT.name: ("dropout", "too little signal is left"),
    FAT.name: ("fat", "fat explains the signal"),
    FAT_SWAP.name: ("swap of water and fat", "not ruled out"),
}


class Layer(NamedTuple):
    """`name` is the map's own. It is shown times `factor`, between `limits`, which are logarithms if `log`.

    A map of codes has a `legend` of (code, colour, name) instead. `information` names the map by which it fades.
    """

    name: str
    title: str
    values: np.ndarray
    factor: float = 1.0
    limits: tuple[float, float] = (0.0, 1.0)
    log: bool = False
    palette: str = "batlow"
    legend: tuple[tuple[int, str, str], ...] = ()
    information: "Layer | None" = None

    def ticks(self) -> list[str]:
        ticks = np.linspace(*self.limits, 3)
        return [f"{float(f'{tick:.3g}'):g}" for tick in (10**ticks if self.log else ticks)]

    def colours(self, voxels: np.ndarray) -> np.ndarray:
        """Red, green, blue and opacity, for each entry of `voxels`."""
        values = np.where(voxels >= 0, self.values[voxels], np.nan) * self.factor
        if self.legend:
            table = np.zeros((256, 4), np.uint8)
            for code, colour, _ in self.legend:
                table[code] = (*bytes.fromhex(colour[1:]), 255)
            return table[np.nan_to_num(values, nan=255).astype(int)]
        (low, high), table = self.limits, palette(self.palette)
        with np.errstate(invalid="ignore", divide="ignore"):
            levels = np.nan_to_num(((np.log10(values) if self.log else values) - low) / ((high - low) or 1)).clip(0, 1)
        opacity: Any = 1.0
        if self.information:
            hidden, whole, faintest = FADING.values()
            opacity = np.interp(np.nan_to_num(self.information.values[voxels]), (hidden, whole), (faintest, 1))
        alpha = (255 * opacity * ~np.isnan(values)).astype(np.uint8)
        return np.dstack([table[(levels * (len(table) - 1)).round().astype(int)], alpha])


class Layers(NamedTuple):
    """`least_squares` and `posterior` are by model."""

    comparison: list[Layer]
    probabilities: list[Layer]
    least_squares: dict[str, list[Layer]]
    posterior: dict[str, list[Layer]]
    known: list[Layer]


def layers_of(result: FitResult, tissue: np.ndarray) -> Layers:
    """The colour ranges suit the voxels `tissue`."""
    first = next(iter(result.values()))
    errors = 0, _limits(first.mse[tissue])[1]
    # The models' 1/e times share one range, so that they can be compared by eye.
    shared = {} if first.decay_time is None else {"decay_time": _limits(1e3 * first.decay_time[tissue])}
    legend = tuple((code, stroke(result, label).colour, label) for label, code in result.codes.items())
    comparison = [Layer("best_model", "best model by AICc", result.best_model, legend=legend)]
    probabilities, posterior = [], {}
    least_squares: dict[str, list[Layer]] = {}
    for label, fit in result.items():
        comparison.append(Layer(f"{label}_mse", f"{label} MSE (a.u.²)", fit.mse, limits=errors))
        least_squares[label] = []
        for name, values in fit.quantities.items():
            is_constant = name in fit.kind.linear_part.offsets and not np.any(np.nan_to_num(values))
            if not is_constant and (name != "decay_time" or not fit.kind.decay_time_is):
                layer = _parameter(f"{label}_{name}", fit, name, values, tissue)
                least_squares[label].append(layer._replace(limits=shared.get(name, layer.limits)))
        if fit.posterior:
            posterior[label] = _posterior_layers(label, fit, tissue, shared)
        if fit.probability is not None and len(result.codes) > 1:
            probabilities.append(Layer(f"{label}_probability", f"probability of {label}", fit.probability))

    if result.noise is not None and result.misfit is not None:
        probabilities.append(
            Layer("noise", "noise (a.u.)", result.noise, limits=(0, 1.2 * _limits(result.noise[tissue])[1]))
        )
        legend = ((0, "#8c8c8c", "some model fits"), (1, "#d55e00", "none does"))
        probabilities.append(Layer("misfit", "fit at the noise level", result.misfit, legend=legend))
    comparison += _confounds(result, tissue)
    maps = {name: values for fit in result.values() for name, values in fit.known.items()}
    known = [
        Layer(known_map(name).name, name, one, limits=_limits(one[tissue], trim=False)) for name, one in maps.items()
    ]
    return Layers(comparison, probabilities, least_squares, posterior, known)


def _confounds(result: FitResult, tissue: np.ndarray) -> list[Layer]:
    """Those of the field gradient, the neighbours and fat. A mark that no voxel has gets no picture."""
    layers = []
    if (spread := result.maps.get(FIELD_SPREAD.name)) is not None:
        most = _limits(abs(spread[tissue]))[1]
        layers.append(Layer(FIELD_SPREAD.name, "field across the slice (Hz)", spread, limits=(-most, most)))
    if (counts := result.maps.get(NEIGHBOURS.name)) is not None:
        layers.append(Layer(NEIGHBOURS.name, "voxels drawn on", counts, limits=(0, int(counts.max()))))
    for name, (heading, meaning) in _MARKS.items():
        if np.any(result.maps.get(name, 0)):
            layers.append(
                Layer(name, heading, result.maps[name], legend=((0, "#8c8c8c", "no"), (1, "#d55e00", meaning)))
            )
    return layers


def _posterior_layers(
    label: str, fit: ModelFit, tissue: np.ndarray, shared: dict[str, tuple[float, float]]
) -> list[Layer]:
    layers = []
    for name, posterior in (fit.posterior or {}).items():
        if name not in fit.kind.linear_part.declared and (name != "decay_time" or not fit.kind.decay_time_is):
            layer = _parameter(f"{label}_{name}_median", fit, name, posterior.median, tissue)
            information = Layer(
                f"{label}_{name}_information", f"information on {title(fit, name, unit=False)}", posterior.information
            )
            layers.append(layer._replace(information=information, limits=shared.get(name, layer.limits)))
    return layers


def _parameter(map_name: str, fit: ModelFit, name: str, values: np.ndarray, tissue: np.ndarray) -> Layer:
    """Times and diffusivities have a colour map of their own."""
    layer = Layer(map_name, title(fit, name), values, shown_factor(fit, name))
    if layer.factor != 1:
        layer = layer._replace(palette="navia")
    if name == "decay_time":
        return layer
    parameter, sample = fit.kind.declaration(name), values[tissue] * layer.factor
    # A time that is not the 1/e time spans decades wherever the other parameters carry the decay.
    if parameter.log and name != fit.kind.decay_time_is:
        return layer._replace(title=f"{layer.title}, log scale", log=True, limits=_limits(np.log10(sample), trim=False))
    return layer._replace(
        limits=_limits(sample, trim=bool(np.isinf(parameter.domain[1]) and np.nanmin(sample, initial=0) >= 0))
    )


def shown_factor(fit: ModelFit, name: str) -> float:
    """What a parameter is multiplied by, to be in the unit of its `title`."""
    return shown_unit(fit.unit(name))[0]


def title(fit: ModelFit, name: str, unit: bool = True) -> str:
    """Such as "τ (ms)"."""
    text = "1/e time" if name == "decay_time" else symbol(fit.kind, name)
    if not unit:
        return text
    return with_unit(text, shown_unit(fit.unit(name))[1])


def _limits(values: np.ndarray, trim: bool = True) -> tuple[float, float]:
    """Wide enough for nearly all values. `trim` cuts a long upper tail, which would leave the rest one colour."""
    if not np.isfinite(values).any():
        return 0.0, 1.0
    low, q25, q75, q90, high = np.percentile(values[np.isfinite(values)], [1, 25, 75, 90, 99])
    return float(low), float(min(high, max(q90, q75 + 3 * (q75 - q25))) if trim and q90 > low else high)


@functools.cache
def palette(name: str) -> np.ndarray:
    """One of Crameri's, read from cmcrameri's data: importing that package loads pyplot and a hundred other maps."""
    spec: Any = importlib.util.find_spec("cmcrameri")
    return (255 * np.loadtxt(Path(spec.origin).parent / "cmaps" / f"{name}.txt")).round().astype(np.uint8)


class Panel(NamedTuple):
    """`bar` are the colour bar's colours."""

    layer: Layer
    picture: str
    bar: list[str]


def panel(view: View, layer: Layer, thinning: int = 1) -> Panel:
    """Of the central slice. A picture has no more pixels than the page gives it, and fewer with `thinning`."""
    plane = view.voxels[view.central]
    rows, columns = (thinning * -(-size // _MOST_PIXELS) for size in plane.shape)
    buffer = io.BytesIO()
    Image.fromarray(layer.colours(plane[::rows, ::columns])).save(buffer, format="png", compress_level=3)
    bar = [f"#{colour.tobytes().hex()}" for colour in palette(layer.palette)[::15]]
    return Panel(layer, "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode(), bar)
