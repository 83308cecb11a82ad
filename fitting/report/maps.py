"""One slice of a map, as a picture with a colour bar that the page lays out. It needs no script."""

import base64
import io
from typing import NamedTuple

from PIL import Image

from .layers import Layer, palette
from .view import View

_MOST_PIXELS = 256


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
