"""Figures for sensitivity studies and designs."""

from typing import Any

import numpy as np

from ..common.arrays import moduli
from ..data.protocol import Column, Protocol
from ..engine.prediction import evaluate
from ..models import ModelClass, SignalModel
from ..studies.design import Design
from ..studies.fisher import Sensitivity
from .style import new_figure, symbol, with_unit


def _labels(kind: ModelClass, study: Sensitivity) -> list[str]:
    return [symbol(kind, name) for name in study.names]


def sensitivity_figure(kind: ModelClass, study: Sensitivity, protocol: Protocol, title: str) -> Any:
    figure, labels = new_figure(10, 7.5), _labels(kind, study)
    (raw, normalised), (correlation, weakest) = figure.subplots(2, 2)
    figure.suptitle(title)
    order, (positions, axis_label) = protocol.order, protocol.in_order.abscissa()
    for j, label in enumerate(labels):
        largest = abs(study.jacobian[:, j]).max()
        raw.plot(positions, moduli(study.jacobian[order, j]) / (largest or 1), ".-", label=f"{label} (× {largest:.2g})")
        normalised.plot(positions, moduli(study.normalised[order, j]), ".-", label=label)
    for axes, name in ((raw, "∂S/∂θ, over its largest size"), (normalised, "(θ/S) ∂S/∂θ")):
        axes.set(xlabel=axis_label, ylabel=f"size of {name}" if kind.uses_phase else name)
        axes.legend(fontsize=8, ncols=2)

    figure.colorbar(correlation.imshow(study.correlation, vmin=-1, vmax=1, cmap="RdBu_r"), shrink=0.8)
    correlation.set_xticks(range(len(labels)), labels)
    correlation.set_yticks(range(len(labels)), labels)
    correlation.set_title("correlation of the estimates")
    for (i, j), value in np.ndenumerate(study.correlation):
        text = f"{value:.2f}" if np.isfinite(value) else "–"
        correlation.text(j, i, text, ha="center", va="center", fontsize=8, color="w" if abs(value) > 0.6 else "k")
    weakest.bar(labels, study.weakest)
    weakest.axhline(0, color="k", lw=0.7)
    weakest.set(title="least identifiable direction", ylim=(-1, 1))
    return figure


def sweep_figure(kind: ModelClass, study: Sensitivity, values: np.ndarray, swept: str, points: np.ndarray) -> Any:
    figure = new_figure(6.5, 4.2)
    axes = figure.subplots()
    for j, label in enumerate(_labels(kind, study)):
        if values[:, j].any():
            with np.errstate(divide="ignore", invalid="ignore"):
                axes.semilogy(points, 100 * study.crb[:, j] / abs(values[:, j]), ".-", label=label)
    label = swept if swept in kind.known_maps else with_unit(symbol(kind, swept), kind.declaration(swept).unit)
    axes.set(xlabel=label, ylabel="Cramér–Rao bound (% of the value)")
    axes.legend()
    return figure


def design_figure(design: Design, tissues: SignalModel, column: Column) -> Any:
    figure = new_figure(7, 4.2)
    curves, marks = figure.subplots(2, 1, sharex=True, height_ratios=(4, 1))
    times = np.linspace(0, design.even_te[-1], 200)
    curves.plot(column.display_factor * times, moduli(evaluate(tissues, times)).T, color="0.55", lw=0.8)
    curves.set(
        ylabel="signal of each tissue",
        title=f"Standard deviations {design.gain:.2f} times smaller than with even spacing",
    )
    marks.eventplot(
        [column.display_factor * design.even_te, column.display_factor * design.te],
        colors=["0.4", "#009e73"],
        linelengths=0.7,
    )
    marks.set_yticks([0, 1], ["even", "designed"])
    marks.set_xlabel(column.label)
    return figure
