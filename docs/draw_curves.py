"""Draws the picture in theory.md: python docs/draw_curves.py"""

from pathlib import Path

import jax
import numpy as np

import fitting
from fitting.report.style import new_figure

USUAL = {"alpha": 0.8, "rho": 0.0, "omega": 0.0}
VARIED = {"alpha": ("α", (1.0, 0.8, 0.6)), "rho": ("ρ", (0, 10, 30)), "omega": ("ω", (0, 40, 100))}
TAU, COLOURS = 0.04, ("#0072b2", "#e69f00", "#009e73")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    times, figure = np.linspace(0, 0.15, 300), new_figure(10, 3.3)
    for axes, (name, (symbol, values)) in zip(figure.subplots(1, 3, sharey=True), VARIED.items(), strict=True):
        for value, colour in zip(values, COLOURS, strict=True):
            tissue = USUAL | {name: value}
            signal = fitting.Tempered(A0=1.0, T2prime=TAU ** tissue["alpha"], **tissue)(times)
            axes.semilogy(1e3 * times, signal, color=colour, label=f"{symbol} = {value:g}")
        axes.set(xlabel="echo time (ms)", ylim=(0.003, 1.1))
        axes.legend(frameon=False, loc="upper right" if name == "omega" else "lower left")
    figure.axes[0].set_ylabel("magnitude")
    figure.savefig(Path(__file__).with_name("curves.png"))
