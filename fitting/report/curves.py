"""Data with the fitted curves and their residuals, and the spread of the models' errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common.arrays import moduli
from ..results import FitResult
from .spectra import TIME_LABEL, grid_of, spectrum_chart, spectrum_pane
from .style import new_figure, stroke
from .svg import Band, Pane, Series, chart

# For each model, the two ends of its credible band, at the echoes in order of time.
Bands = Mapping[str, np.ndarray]


def _panes(result: FitResult, index: Any, signal: np.ndarray) -> list[Pane]:
    samples, signal = result.protocol.in_order, signal[result.protocol.order]
    x = samples.abscissa()[0]
    # With points between the samples as well, the curves are smooth.
    dense = samples.refined(max(1, 200 // len(x))) if samples.is_one_curve else samples
    curves, residuals = [Series(x, moduli(signal), "#444444", dots=True)], []
    phases = (
        [Series(x, bend(result, index, samples.echo_times, signal), "#444444", dots=True)] if result.uses_phase else []
    )
    for label, fit in result.items():
        # Without its code, a model is known only at the samples.
        drawn = samples if fit.stored_curves else dense
        at, curve, (colour, dashes) = drawn.abscissa()[0], fit.predict(drawn, index), stroke(result, label)
        curves.append(Series(at, moduli(curve), colour, f"{label}, MSE {fit.mse[index]:.3g}", dashes))
        residuals.append(Series(x, moduli(signal) - np.interp(x, at, moduli(curve)), colour, "", dashes))
        phases += [Series(at, bend(result, index, drawn.echo_times, curve), colour, "", dashes)] if phases else []
    panes = [Pane("magnitude" if phases else "signal", 220, curves), Pane("residual", 95, residuals)]
    return [*panes, Pane("phase − line (rad)", 130, phases)] if phases else panes


def bend(result: FitResult, index: Any, times: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The phase less the first model's straight line, φ + 2π f t, which would hide how it bends."""
    values = next(iter(result.values())).params
    line = np.asarray(values["phase"][index])[..., None] + 2 * np.pi * np.multiply.outer(
        values["frequency"][index], times
    )
    return np.angle(signals * np.exp(-1j * line))


def curves_chart(result: FitResult, index: Any, title: str, signal: np.ndarray, bands: Bands | None = None) -> str:
    """With `bands`, that of the most probable model is drawn, and in the residuals the data less its ends."""
    curves, residuals, *phase = _panes(result, index, signal)
    if bands:
        odds = {label: fit.probability[index] for label, fit in result.items() if fit.probability is not None}
        label = max(odds, key=lambda label: np.nan_to_num(odds[label]))
        data, colour = curves.series[0], stroke(result, label).colour
        curves = curves._replace(band=Band(data.x, bands[label], colour, f"95% band of {label}"))
        residuals = residuals._replace(band=Band(data.x, data.y - bands[label], colour))
    decays = chart(title[:48], result.protocol.abscissa()[1], [curves, residuals, *phase])
    return f'<figure class="chart">{decays}{spectrum_chart(result, index)}</figure>'


def curves_figure(result: FitResult, examples: Sequence[tuple[Any, str, np.ndarray]]) -> Any:
    """The same in Matplotlib: a panel for each (index into the result, title, signal), three to a row."""
    columns, rows = min(len(examples), 3), -(-len(examples) // 3)
    has_spectrum = len(grid_of(result)) > 0
    figure = new_figure(4.4 * columns, (6.4 if has_spectrum else 5.8 if result.uses_phase else 4.4) * rows)
    for cell, (index, title, signal) in zip(
        figure.subfigures(rows, columns, squeeze=False).flat, examples, strict=False
    ):
        panes, thin = _panes(result, index, signal), 0.5 if len(signal) > 300 else 1
        if has_spectrum:
            cell, below = cell.subfigures(2, 1, height_ratios=[4.4, 2])
            _draw(below.subplots(subplot_kw={"xscale": "log", "xlabel": TIME_LABEL}), spectrum_pane(result, index), 1)
        top, *_, bottom = every = cell.subplots(
            len(panes), 1, sharex=True, height_ratios=[pane.height for pane in panes]
        )
        for axes, pane in zip(every, panes, strict=True):
            _draw(axes, pane, thin)
        top.set_title(title[:48], fontsize=10, parse_math=False)
        top.legend(fontsize=8, frameon=False, loc="upper right" if result.protocol.is_decay else "best")
        bottom.set_xlabel(result.protocol.abscissa()[1])
    return figure


def _draw(axes: Any, pane: Pane, thin: float) -> None:
    for s in pane.series:
        style = {"ls": "", "marker": "o", "ms": 3.5 * thin} if s.dots else {"dashes": s.dashes, "lw": 1.5 * thin}
        axes.plot(s.x, s.y, color=s.colour, label=s.label, **style)
    axes.set_ylabel(pane.label)
    axes.grid(axis="y", color="0.9")


def error_ratio_chart(result: FitResult) -> str:
    (smallest, baseline), *larger = result.items()
    shares, lines = np.linspace(0, 100, 201), []
    for label, fit in larger:
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = fit.mse / baseline.mse
        ratios = np.percentile(ratio[np.isfinite(ratio)] if np.isfinite(ratio).any() else [1], shares)
        colour, dashes = stroke(result, label)
        lines.append(Series(ratios.clip(max=2), shares, colour, label, dashes))
    return chart("", f"MSE / MSE of {smallest}", [Pane("% at or below", 200, lines)], legend_at_left=True)
