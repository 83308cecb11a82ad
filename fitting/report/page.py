"""The self-contained `report.html`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.status import is_fitted
from ..planning.maps import FAT
from ..results import FitResult
from ..results.comparison import Regions, comparison_rows
from .curves import Bands, curves_chart, error_ratio_chart
from .explorer import explorer_data
from .findings import findings
from .index import WITHOUT_PRECESSION, Entry
from .layers import Layers, Panel, layers_of, panel, shown_factor, titles_of
from .methods import methods_paragraph
from .style import render, write_page
from .view import View

_TEMPLATE = "report.html.j2"
_EXAMPLES = {"little gain": 0.1, "typical gain": 0.5, "large gain": 0.95}
_MOST_BYTES = 14_000_000
_MOST_FULL_PICTURES = 48
_MOST_REGION_CHARTS, _MOST_REGION_ROWS = 9, 1000


class Contents(NamedTuple):
    """`bands` are those of the example voxels. A volume has a `view`, and a table has the `names` of its columns.
    `files` is the index of the output folder, and `group_page` is the path from there to the group's report."""

    result: FitResult
    signals: np.ndarray
    bands: Mapping[int, Bands] | None = None
    view: View | None = None
    regions: Regions | None = None
    names: Sequence[str] = ()
    files: Sequence[Entry] = ()
    group_page: str | None = None


def choose_examples(result: FitResult, candidates: np.ndarray) -> dict[int, str]:
    """Voxels at fixed ranks of the best gain over the first model, so that none is picked for flattering it."""
    fits = list(result.values())
    fitted = candidates[is_fitted(fits[-1].status[candidates])]
    lowest = np.min([fit.mse[fitted] for fit in fits[1:]], axis=0) if len(fits) > 1 else 1
    with np.errstate(invalid="ignore", divide="ignore"):
        ranked = fitted[np.argsort(fits[0].mse[fitted] / lowest)]
    return {int(ranked[int(rank * len(ranked))]): kind for kind, rank in _EXAMPLES.items() if len(ranked)}


def write_report(path: Path, summary: dict[str, Any], contents: Contents) -> None:
    """All but the explorer can be read without scripts."""
    result, view = contents.result, contents.view
    if not view:
        write_page(path, render(_TEMPLATE, **_text_and_charts(summary, contents)))
        return

    layers = layers_of(result, view.main_tissue, summary)

    def without_explorer() -> tuple[dict[str, Any], int]:
        """The template's values, and the bytes that they leave."""
        values = _text_and_charts(summary, contents) | {"layers": layers, "panels": _panels(view, layers)}
        room = _MOST_BYTES - len(render(_TEMPLATE, **values).encode(errors="replace"))
        return values, max(room, 100_000)

    # Drawing is mostly Python and packing mostly not, so they can share two cores.
    with ThreadPoolExecutor(1) as drawer:
        drawn = drawer.submit(without_explorer)
        explorer = explorer_data(view, result, contents.signals, layers, summary, room=lambda: drawn.result()[1])
    write_page(path, render(_TEMPLATE, **drawn.result()[0] | {"explorer": explorer}))


def _text_and_charts(summary: dict[str, Any], contents: Contents) -> dict[str, Any]:
    result, things = contents.result, "voxels" if contents.view else "curves"
    compares = len(result) > 1 and len(contents.signals) > 3
    return {
        "summary": summary,
        "title": _title(summary["input"], result.protocol.leading.key),
        "things": things,
        "protocol": result.protocol,
        "headline": _headline(result, summary),
        "findings": findings(summary, things),
        "parameters": {
            label: {name: (titles_of(summary, label, fit)[name], shown_factor(fit, name)) for name in fit.params}
            for label, fit in result.items()
        },
        "comparison": comparison_rows(summary["models"]),
        "ratios": error_ratio_chart(result) if compares else None,
        "examples": _example_charts(contents, compares),
        "regions": summary.get("regions", [])[:_MOST_REGION_ROWS],
        "region_charts": _region_charts(contents.regions) if contents.regions else [],
        "methods": methods_paragraph(summary),
        "exception": WITHOUT_PRECESSION if result.uses_phase and FAT.name in result.maps else None,
        "group_page": contents.group_page,
        "view": contents.view,
        "files": contents.files,
        "explorer": None,
    }


def _headline(result: FitResult, summary: dict[str, Any]) -> dict[str, Any]:
    """The quantity by which the table of regions compares the models."""
    name, (label, fit) = result.headline, next(iter(result.items()))
    return {"name": name, "title": titles_of(summary, label, fit)[name], "factor": shown_factor(fit, name)}


def _panels(view: View, layers: Layers) -> dict[str, Panel]:
    groups = [layers.headline, layers.comparison, layers.probabilities]
    groups += [*layers.least_squares.values(), *layers.posterior.values()]
    thinning = int(np.ceil(np.sqrt(sum(map(len, groups)) / _MOST_FULL_PICTURES)))
    return {layer.name: panel(view, layer, thinning) for group in groups for layer in group}


def _title(source: dict[str, Any], samples: str) -> str:
    named = source.get("collection") or source.get("origin")
    return named or Path(source.get("table") or source[samples][0]["file"]).name


def _example_charts(contents: Contents, compares: bool) -> list[str]:
    result, signals, view, charts = contents.result, contents.signals, contents.view, []
    for index, kind in choose_examples(result, view.main_tissue if view else np.arange(len(signals))).items():
        name = f"voxel {tuple(map(int, view.positions(index)))}" if view else contents.names[index]
        bands = (contents.bands or {}).get(index)
        charts.append(curves_chart(result, index, f"{name}: {kind}" if compares else name, signals[index], bands))
    return charts


def _region_charts(regions: Regions) -> list[str]:
    """Of the largest regions."""
    labels, fitted = list(regions.members), is_fitted(next(iter(regions.fit.values())).status)
    by_size = sorted(np.flatnonzero(fitted), key=lambda row: -len(regions.members[labels[row]]))
    shown = sorted(by_size[:_MOST_REGION_CHARTS])
    return [curves_chart(regions.fit, row, regions.title(labels[row]), regions.curves[row]) for row in shown]
