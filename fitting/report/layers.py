"""The maps that the page shows, each with its title, its colour scale and a picture that needs no script."""

import base64
import functools
import importlib.util
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..planning.maps import (
    BEST_MODEL,
    CLIPPED,
    DROPOUT,
    FAT,
    FAT_SWAP,
    FIELD_SPREAD,
    MISFIT,
    MOST_PROBABLE,
    NEIGHBOURS,
    known_map,
)
from ..results import FitResult, ModelFit
from ..results.comparison import certainty
from .style import shown_unit, stroke, symbol, with_unit
from .view import View

# The information at which a posterior map is nearly hidden, that at which it is whole, and its opacity at the first.
FADING = {"hidden": 0.05, "whole": 0.3, "faintest": 0.15}

_MOST_PIXELS = 256
_MARKS = {
    MISFIT.name: "no model fits",
    FAT.name: "fat explains the signal",
    FAT_SWAP.name: "may be swapped",
    DROPOUT.name: "little signal is left",
    CLIPPED.name: "samples were left out",
}
_WINNERS = {MOST_PROBABLE.name: "the model", BEST_MODEL.name: "by AICc"}
# The ratio of a map's quartiles.
_SPANS_DECADES = 3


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
    """`least_squares` and `posterior` are by model, with the best-determined first. `headline` are the maps that the
    first screen speaks of."""

    headline: list[Layer]
    comparison: list[Layer]
    probabilities: list[Layer]
    least_squares: dict[str, list[Layer]]
    posterior: dict[str, list[Layer]]
    known: list[Layer]


def layers_of(result: FitResult, tissue: np.ndarray, summary: dict[str, Any]) -> Layers:
    """The colour ranges suit the voxels `tissue`."""
    first, is_compared = next(iter(result.values())), len(result) > 1
    errors = 0, _limits(first.mse[tissue])[1]
    # The models' 1/e times share one range, so that they can be compared by eye.
    shared = {} if first.decay_time is None else {"decay_time": _limits(1e3 * first.decay_time[tissue])}
    winners = [_winners(result, name) for name in _WINNERS if name in result.maps and is_compared]
    headline, comparison = winners[:1], winners[1:]
    probabilities, least_squares = [], {}
    posterior: dict[str, list[Layer]] = {}
    for label, fit in result.items():
        comparison.append(Layer(f"{label}_mse", f"{label} MSE (a.u.²)", fit.mse, limits=errors))
        figures, titles = summary["models"][label], titles_of(summary, label, fit)
        names = [name for name in fit.quantities if name != "decay_time" or not fit.kind.decay_time_is]
        names.sort(key=lambda name: (name in fit.kind.linear_part.declared, name != "mwf", -certainty(figures, name)))
        least_squares[label] = [
            _parameter(f"{label}_{name}", titles[name], fit, name, fit.quantities[name], tissue, shared)
            for name in names
            if name not in fit.kind.linear_part.offsets or np.any(np.nan_to_num(fit.params[name]))
        ]
        for name in (name for name in names if fit.posterior and name not in fit.kind.linear_part.declared):
            key, (median, *_, known) = f"{label}_{name}", fit.posterior[name]  # type: ignore[index]
            information = Layer(f"{key}_information", f"information on {titles[name].partition(' (')[0]}", known)
            layer = _parameter(f"{key}_median", titles[name], fit, name, median, tissue, shared)
            posterior[label] = [*posterior.get(label, ()), layer._replace(information=information)]
        if fit.probability is not None and is_compared:
            probabilities.append(Layer(f"{label}_probability", f"probability of {label}", fit.probability))

    if result.noise is not None and result.misfit is not None:
        comparison.append(
            Layer("noise", "noise (a.u.)", result.noise, limits=(0, 1.2 * _limits(result.noise[tissue])[1]))
        )
    headline += _confounds(result, tissue)
    maps = {name: values for fit in result.values() for name, values in fit.known.items()}
    known_maps = [
        Layer(known_map(name).name, name, one, limits=_limits(one[tissue], trim=False)) for name, one in maps.items()
    ]
    return Layers(headline, comparison, probabilities, least_squares, posterior, known_maps)


def _winners(result: FitResult, name: str) -> Layer:
    competing = [label for label in result.codes if name == "best_model" or result[label].probability is not None]
    legend = tuple((result.codes[label], stroke(result, label).colour, label) for label in competing)
    return Layer(name, f"{name}: {_WINNERS[name]}", result.maps[name], legend=legend)


def _confounds(result: FitResult, tissue: np.ndarray) -> list[Layer]:
    """Each is titled with its file's name, by which the warnings call it. A mark that no voxel has gets no picture."""
    layers = [
        Layer(name, f"{name}: {meaning}", result.maps[name], legend=((0, "#8c8c8c", "no"), (1, "#d55e00", "yes")))
        for name, meaning in _MARKS.items()
        if np.any(result.maps.get(name, 0))
    ]
    if (spread := result.maps.get(FIELD_SPREAD.name)) is not None:
        most = _limits(abs(spread[tissue]))[1]
        layers.append(Layer(FIELD_SPREAD.name, "field_spread across the slice (Hz)", spread, limits=(-most, most)))
    if (counts := result.maps.get(NEIGHBOURS.name)) is not None:
        layers.append(Layer(NEIGHBOURS.name, "neighbours: the voxels drawn on", counts, limits=(0, int(counts.max()))))
    return layers


def _parameter(
    key: str, heading: str, fit: ModelFit, name: str, values: np.ndarray, tissue: np.ndarray, shared: dict[str, Any]
) -> Layer:
    """Times and diffusivities have a colour map of their own."""
    layer = Layer(key, heading, values, shown_factor(fit, name))
    layer = layer._replace(palette="navia") if layer.factor != 1 else layer
    if name == "decay_time":
        return layer._replace(limits=shared[name])
    parameter, sample = fit.kind.declaration(name), values[tissue] * layer.factor
    # A time spans decades wherever the other parameters carry the decay.
    if parameter.log and np.isfinite(sample).any() and np.divide(*np.nanpercentile(sample, [75, 25])) > _SPANS_DECADES:
        return layer._replace(title=f"{heading}, log scale", log=True, limits=_limits(np.log10(sample), trim=False))
    return layer._replace(limits=_limits(sample, trim=bool(np.nanmin(sample, initial=0) >= 0)))


def shown_factor(fit: ModelFit, name: str) -> float:
    """What a parameter is multiplied by, to be in the unit of its `title`."""
    return shown_unit(fit.unit(name))[0]


def titles_of(summary: dict[str, Any], label: str, fit: ModelFit) -> dict[str, str]:
    """Of each of a model's quantities, such as "τ (ms)". The summary knows where T2 is T2*."""
    symbols = {name: one["symbol"] for name, one in summary["definitions"][label]["parameters"].items()}
    symbols = {name: symbols.get(name) or symbol(fit.kind, name) for name in fit.params} | {"decay_time": "1/e time"}
    return {name: with_unit(symbols[name], shown_unit(fit.unit(name))[1]) for name in fit.quantities}


def _limits(values: np.ndarray, trim: bool = True) -> tuple[float, float]:
    """Wide enough for nearly all values. `trim` cuts long tails, which would leave the rest one colour."""
    if not np.isfinite(values).any():
        return 0.0, 1.0
    low, q25, q75, high = np.percentile(values[np.isfinite(values)], [1, 25, 75, 99])
    reach = 3 * (q75 - q25) if trim and q75 > q25 else np.inf
    return float(max(low, q25 - reach)), float(min(high, q75 + reach))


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
