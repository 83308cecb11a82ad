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
from ..models import MODELS
from ..units import unit_of
from .style import COLOURS, SYMBOLS

_ENDS = ("LR", "PA", "IS")
_PLANES = ("sagittal", "coronal", "axial")
_RELAXATION_TIMES = ("T2", "tau", "decay_time")


class Panel(NamedTuple):
    """`colours` and `ticks` make a colour bar; without ticks they are a legend of (colour, name)."""

    title: str
    picture: str
    colours: list[Any]
    ticks: list[str]


class Slice:
    """The slice with the most voxels, across the axis with the fewest: superior (or anterior) up, and the subject's
    right on the right."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        turn = orientations.io_orientation(affine)
        if np.isnan(turn).any():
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
        self.caption = f"{_PLANES[across]}, {'ijk'[stored[across]]} = {position}"

    def continuous(self, name: str, values: np.ndarray, title: str | None = None, limits: Any = None) -> Panel:
        """τ and T2′ span decades wherever the other parameters carry the decay, so their scale is logarithmic."""
        is_time, is_log = name in _RELAXATION_TIMES, name in ("tau", "T2prime")
        scaled = np.where(self.voxels >= 0, values[self.voxels], np.nan)
        scaled = np.log10(scaled) if is_log else scaled
        low, high = limits or _limits(scaled, trim=not is_log and name != "alpha")
        colours = _colour_map("navia" if is_time else "batlow")
        levels = np.nan_to_num((scaled - low) / ((high - low) or 1)).clip(0, 1) * (len(colours) - 1)
        picture = _picture(colours[levels.round().astype(int)], np.isfinite(scaled))

        unit = "ms" if is_time else unit_of(name).replace("arbitrary", "a.u.").replace("^2", "²").replace("alpha", "α")
        title = (title or SYMBOLS.get(name, name)) + f" ({unit})" * (unit != "1") + ", log scale" * is_log
        ticks = np.linspace(low, high, 3)
        ticks = (10**ticks if is_log else ticks) * (1e3 if is_time else 1)
        bar = [f"#{colour.tobytes().hex()}" for colour in colours[::15]]
        return Panel(title, picture, bar, [f"{float(f'{tick:.3g}'):g}" for tick in ticks])

    def limits(self, values: np.ndarray) -> tuple[float, float]:
        return _limits(values[self.voxels[self.voxels >= 0]], trim=True)

    def best_model(self, codes: np.ndarray) -> Panel:
        colours = np.array([ImageColor.getrgb(COLOURS[name]) for name in MODELS], np.uint8)
        shown = np.where(self.voxels >= 0, codes[self.voxels], 0).astype(int)
        picture = _picture(colours[shown - 1], shown > 0)
        return Panel("best model by AICc", picture, [(COLOURS[name], name) for name in MODELS], [])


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
