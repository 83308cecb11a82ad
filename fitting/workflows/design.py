"""Design echo times or b-values, confirm them by simulation, and write both down."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common.messages import log
from ..data.protocol import TE, Column, Protocol
from ..io.store.folder import OutputFolder
from ..io.tables.text import write_table
from ..models import ModelClass, SignalModel
from ..report.studies import design_figure
from ..studies.design import design_along
from ..studies.fisher import free_names, known_by_default, monte_carlo
from .summary import format_table

MANIFEST = "design.json"
_TISSUES = 16


def spread_over(kind: ModelClass, ranges: Mapping[str, tuple[float, float]]) -> SignalModel:
    """A Latin hypercube, which covers each range evenly from end to end."""
    count = _TISSUES if any(low != high for low, high in ranges.values()) else 1
    rng = np.random.default_rng(0)
    names = dict.fromkeys([*kind.parameters(), *ranges])
    return kind(**{name: rng.permutation(np.linspace(*ranges[name], count)) for name in names})


def design(
    column: Column,
    tissues: SignalModel,
    limits: Mapping[str, Any],
    targets: Sequence[str],
    sigma: float,
    repeats: int,
    folder: OutputFolder | None,
    **choices: Any,
) -> None:
    found = design_along(column, tissues, **limits, targets=targets, **choices)
    choices["fixed"] = known_by_default(tissues, choices["fixed"], Protocol.of({column.name: found.even_te}))
    rows: list[dict[str, Any]] = [
        {"spacing": "even", "relative_crb": sigma * found.even_error},
        {"spacing": "designed", "relative_crb": sigma * found.error},
    ]
    if repeats:
        columns = [free_names(tissues, choices["fixed"]).index(name) for name in found.targets]
        truth = np.stack([getattr(tissues, name) for name in found.targets], axis=-1)
        for row, te in zip(rows, (found.even_te, found.te), strict=True):
            errors = monte_carlo(tissues, Protocol.of({column.name: te}), sigma, repeats, **choices)[:, columns] / truth
            row["monte_carlo"] = float(np.sqrt(np.mean(errors**2)))
    measures = list(rows[0])[1:]
    gains = {name: rows[0][name] / rows[1][name] for name in measures}

    designed = Protocol.of({column.name: found.te}).describe(most=len(found.te))
    log.info(f"{'Echo times' if column is TE else 'b-values'}: {designed}")
    log.info(
        f"Relative error of {', '.join(found.targets)} at sigma = {sigma:g} (root mean square over the tissues):\n"
    )
    lines = [[row["spacing"], *(f"{row[name]:.3%}" for name in measures)] for row in rows]
    headings = ["spacing", "Cramer-Rao bound", "Monte Carlo"][: 1 + len(measures)]
    log.info(format_table([headings, *lines, ["gain", *(f"{gain:.2f}x" for gain in gains.values())]]))
    if repeats and any(abs(row["monte_carlo"] / row["relative_crb"] - 1) > 0.25 for row in rows):
        log.info("\nWarning: at this noise level the fits are too far from linear for the bound to describe them")
    if folder:
        with folder.open():
            table = re.sub(r"\W", "_", f"{column.quantity}s") + ".csv"
            write_table(folder.staging / table, [{column.heading: time} for time in found.te])
            design_figure(found, tissues, column).savefig(folder.staging / "design.png")
            parameters = tissues.field_values()
            result = {
                column.name: found.te,
                f"even_{column.name}": found.even_te,
                "targets": found.targets,
                "errors": rows,
                "gain": gains,
            }
            folder.publish(
                {"model": tissues.name, "tissues": parameters, **limits, "sigma": sigma, **choices, **result}
            )
