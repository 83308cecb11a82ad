"""The self-contained `report.html`."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ..comparison import comparison_rows
from ..results import FitResult
from ..status import is_fitted
from .curves import curves_chart, error_ratio_chart
from .methods import methods_paragraph
from .style import SYMBOLS

_EXAMPLES = {"little gain": 0.1, "typical gain": 0.5, "large gain": 0.95}


def write_report(
    path: Path,
    summary: dict[str, Any],
    result: FitResult,
    signals: np.ndarray,
    *,
    geometry: tuple[np.ndarray, np.ndarray] | None = None,
    names: Sequence[str] = (),
    regions: Sequence[dict[str, Any]] = (),
) -> None:
    """For a volume, `geometry` is its mask and affine; for a table, `names` are its columns."""
    import jinja2

    examples = []
    for index, kind in _examples(result).items():
        name = names[index] if geometry is None else f"voxel {_position(geometry[0], index)}"
        examples.append((index, name + f": {kind}" * (len(result) > 1 and len(signals) > 3), signals[index]))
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
        symbols=SYMBOLS,
        comparison=comparison_rows(summary["models"]),
        ratios=error_ratio_chart(result) if len(result) > 1 and len(signals) > 3 else None,
        examples=[curves_chart(result, *example) for example in examples],
        regions=regions,
        methods=methods_paragraph(summary),
        **(_panels(result, *geometry) if geometry else {"view": None}),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _examples(result: FitResult) -> dict[int, str]:
    """Voxels at fixed ranks of the largest model's gain, so that none is picked for flattering it."""
    fits = list(result.values())
    fitted = np.flatnonzero(is_fitted(fits[-1].status))
    fitted = fitted[:: 1 + len(fitted) // 100_000]
    with np.errstate(invalid="ignore", divide="ignore"):
        ranked = fitted[np.argsort(fits[0].mse[fitted] / (fits[-1].mse[fitted] if len(fits) > 1 else 1))]
    return {int(ranked[int(rank * len(ranked))]): kind for kind, rank in _EXAMPLES.items() if len(ranked)}


def _position(mask: np.ndarray, index: int) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.flatnonzero(mask.T)[index], mask.shape, order="F")))


def _panels(result: FitResult, mask: np.ndarray, affine: np.ndarray) -> dict[str, Any]:
    from .maps import Slice

    view, first = Slice(mask, affine), next(iter(result.values()))
    times, errors = view.limits(first.decay_time), (0, view.limits(first.mse)[1])
    return {
        "view": view,
        "best": view.best_model(result.best_model),
        "errors": [view.continuous("mse", fit.mse, f"{label} MSE", errors) for label, fit in result.items()],
        "maps": {
            label: [view.continuous("decay_time", fit.decay_time, "1/e time", times)] * ("T2" not in fit.params)
            + [view.continuous(name, values) for name, values in fit.params.items()]
            for label, fit in result.items()
        },
    }
