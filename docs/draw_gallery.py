"""Draws a typical curve of each built-in model."""

from pathlib import Path

import numpy as np

import fitting
from fitting.report.style import new_figure

AXES = {
    "te": ("echo time (ms)", 1e3, {"te": np.arange(1, 101) / 1000}),
    "b": ("b (s/mm²)", 1, {"b": np.linspace(0, 4000, 100)}),
    "ti": ("inversion time (ms)", 1e3, {"ti": np.linspace(0.01, 3, 300)}),
    "flip": ("flip angle (°)", 1, {"flip": np.linspace(0.5, 40, 100), "tr": 0.015}),
}
BLOCH = {"T2prime": 0.045**0.85, "alpha": 0.85}
TYPICAL = {
    "mono": {"T2": 0.035},
    "fractional": {"T2prime": 0.035**0.7, "alpha": 0.7},
    "tempered": BLOCH | {"rho": 8, "omega": 70},
    "precessing": BLOCH | {"omega": 70},
    "stretched": {"T2": 0.035, "beta": 0.6},
    "biexp": {"T2short": 0.008, "T2long": 0.07, "fraction": 0.4},
    "gaussian": {"T2": 0.08, "width": 30},
    "epg": {"T2": 0.035, "angle": 110},
    "sinc": {"T2": 0.05, "spread": 20},
    "water_fat": {"T2": 0.035, "fraction": 0.2},
    "adc": {"D": 8e-4},
    "qdi": {"D": 8e-4, "alpha": 0.7},
    "ctrw": {"D": 8e-4, "alpha": 0.6, "beta": 0.9},
    "subdiffusion": {"D": 8e-4, "alpha": 0.6},
    "stretched_adc": {"D": 8e-4, "beta": 0.6},
    "kurtosis": {"D": 8e-4, "K": 0.9},
    "ivim": {"D": 8e-4, "f": 0.25, "Dstar": 0.02},
    "powder": {"Dpar": 2e-3, "Dperp": 2e-4},
    "ir": {"T1": 0.8, "inversion": 2},
    "fractional_ir": {"T1prime": 0.8**0.7, "alpha": 0.7, "inversion": 2},
    "tempered_ir": {"T1prime": 0.8**0.7, "alpha": 0.7, "inversion": 2, "rho": 0.3},
    "vfa": {"T1": 1.0},
}
SIMPLEST = {"te": "mono", "b": "adc", "ti": "ir", "flip": "vfa"}
# The spacing of the spin echoes, and a closer one at which fat's beats show.
OWN_TIMES = {"epg": np.arange(1, 11) / 100, "water_fat": np.arange(1, 401) / 20_000}


def main() -> None:
    figure = new_figure(11, 7.2)
    panels = list(figure.subplots(4, 6).flat)
    for axes, name in zip(panels, TYPICAL, strict=False):
        along = str(fitting.MODELS[name].along)
        label, factor, protocol = AXES[along]
        protocol = {"te": OWN_TIMES[name]} if name in OWN_TIMES else protocol
        for model, colour in ((SIMPLEST[along], "0.75"), (name, "#0072b2")):
            axes.plot(factor * protocol[along], fitting.MODELS[model](A0=1, **TYPICAL[model])(protocol), color=colour)
        axes.set(title=name, xlabel=label, yticks=[], ylim=(0, None))
    for axes in panels[len(TYPICAL) :]:
        axes.remove()
    figure.savefig(Path(__file__).with_name("gallery.png"), dpi=85)


if __name__ == "__main__":
    main()
