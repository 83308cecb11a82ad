"""Regions: their voxels, their mean curves, and the tables of both."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..common.status import is_fitted
from .comparison import compare
from .fits import FitResult, ModelFit


class Regions(NamedTuple):
    """`members` are each label's voxels. `curves` has a row for each label, in that order, and `fit` is their fit."""

    members: dict[int, np.ndarray]
    names: Mapping[int, str]
    curves: np.ndarray
    fit: FitResult

    def title(self, label: int) -> str:
        return self.names.get(label) or f"region {label}"


def members_of(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The voxels of each label but 0."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    groups = zip(found.tolist(), np.split(order, starts[1:]), strict=True)
    return {label: members for label, members in groups if label != 0}


def region_rows(result: FitResult, regions: Regions) -> list[dict[str, Any]]:
    """One row for each region and model. Its `parameters` have a dictionary of figures each."""
    rows = []
    for position, (label, members) in enumerate(regions.members.items()):
        for model, figures in compare(result, members).items():
            mean_fit = regions.fit[model]
            row = {"label": label, "model": model, "voxels": len(members)}
            row |= {name: figures[name] for name in ("aicc_share", "median_mse")}
            row["parameters"] = {name: _parameter(name, figures, mean_fit, position) for name in mean_fit.quantities}
            is_best = (
                is_fitted(mean_fit.status[position])
                and regions.fit.codes.get(model) == regions.fit.best_model[position]
            )
            row |= {"name": regions.names.get(label), "region_best_by_aicc": "yes" if is_best else "no"}
            row |= {"region_mse": mean_fit.mse[position], "region_aicc": mean_fit.aicc[position]}
            if mean_fit.probability is not None:
                row["mean_probability"] = figures["mean_probability"]
                row["region_probability"] = mean_fit.probability[position]
            rows.append(row)
    return rows


def _parameter(name: str, figures: dict[str, Any], mean_fit: ModelFit, position: int) -> dict[str, Any]:
    is_time = name == "decay_time"
    spread = figures[name] if is_time else figures["parameters"][name]
    figures_of_parameter = {"unit": spread.get("unit", "s")} | {
        statistic: spread[statistic] for statistic in ("median", "q25", "q75")
    }
    figures_of_parameter["region_fit"] = mean_fit.quantities[name][position]
    if not is_time:
        figures_of_parameter["region_fit_sd"] = mean_fit.sd[name][position]
    if mean_fit.posterior:
        figures_of_parameter["posterior_median"] = figures["posterior"][name]["median"]
        figures_of_parameter |= {
            f"region_{statistic}": values[position] for statistic, values in mean_fit.posterior[name]._asdict().items()
        }
    return figures_of_parameter


def wide_table(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """With a column for each figure of each parameter."""
    table = []
    for row in rows:
        flat = {column: value for column, value in row.items() if column != "parameters"}
        for name, figures in row["parameters"].items():
            flat |= {f"{name}_{statistic}": value for statistic, value in figures.items() if statistic != "unit"}
        table.append(flat)
    return table
