"""Draws the README's picture from what `make demo` has written."""

from pathlib import Path

import nibabel
import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize

import fitting
from fitting.report.layers import palette
from fitting.report.style import new_figure

ROOT = Path(__file__).parents[1]
COLUMNS = {
    "tau": ("τ (s)", LogNorm(0.02, 0.5)),
    "alpha": ("α", Normalize(0.6, 1)),
    "rho": ("ρ (1/s)", Normalize(0, 20)),
    "omega": ("ω (rad/s^α)", Normalize(0, 150)),
}


def main() -> None:
    fit, plain = (fitting.load(ROOT / folder)["tempered"] for folder in ("out", "out/magnitude"))
    figure = new_figure(8.5, 7)
    colours, middle = ListedColormap(palette("batlow") / 255), fit.status.shape[2] // 2
    for column, (name, (title, scale)) in zip(figure.subplots(3, 4).T, COLUMNS.items(), strict=True):
        truth = nibabel.load(ROOT / f"out/simulated/truth_{name}.nii.gz").get_fdata()
        rows = {
            "truth": truth,
            "from magnitudes": plain.posterior[name].median,
            "with the phase": fit.posterior[name].median,
        }
        for axes, (label, values) in zip(column, rows.items(), strict=True):
            plane = np.where(fit.status > 0, values, np.nan)[..., middle].T
            picture = axes.imshow(plane, origin="lower", cmap=colours, norm=scale, interpolation="nearest")
            axes.set(xticks=[], yticks=[], frame_on=False, ylabel=label if name == "tau" else "")
        column[0].set_title(title)
        ticks = [scale.vmin, float(scale.inverse(0.5)), scale.vmax]
        bar = figure.colorbar(picture, ax=column, location="bottom", shrink=0.8, aspect=12, ticks=ticks, format="%g")
        bar.minorticks_off()
    figure.savefig(ROOT / "docs/maps.png", dpi=95)


if __name__ == "__main__":
    main()
