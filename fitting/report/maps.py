"""One slice of each map, as a picture with a colour bar that the page lays out."""

import base64
import functools
import importlib.util
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import affines, orientations
from PIL import Image, ImageColor

from ..io.scan import scatter
from ..results import FitResult
from .style import stroke, with_unit

_ENDS = ("LR", "PA", "IS")
_PLANES = ("sagittal", "coronal", "axial")


class Panel(NamedTuple):
    """`colours` and `ticks` make a colour bar; without ticks they are a legend of (colour, name)."""

    title: str
    picture: str
    colours: list[Any]
    ticks: list[str]


class Slice:
    """The slice with the most voxels, across the axis with the fewest: superior (or anterior) up, and the subject's
    right on the right. An image that does not say where it lies is shown as stored, and its sides get no names."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray, is_placed: bool = True) -> None:
        turn = orientations.io_orientation(affine)
        if np.isnan(turn).any() or not is_placed:
            turn = orientations.io_orientation(np.eye(4))
        numbers = scatter(np.arange(1, np.count_nonzero(mask) + 1, dtype=np.int32), mask)
        numbers, stored = orientations.apply_orientation(numbers, turn), np.argsort(turn[:, 0])
        across = 2 - int(np.argmin(numbers.shape[::-1]))
        wide, tall = (axis for axis in range(3) if axis != across)
        index = int(np.count_nonzero(numbers, axis=(wide, tall)).argmax())

        plane = numbers.take(index, across).T[::-1]
        rows, columns = np.nonzero(plane)
        self.voxels = plane[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1] - 1
        sizes = affines.voxel_sizes(affine)[stored]
        self.aspect = float((self.voxels.shape[1] * sizes[wide]) / (self.voxels.shape[0] * sizes[tall] or 1)) or 1.0
        self.left, self.right, self.up = *_ENDS[wide], _ENDS[tall][1]
        position = index if turn[stored[across], 1] > 0 else numbers.shape[across] - 1 - index
        self.caption = f"{'ijk'[stored[across]]} = {position}"
        if is_placed:
            self.caption = f"{_PLANES[across]}, {self.caption}"
        else:
            self.left = self.right = self.up = ""

    def continuous(
        self, title: str, unit: str, values: np.ndarray, limits: Any = None, log: bool = False, trim: bool = True
    ) -> Panel:
        """A map with its colour bar. Times are shown in milliseconds, with a colour map of their own."""
        is_time = unit == "s"
        scaled = np.where(self.voxels >= 0, values[self.voxels], np.nan)
        scaled = np.log10(scaled) if log else scaled
        low, high = limits or _limits(scaled, trim and not log)
        colours = _colour_map("navia" if is_time else "batlow")
        levels = np.nan_to_num((scaled - low) / ((high - low) or 1)).clip(0, 1) * (len(colours) - 1)
        picture = _picture(colours[levels.round().astype(int)], np.isfinite(scaled))

        title = with_unit(title, "ms" if is_time else unit) + (", log scale" if log else "")
        ticks = np.linspace(low, high, 3)
        ticks = (10**ticks if log else ticks) * (1e3 if is_time else 1)
        bar = [f"#{colour.tobytes().hex()}" for colour in colours[::15]]
        return Panel(title, picture, bar, [f"{float(f'{tick:.3g}'):g}" for tick in ticks])

    def limits(self, values: np.ndarray) -> tuple[float, float]:
        return _limits(values[self.voxels[self.voxels >= 0]], trim=True)

    def best_model(self, result: FitResult) -> Panel:
        legend = [(stroke(result, label).colour, label) for label in result.codes]
        colours = np.zeros((256, 3), np.uint8)
        colours[list(result.codes.values())] = [ImageColor.getrgb(colour)[:3] for colour, _ in legend]
        shown = np.where(self.voxels >= 0, result.best_model[self.voxels], 0)
        return Panel("best model by AICc", _picture(colours[shown], shown > 0), legend, [])


def _limits(values: np.ndarray, trim: bool) -> tuple[float, float]:
    """Wide enough for nearly all values. `trim` cuts a long upper tail, which would leave the rest one colour."""
    if not np.isfinite(values).any():
        return 0.0, 1.0
    low, q25, q75, q95, high = np.percentile(values[np.isfinite(values)], [1, 25, 75, 95, 99])
    return float(low), float(min(high, max(q95, q75 + 3 * (q75 - q25))) if trim and q95 > low else high)


@functools.cache
def _colour_map(name: str) -> np.ndarray:
    """One of Crameri's, read from cmcrameri's data: importing that package loads pyplot and a hundred other maps."""
    spec: Any = importlib.util.find_spec("cmcrameri")
    return (255 * np.loadtxt(Path(spec.origin).parent / "cmaps" / f"{name}.txt")).round().astype(np.uint8)


def _picture(colours: np.ndarray, visible: np.ndarray) -> str:
    buffer = io.BytesIO()
    Image.fromarray(np.dstack([colours, 255 * visible.astype(np.uint8)])).save(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
