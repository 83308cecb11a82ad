"""The figures by which models are compared, over a set of voxels."""

from typing import Any

import numpy as np

from .models import MODELS
from .results import FitResult
from .status import Status, is_fitted
from .units import unit_of


def compare(result: FitResult, where: Any = ...) -> dict[str, dict[str, Any]]:
    """For each model: medians over the fitted voxels, and the share of them in which it has the lowest AICc."""
    baseline = next(iter(result.values())).mse[where]
    return {label: _figures(label, result, where, baseline) for label in result}


def _figures(label: str, result: FitResult, where: Any, baseline: np.ndarray) -> dict[str, Any]:
    fit = result[label]
    status, mse = fit.status[where], fit.mse[where]
    fitted = is_fitted(status)

    def spread(values: np.ndarray) -> dict[str, float]:
        return dict(zip(("q25", "median", "q75"), _quartiles(values[fitted]), strict=True))

    def share(flags: np.ndarray) -> float:
        return float(flags[fitted].mean()) if fitted.any() else np.nan

    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.where(mse == baseline, 1, mse / baseline)
    counts = np.bincount(status.ravel(), minlength=len(Status))
    return {
        "median_mse": spread(mse)["median"],
        "median_mse_ratio": spread(ratio)["median"],
        "median_loo_mse": None if fit.loo_mse is None else spread(fit.loo_mse[where])["median"],
        "aicc_share": share(result.best_model[where] == 1 + list(MODELS).index(label)) if label in MODELS else None,
        "decay_time": spread(fit.decay_time[where]),
        "status": {code.name.lower(): int(counts[code]) for code in Status if counts[code]},
        "parameters": {
            name: {
                **spread(values[where]),
                "unit": unit_of(name),
                "at_bound_share": share(fit.at_bound[name][where]),
                "unidentified_share": share(fit.unidentified[name][where]),
            }
            for name, values in fit.params.items()
        },
    }


def _quartiles(values: np.ndarray) -> list[float]:
    finite = values[np.isfinite(values)]
    return np.quantile(finite, [0.25, 0.5, 0.75]).tolist() if len(finite) else [np.nan] * 3


def comparison_rows(figures: dict[str, dict[str, Any]]) -> list[list[str]]:
    """A table for people, headings first."""
    cross_validated = any(own["median_loo_mse"] is not None for own in figures.values())
    rows = [["model", "median MSE", f"MSE / {next(iter(figures))}", *["left-out MSE"] * cross_validated]]
    rows[0] += ["best by AICc", "1/e time (ms)", "alpha", "converged"]
    for label, own in figures.items():
        alpha = own["parameters"].get("alpha", {"median": 1.0})["median"]
        fitted = own["status"].get("converged", 0) + own["status"].get("step_limit", 0)
        row = [label, f"{own['median_mse']:.4g}", f"{own['median_mse_ratio']:.3f}"]
        row += [f"{own['median_loo_mse']:.4g}"] if cross_validated else []
        row += [
            "-" if own["aicc_share"] is None else f"{own['aicc_share']:.1%}",
            f"{1e3 * own['decay_time']['median']:.4g}",
        ]
        rows.append([*row, f"{alpha:.3f}", f"{own['status'].get('converged', 0) / max(fitted, 1):.1%}"])
    return rows


def region_rows(result: FitResult, labels: np.ndarray) -> list[dict[str, Any]]:
    """One row for each region and model. Label 0 is no region."""
    order = np.argsort(labels, kind="stable")
    regions, starts = np.unique(labels[order], return_index=True)
    rows = []
    for region, members in zip(regions.tolist(), np.split(order, starts[1:]), strict=True):
        for model, own in compare(result, members).items() if region else ():
            row = {"label": region, "model": model, "voxels": len(members)}
            row |= {name: own[name] for name in ("aicc_share", "median_mse")}
            for name, spread in {"decay_time": own["decay_time"], **own["parameters"]}.items():
                row |= {f"{name}_{statistic}": spread[statistic] for statistic in ("median", "q25", "q75")}
            rows.append(row)
    return rows
