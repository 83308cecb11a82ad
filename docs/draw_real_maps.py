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


def draw(name: str, rows: list[dict[str, Any]], height: float = 3.6) -> None:
    """Each row has its maps as {title: (mask, volume, low, high)}."""
    figure = new_figure(2.8 * len(rows[0]), height * len(rows))
    for row, maps in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (title, (mask, values, low, high)) in zip(row, maps.items(), strict=True):
            middle = mask.shape[2] // 2
            box = np.ix_(*(np.flatnonzero(mask[..., middle].any(axis)) for axis in (1, 0)))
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
    draw("myelin", [{title: (brain.mask, *rest) for title, rest in maps.items()}])


def neighbours() -> None:
    rat, rows = read("rat_brain_gre"), []
    for is_pooled in (False, True):
        result, how = fitting.fit(rat, posterior=True, neighbours=is_pooled), "pooled" if is_pooled else "alone"
        maps = {
            f"T2* (ms), {how}": (1e3 * result["mono"].posterior["T2"].median, 15, 40),
            f"α of fractional, {how}": (result["fractional"].posterior["alpha"].median, 0.88, 1),
            f"α of tempered, {how}": (result["tempered"].posterior["alpha"].median, 0.55, 1),
        }
        rows.append({title: (rat.mask, *rest) for title, rest in maps.items()})
    draw("neighbours", rows, height=2.4)


def overview() -> None:
    """The README's picture: a map of each kind of scan."""
    rat, brain = read("rat_brain_gre"), read("human_brain_se")
    flips = fitting.read(SCANS / "human_brain_vfa/mag.nii.gz", protocol={"flip": [3, 20], "tr": 0.015})
    t1 = fitting.fit(flips, known={"B1": SCANS / "human_brain_vfa/b1.nii.gz"})["vfa"]
    echoes = fitting.fit(brain, models=["fractional", "spectrum"])
    maps = [
        (rat.mask, "T2* (ms), rat", 1e3 * fitting.fit(rat, models=["mono"])["mono"].params["T2"], 15, 40),
        (t1.status > 0, "T1 (ms)", 1e3 * t1.params["T1"], 500, 2500),
        (brain.mask, "myelin water fraction", echoes["spectrum"].params["mwf"], 0, 0.25),
        (brain.mask, "α of fractional", echoes["fractional"].params["alpha"], 0.85, 1),
    ]
    draw("real_maps", [{title: (mask, *rest) for mask, title, *rest in maps}])


if __name__ == "__main__":
    overview()
    myelin()
    neighbours()
