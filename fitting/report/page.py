"""The self-contained `report.html`."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ..common.status import is_fitted
from ..results import FitResult, ModelFit
from ..results.comparison import comparison_rows
from .curves import curves_chart, error_ratio_chart
from .methods import methods_paragraph
from .style import symbol

_EXAMPLES = {"little gain": 0.1, "typical gain": 0.5, "large gain": 0.95}


def write_report(
    path: Path,
    summary: dict[str, Any],
    result: FitResult,
    signals: np.ndarray,
    *,
    geometry: tuple[np.ndarray, Any] | None = None,
    names: Sequence[str] = (),
    regions: Sequence[dict[str, Any]] = (),
) -> None:
    """For a volume, `geometry` is its mask and an image on its grid; for a table, `names` are its columns."""
    import jinja2

    compares, examples = len(result) > 1 and len(signals) > 3, []
    for index, kind in _examples(result).items():
        name = names[index] if geometry is None else f"voxel {_position(geometry[0], index)}"
        examples.append((index, f"{name}: {kind}" if compares else name, signals[index]))
    source = summary["input"]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(
        resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    )
    page = template.render(
        summary=summary,
        title=Path(source.get("table") or source["echoes"][0]["file"]).name,
        things="curves" if geometry is None else "voxels",
        symbols={label: {name: symbol(fit.kind, name) for name in fit.params} for label, fit in result.items()},
        comparison=comparison_rows(summary["models"]),
        ratios=error_ratio_chart(result) if compares else None,
        examples=[curves_chart(result, *example) for example in examples],
        regions=regions,
        methods=methods_paragraph(summary),
        **(_panels(result, *geometry) if geometry else {"view": None}),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _examples(result: FitResult) -> dict[int, str]:
    """Voxels at fixed ranks of the best gain over the first model, so that none is picked for flattering it."""
    fits = list(result.values())
    fitted = np.flatnonzero(is_fitted(fits[-1].status))
    fitted = fitted[:: 1 + len(fitted) // 100_000]
    lowest = np.min([fit.mse[fitted] for fit in fits[1:]], axis=0) if len(fits) > 1 else 1
    with np.errstate(invalid="ignore", divide="ignore"):
        ranked = fitted[np.argsort(fits[0].mse[fitted] / lowest)]
    return {int(ranked[int(rank * len(ranked))]): kind for kind, rank in _EXAMPLES.items() if len(ranked)}


def _position(mask: np.ndarray, index: int) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.flatnonzero(mask.T)[index], mask.shape, order="F")))


def _panels(result: FitResult, mask: np.ndarray, grid: Any) -> dict[str, Any]:
    from .maps import Slice

    view, first = Slice(mask, grid.affine, grid.is_placed), next(iter(result.values()))
    times, errors = view.limits(first.decay_time), (0, view.limits(first.mse)[1])
    return {
        "view": view,
        "best": view.best_model(result),
        "errors": [view.continuous(f"{label} MSE", "arbitrary^2", fit.mse, errors) for label, fit in result.items()],
        "maps": {label: _model_panels(view, fit, times) for label, fit in result.items()},
    }


def _model_panels(view: Any, fit: ModelFit, time_limits: tuple[float, float]) -> list[Any]:
    kind, panels = fit.kind, []
    if not kind.decay_time_is:
        panels.append(view.continuous("1/e time", "s", fit.decay_time, time_limits))
    for name, values in fit.params.items():
        parameter = kind.declaration(name)
        # A time that is not the 1/e time spans decades wherever the other parameters carry the decay.
        log = parameter.log and name != kind.decay_time_is
        has_long_tail = bool(np.isinf(parameter.domain[1]))
        panels.append(view.continuous(symbol(kind, name), parameter.unit, values, log=log, trim=has_long_tail))
    return panels
