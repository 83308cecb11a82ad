"""The T2 spectrum of a voxel, beside the one that its fractional fit stands for."""

from typing import Any

import numpy as np

from ..models import Fractional
from ..results import FitResult
from ..results.fits import SpectrumFit
from .style import stroke
from .svg import Pane, Series, chart

TIME_LABEL, SHARE_LABEL = "T2 (ms)", "share of A0 (%)"


def grid_of(result: FitResult) -> np.ndarray:
    """The T2 of the spectrum in milliseconds. It is empty if no spectrum was fitted."""
    return next((1e3 * fit.grid for fit in result.values() if isinstance(fit, SpectrumFit)), np.empty(0))


def spectra(result: FitResult, index: Any) -> dict[str, np.ndarray]:
    """By model, the percentage of the signal at each T2 of the grid, which is the last axis."""
    grid, shares = grid_of(result) / 1e3, {}
    for label, fit in result.items() if len(grid) else ():
        if isinstance(fit, SpectrumFit):
            shares[label] = fit.amplitudes[index] / np.asarray(fit.params["A0"][index])[..., None]
        elif issubclass(fit.kind, Fractional):
            edges = np.append(grid, grid[-1] * grid[1] / grid[0]) * np.sqrt(grid[0] / grid[1])
            tau, alpha = (np.asarray(fit.params[name][index], float)[..., None] for name in ("tau", "alpha"))
            shares[label] = np.diff(fractional_share_below(edges, tau, alpha))
    return {label: 100 * values for label, values in shares.items()}


def fractional_share_below(T2: np.ndarray, tau: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """E_α(−(t/τ)^α) is a mixture of exponentials, whose density in x = log(T2/τ) is
    sin(πα) / (2π (cosh(αx) + cos(πα))) (Cole and Cole, 1941). This is its integral."""
    return 0.5 + np.arctan(np.tan(np.pi * alpha / 2) * np.tanh(alpha * np.log(T2 / tau) / 2)) / (np.pi * alpha)


def spectrum_pane(result: FitResult, index: Any) -> Pane:
    """It has no series if no spectrum was fitted."""
    grid, strokes = grid_of(result), {label: stroke(result, label) for label in result}
    series = [
        Series(grid, shares, strokes[label].colour, label, strokes[label].dashes)
        for label, shares in spectra(result, index).items()
    ]
    return Pane(SHARE_LABEL, 130, series)


def spectrum_chart(result: FitResult, index: Any) -> str:
    """As SVG, or nothing."""
    pane = spectrum_pane(result, index)
    return chart("", TIME_LABEL, [pane], is_log=True) if pane.series else ""
