"""The data that `explorer.js` shows: some slices of every map, with each voxel's signal and fitted curves.

A slice is a list of integer arrays. A number is kept to three digits, as one integer, and a curve in steps that are a
small part of its voxel's residual. Each array is split into planes of bytes, which compress far better.
"""

import base64
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from isal import isal_zlib

from ..common.arrays import moduli
from ..planning.maps import known_map
from ..results import FitResult, ModelFit
from .curves import bend
from .layers import FADING, Layer, Layers, palette, shown_factor, titles_of
from .spectra import SHARE_LABEL, TIME_LABEL, grid_of, spectra
from .style import stroke
from .svg import log_ticks
from .view import View

# More would fit on the page, but would slow every run.
_MOST_VOXELS = 50_000
_FEWEST_SLICES = 3
_MOST_SAMPLES = 128
# In radians.
_PHASE_STEP = 0.005
# In percent.
_SHARE_STEP = 0.1
_LEAST_DECADE = -50
_THIRD_DIGITS = 10.0 ** np.arange(_LEAST_DECADE - 2, 307)
_NOT_A_NUMBER, _INFINITE = 1, 2


def explorer_data(
    view: View, result: FitResult, signals: np.ndarray, layers: Layers, summary: dict[str, Any], room: Callable[[], int]
) -> dict[str, Any]:
    """Plain data that take at most about `room()` bytes. That is first asked once the fullest choice is packed."""
    columns, tables = _columns(result, summary)
    columns |= dict(zip("ijk", view.positions(np.arange(len(signals))), strict=True))
    groups = _groups(layers)
    columns |= {
        layer.name: _Scaled(layer.values, layer.factor)
        for group in groups.values()
        for layer in group
        if layer.name not in columns
    }
    samples = result.protocol.order[:: -(-len(result.protocol) // _MOST_SAMPLES)]
    positions, axis_label = result.protocol.abscissa()
    pack = functools.partial(_pack_slice, result=result, signals=signals, samples=samples, columns=columns)

    most_voxels = _MOST_VOXELS
    while True:
        chosen, stride = _choose_slices(view, most_voxels)
        planes = view.voxels[chosen, ::stride, ::stride]
        with ThreadPoolExecutor(2) as packers:
            packed = list(packers.map(pack, planes))
        size, count = sum(len(text) for arrays in packed for text in arrays), np.count_nonzero(planes >= 0)
        if size <= room() or count <= _FEWEST_SLICES:
            break
        most_voxels = max(int(0.9 * count * room() / size), 1)

    return {
        "rows": planes.shape[1],
        "width": planes.shape[2],
        "stride": stride,
        "all_slices": int(np.count_nonzero((view.voxels >= 0).any((1, 2)))),
        "central": chosen.index(view.central),
        "slices": [
            {"caption": view.caption(index), "arrays": arrays} for index, arrays in zip(chosen, packed, strict=True)
        ],
        "columns": [*columns, "step"],
        "positions": positions[samples].tolist(),
        "axis_label": axis_label,
        "models": [{"name": label, **stroke(result, label)._asdict(), "rows": tables[label]} for label in result],
        "spectra": _describe_spectra(result),
        "groups": [{"title": heading, "layers": list(map(_describe, group))} for heading, group in groups.items()],
        "palettes": {name: palette(name).tolist() for name in ("batlow", "navia")},
        "phase_step": _PHASE_STEP,
        "fading": FADING,
        "least_decade": _LEAST_DECADE,
    }


def _describe_spectra(result: FitResult) -> dict[str, Any] | None:
    if not len(grid := np.log10(grid_of(result))):
        return None
    axes = {
        "grid": grid.tolist(),
        "ticks": log_ticks(grid[0] - 1e-9, grid[-1] + 1e-9),
        "labels": (TIME_LABEL, SHARE_LABEL),
    }
    return axes | {"models": list(spectra(result, 0)), "step": _SHARE_STEP}


def _groups(layers: Layers) -> dict[str, list[Layer]]:
    """The explorer opens on the first, which is the best-determined map of the simplest model."""
    groups = {}
    for label, medians in layers.posterior.items():
        groups[f"{label}, posterior"] = [*medians, *(layer.information for layer in medians if layer.information)]
    groups |= {f"{label}, least squares": maps for label, maps in layers.least_squares.items()}
    groups |= {"known maps": layers.known} if layers.known else {}
    return groups | {"comparison": layers.headline + layers.probabilities + layers.comparison}


def _describe(layer: Layer) -> dict[str, Any]:
    fields = {name: getattr(layer, name) for name in ("name", "title", "limits", "log", "palette", "legend")}
    return fields | {"ticks": layer.ticks(), "information": layer.information and layer.information.name}


class _Scaled:
    """An array times a factor, worked out only where it is indexed."""

    def __init__(self, values: np.ndarray, factor: float) -> None:
        self.values, self.factor = values, factor

    def __getitem__(self, index: np.ndarray) -> np.ndarray:
        return self.values[index].astype(float) * self.factor


def _columns(result: FitResult, summary: dict[str, Any]) -> tuple[dict[str, Any], dict[str, list[tuple[str, str]]]]:
    """Every number in a voxel's table, by its map's name, and each model's rows as (map, title)."""
    columns: dict[str, Any] = {}
    tables = {}
    for label, fit in result.items():
        tables[label] = [(f"{label}_mse", "MSE")]
        columns[f"{label}_mse"] = fit.mse
        for name in fit.params if fit.kind.decay_time_is else fit.quantities:
            tables[label].append((f"{label}_{name}", titles_of(summary, label, fit)[name]))
            columns |= {f"{label}_{name}{ending}": values for ending, values in _figures(fit, name).items()}
        for name, values in fit.known.items():
            tables[label].append((known_map(name).name, f"{name} (known)"))
            columns[known_map(name).name] = values
    return columns, tables


def _figures(fit: ModelFit, name: str) -> dict[str, Any]:
    figures = {"": fit.decay_time} if name == "decay_time" else {"": fit.params[name], "_sd": fit.sd[name]}
    if fit.posterior:
        figures |= {f"_{statistic}": values for statistic, values in fit.posterior[name]._asdict().items()}
    factor = shown_factor(fit, name)
    return {ending: _Scaled(values, 1 if ending == "_information" else factor) for ending, values in figures.items()}


def _choose_slices(view: View, most_voxels: int) -> tuple[list[int], int]:
    """Evenly spaced ones, with the central one among them, and the step between the voxels that are kept of each."""
    counts = np.count_nonzero(view.voxels >= 0, axis=(1, 2))
    filled = np.flatnonzero(counts)
    widest = max(1, (filled[-1] - filled[0] + 1) // _FEWEST_SLICES)
    for stride in range(1, max(view.voxels.shape) + 1):
        for spacing in range(1, widest + 1):
            chosen = filled[(filled - view.central) % spacing == 0]
            if counts[chosen].sum() <= most_voxels * stride**2:
                return chosen.tolist(), stride
    return [view.central], stride


def _pack_slice(
    plane: np.ndarray, result: FitResult, signals: np.ndarray, samples: np.ndarray, columns: dict[str, Any]
) -> list[str]:
    voxels = plane[plane >= 0]
    series = np.array([signals[voxels], *(fit.predict(index=voxels) for fit in result.values())])[..., samples]
    magnitudes = np.nan_to_num(moduli(series).swapaxes(1, 2).astype(float), posinf=0, neginf=0)
    data, curves = magnitudes[0], magnitudes[1:]
    phases = np.empty((0, 0, 0))
    if result.uses_phase:
        phases = np.nan_to_num(bend(result, voxels, result.protocol.echo_times[samples], series)) / _PHASE_STEP
    shares = np.nan_to_num([values.T for values in spectra(result, voxels).values()]) / _SHARE_STEP
    residual = np.sqrt(((curves - data) ** 2).mean(1)).min(0)
    largest = np.maximum(abs(data).max(0), abs(curves).max((0, 1)))
    step = 10 ** np.floor(np.log10(np.maximum((residual / 4).clip(largest / 1e6, largest / 300), 1e-40)))

    curves, data = np.round(curves / step), np.round(data / step)
    bends = np.diff(curves, n=2, axis=1, prepend=np.zeros((len(curves), 2, len(voxels))))
    numbers = [
        *(_three_digits(values[voxels], exact=name in ("i", "j", "k")) for name, values in columns.items()),
        _three_digits(step),
    ]
    arrays = plane >= 0, np.array(numbers), bends, data - curves[-1], phases.swapaxes(1, 2).round(), shares.round()
    return list(map(_packed, arrays))


def _three_digits(values: np.ndarray, exact: bool = False) -> np.ndarray:
    """1000 × decade + digits, with the value's sign. Whole numbers that are `exact` stay as they are."""
    if exact:
        return values
    values = values.astype(float)
    size = np.where(np.isfinite(values), abs(values), 0)
    decade = np.floor(np.log10(np.maximum(size, 10.0**_LEAST_DECADE))).astype(int) - _LEAST_DECADE
    digits = np.rint(size / _THIRD_DIGITS[decade])
    codes = np.where(digits == 1000, 1100, digits) + 1000 * decade
    codes = np.sign(values) * np.where(digits < 100, 0, codes)
    codes[np.isnan(values)], codes[np.isinf(values)] = _NOT_A_NUMBER, _INFINITE
    return codes


def _packed(integers: np.ndarray) -> str:
    """The number of planes, and then the planes from the lowest byte up. A sign is the lowest bit."""
    signed = integers.astype("<i4").ravel()
    unsigned = (signed << 1) ^ (signed >> 31)
    planes = max(1, (int(unsigned.max(initial=0)).bit_length() + 7) // 8)
    content = bytes([planes]) + unsigned.view(np.uint8).reshape(-1, 4).T[:planes].tobytes()
    return base64.b64encode(isal_zlib.compress(content, level=1)).decode()
