"""Data with the fitted curves and their residuals, and the spread of the models' errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..results import FitResult
from .style import COLOURS, new_figure

_DASHES = {"fractional": (5, 2), "tempered_rho0": (1, 1), "tempered_omega0": (1, 1)}


def curves_figure(result: FitResult, examples: Sequence[tuple[Any, str, np.ndarray]]) -> Any:
    """A panel for each (index into the result, title, signal), three to a row."""
    columns, rows = min(len(examples), 3), -(-len(examples) // 3)
    figure = new_figure(4.2 * columns, 4.4 * rows, layout=None)
    # Fixed margins draw three times faster than an automatic layout.
    margins = dict(left=0.19 / columns, right=1 - 0.03 / columns, bottom=0.11 / rows, top=1 - 0.07 / rows)
    cells = figure.add_gridspec(rows, columns, wspace=0.27, hspace=0.25, **margins)
    order = np.argsort(result.te)
    te = result.te[order]
    many = len(te) > 200
    dense = te if many else np.linspace(te[0], te[-1], 200)

    for cell, (index, title, signal) in zip(cells, examples, strict=False):
        top, bottom = cell.subgridspec(2, 1, height_ratios=(2.4, 1), hspace=0.06).subplots(sharex=True)
        top.plot(
            1e3 * te,
            signal[order],
            "." if many else "o",
            color="0.7" if many else "0.15",
            ms=2 if many else 3.5,
            zorder=1 if many else 3,
        )
        bottom.axhline(0, color="0.6", lw=0.7)
        for label, fit in result.items():
            line = dict(color=COLOURS[label], dashes=_DASHES.get(label, ()))
            curve, fitted = np.split(fit.predict(np.concatenate([dense, te]), index), [len(dense)])
            top.plot(1e3 * dense, curve, lw=1.5, label=f"{label}, MSE {fit.mse[index]:.3g}", **line)
            bottom.plot(1e3 * te, signal[order] - fitted, "-" if many else ".-", lw=0.4 if many else 1, ms=4, **line)
        top.set_title(title[:48], fontsize=10, parse_math=False)
        top.set_ylabel("signal")
        top.legend(fontsize=8, frameon=False, loc="upper right")
        bottom.set(xlabel="echo time (ms)", ylabel="residual")
    return figure


def error_ratio_figure(result: FitResult) -> Any:
    (smallest, baseline), *larger = result.items()
    figure = new_figure(5, 3.2, layout=None)
    axes = figure.add_axes((0.13, 0.15, 0.83, 0.81))
    shares = np.linspace(0, 100, 201)
    for label, fit in larger:
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = fit.mse / baseline.mse
        if np.isfinite(ratio).any():
            line = dict(color=COLOURS[label], dashes=_DASHES.get(label, ()))
            axes.plot(np.percentile(ratio[np.isfinite(ratio)], shares), shares, label=label, **line)
            axes.legend(frameon=False, loc="upper left")
    axes.set(xlabel=f"MSE / MSE of {smallest}", ylabel="% of voxels at or below", xlim=(0, 1.05), ylim=(0, 100))
    return figure
