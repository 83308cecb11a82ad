"""The figures by which models are compared, over a set of voxels and in each region."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..common.status import Status, is_fitted
from ..planning.maps import MOST_PROBABLE
from .fits import FitResult, ModelFit

# A posterior's median information, for a parameter to count as known, and as partly known.
KNOWN, PARTLY_KNOWN = 0.6, 0.23
# For least squares: a standard deviation over the value, and over the range of a parameter such as α.
_PRECISE, _PRECISE_IN_RANGE = 0.2, 0.1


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
    figures: dict[str, Any] = {
        "median_mse": spread(mse)["median"],
        "median_mse_ratio": spread(ratio)["median"],
        "median_loo_mse": None if fit.loo_mse is None else spread(fit.loo_mse[where])["median"],
        "aicc_share": share(result.best_model[where] == result.codes[label]) if label in result.codes else None,
        **({} if fit.decay_time is None else {"decay_time": spread(fit.decay_time[where])}),
        "has_residual": any(np.isfinite(sd[where]).any() for sd in fit.sd.values()),
        "status": {code.name.lower(): int(counts[code]) for code in Status if counts[code]},
        "parameters": {
            name: {
                **spread(values[where]),
                "unit": fit.kind.declaration(name).unit,
                "at_bound_share": share(fit.at_bound[name][where]),
                "unidentified_share": share(fit.unidentified[name][where]),
                "precise_share": share(_is_precise(fit, name, where)),
            }
            for name, values in fit.params.items()
        },
    }
    if fit.posterior and fit.unresolved is not None:
        figures["posterior"] = {
            name: spread(posterior.median[where]) | {"information": spread(posterior.information[where])["median"]}
            for name, posterior in fit.posterior.items()
        }
        for name, dependence in (fit.prior_dependence or {}).items():
            figures["posterior"][name]["prior_dependence"] = spread(dependence[where])["median"]
        figures["unresolved_share"] = share(fit.unresolved[where])
        figures["mean_probability"] = None if fit.probability is None else share(fit.probability[where])
        if fit.probability is not None and MOST_PROBABLE.name in result.maps:
            figures["most_probable_share"] = share(result.maps[MOST_PROBABLE.name][where] == result.codes[label])
    return figures


def _is_precise(fit: ModelFit, name: str, where: Any) -> np.ndarray:
    """An α of 0.9 ± 0.15 is within a fifth of its value, and yet says almost nothing, so its range counts too."""
    is_declared = fit.protocol and name in fit.kind.declared
    low, high = fit.kind.declared[name].default_bounds(fit.protocol.t_max) if is_declared else (0, np.inf)  # type: ignore[union-attr]
    return fit.sd[name][where] < np.minimum(_PRECISE * abs(fit.params[name][where]), _PRECISE_IN_RANGE * (high - low))


def certainty(figures: Mapping[str, Any], name: str) -> float:
    """From one model's figures: how far the data determine a quantity, from 0 to 1. It is 1 for the 1/e time by least
    squares, which is the steadiest of all. Releases before 0.4 did not record it for the parameters."""
    if name in figures.get("posterior", ()):
        return figures["posterior"][name]["information"] or 0.0
    if name == "decay_time":
        return 1.0
    parameters = figures["parameters"]
    return parameters[name].get("precise_share", float(len(parameters) <= 3)) or 0.0


def is_determined(figures: Mapping[str, Any], name: str) -> bool:
    """Whether the data, and not the prior or a bound, decide it in most voxels."""
    return certainty(figures, name) >= KNOWN if "posterior" in figures else certainty(figures, name) > 0.5


def _quartiles(values: np.ndarray) -> list[float]:
    finite = np.sort(values[np.isfinite(values)])  # `quantile` is then twice as fast, with the sorting included
    return np.quantile(finite, [0.25, 0.5, 0.75]).tolist() if len(finite) else [np.nan] * 3


def comparison_rows(figures: dict[str, dict[str, Any]]) -> list[list[str]]:
    """A table for people, headings first."""
    rows = []
    for label, row_figures in figures.items():
        converged = row_figures["status"].get("converged", 0)
        fitted = converged + row_figures["status"].get("step_limit", 0)
        row = {"model": label, "median MSE": f"{row_figures['median_mse']:.4g}"}
        row[f"MSE / {next(iter(figures))}"] = f"{row_figures['median_mse_ratio']:.3f}"
        if row_figures["median_loo_mse"] is not None:
            row["left-out MSE"] = f"{row_figures['median_loo_mse']:.4g}"
        row["best by AICc"] = "-" if row_figures["aicc_share"] is None else f"{row_figures['aicc_share']:.1%}"
        if any("posterior" in one for one in figures.values()):
            share = row_figures.get("most_probable_share")
            row["most probable"] = "-" if share is None else f"{share:.1%}"
        row |= _rate_of_decay(row_figures, next(iter(figures.values())))
        row["shape"] = _shape(row_figures["parameters"])
        row["converged"] = f"{converged / max(fitted, 1):.1%}"
        is_comparison = ("MSE /", "best by", "most probable")
        rows.append({key: cell for key, cell in row.items() if len(figures) > 1 or not key.startswith(is_comparison)})
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _rate_of_decay(figures: dict[str, Any], first: dict[str, Any]) -> dict[str, str]:
    """The median 1/e time, or else the median of the first model's first parameter, which a model may lack."""
    if "decay_time" in figures:
        return {"1/e time (ms)": f"{1e3 * figures['decay_time']['median']:.4g}"}
    name = list(first["parameters"])[1]
    unit, found = first["parameters"][name]["unit"].replace("^2", "²"), figures["parameters"].get(name)
    return {name if unit == "1" else f"{name} ({unit})": f"{found['median']:.3g}" if found else "-"}


def _shape(parameters: dict[str, dict[str, Any]]) -> str:
    """The median of the model's first parameter that is not a time, a diffusivity or an intensity."""
    for name, figures in parameters.items():
        if (
            figures["unit"] != "arbitrary"
            and not figures["unit"].startswith("s")
            and figures["unit"] not in ("Hz", "rad", "mm^2/s")
        ):
            return f"{name} {figures['median']:.3g}"
    return "-"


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
