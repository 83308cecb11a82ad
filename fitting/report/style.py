"""What all figures share."""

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


def new_figure(width: float, height: float) -> Any:
    """Without pyplot, so it needs no display and leaves no global state. The slow import waits until now."""
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")
