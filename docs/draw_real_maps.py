"""Draws the manual's pictures of real scans, which it finds as the benchmarks do. Run it from the repository's root."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

import fitting
from fitting.report.layers import palette
from fitting.report.style import new_figure

DOCS = Path(__file__).parent
SCANS = Path(os.environ.get("JAXTEMPER_SHARED", DOCS.parents[1] / "shared")) / "data"


def read(name: str, **others: Any) -> fitting.Data:
    folder = SCANS / name
    return fitting.read(folder / "mag.nii.gz", te=folder / "te_ms.txt", mask=folder / "mask.nii.gz", **others)


def draw(name: str, rows: list[tuple[np.ndarray, dict[str, Any]]], height: float = 3.6) -> None:
    """Each row is a mask and its maps, as {title: (volume, low, high)}."""
    figure = new_figure(2.8 * len(rows[0][1]), height * len(rows))
    for row, (mask, maps) in zip(figure.subplots(len(rows), len(rows[0][1]), squeeze=False), rows, strict=True):
        middle = mask.shape[2] // 2
        box = np.ix_(*(np.flatnonzero(mask[..., middle].any(axis)) for axis in (1, 0)))
        for axes, (title, (values, low, high)) in zip(row, maps.items(), strict=True):
            colours = ListedColormap(palette("navia" if "(ms)" in title else "batlow") / 255)
            plane = np.where(mask, values, np.nan)[..., middle][box].T
            picture = axes.imshow(plane, origin="lower", cmap=colours, vmin=low, vmax=high, interpolation="nearest")
            axes.set(xticks=[], yticks=[], frame_on=False, title=title)
            figure.colorbar(picture, ax=axes, location="bottom", shrink=0.8, aspect=14, pad=0.01)
    figure.savefig(DOCS / f"{name}.png", dpi=95)


def myelin() -> None:
    brain = read("human_brain_se")
    result = fitting.fit(brain, models=["fractional", "spectrum"])
    maps = {
        "myelin water fraction": (result["spectrum"].params["mwf"], 0, 0.25),
        "its standard deviation": (result["spectrum"].sd["mwf"], 0, 0.25),
        "1 − α of fractional": (1 - result["fractional"].params["alpha"], 0, 0.15),
    }
    draw("myelin", [(brain.mask, maps)])


def neighbours() -> None:
    rat, rows = read("rat_brain_gre"), []
    for is_pooled in (False, True):
        result, how = fitting.fit(rat, posterior=True, neighbours=is_pooled), "pooled" if is_pooled else "alone"
        maps = {
            f"T2* (ms), {how}": (1e3 * result["mono"].posterior["T2"].median, 15, 40),
            f"α of fractional, {how}": (result["fractional"].posterior["alpha"].median, 0.88, 1),
            f"α of tempered, {how}": (result["tempered"].posterior["alpha"].median, 0.55, 1),
        }
        rows.append((rat.mask, maps))
    draw("neighbours", rows, height=2.4)


if __name__ == "__main__":
    myelin()
    neighbours()
