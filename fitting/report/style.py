"""What all figures share."""

import base64
import io
from typing import Any

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = {
    "mono": "#0072b2",
    "fractional": "#e69f00",
    "tempered": "#009e73",
    "tempered_rho0": "#cc79a7",
    "tempered_omega0": "#d55e00",
}
SYMBOLS = {"T2prime": "T2′", "tau": "τ", "alpha": "α", "rho": "ρ", "omega": "ω"}


def new_figure(width: float, height: float, layout: Any = "constrained") -> Any:
    """Without pyplot, so that it needs no display and leaves no global state."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout=layout)


def data_url(picture: Any) -> str:
    """Of a Matplotlib figure or a Pillow image."""
    buffer = io.BytesIO()
    (picture.savefig if hasattr(picture, "savefig") else picture.save)(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
