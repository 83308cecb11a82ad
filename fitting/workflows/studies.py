"""Sensitivity studies and designs as tables, plots and maps."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..common.arrays import moduli, take, with_precision
from ..common.messages import InputError, log
from ..common.status import is_fitted
from ..data.data import gather, scatter
from ..data.protocol import B, Column, Protocol, column
from ..io import nifti
from ..io.store.folder import OutputFolder
from ..io.store.results import load, read_summary
from ..io.tables.text import write_table
from ..models import ModelClass, SignalModel, find_model
from ..planning.bounds import is_fixed
from ..report import studies as plots
from ..report.studies import design_figure
from ..studies.design import design_along
from ..studies.fisher import (
    Sensitivity,
    free_names,
    known_by_default,
    monte_carlo,
    parameter_table,
    sensitivity_within,
    with_table,
)
from .fit import format_table

_VOXELS_AT_ONCE = 1024

_TISSUES = 16


def study_parameters(
    model: SignalModel,
    protocol: Protocol,
    sigma: float,
    swept: str | None,
    repeats: int,
    folder: OutputFolder,
    **choices: Any,
) -> None:
    """`swept` names the one parameter of `model` that is an array, if any."""
    table = np.atleast_2d(parameter_table(model))
    model = with_table(model, table)
    choices["fixed"] = known_by_default(model, choices["fixed"], protocol)
    study = sensitivity_within(model, choices["fixed"], protocol, sigma, choices["solver"])
    simulated = monte_carlo(model, protocol, sigma, repeats, **choices) if repeats else None
    values = table[:, [model.parameters().index(name) for name in study.names]]
    tags = [{f"swept_{swept}": value} for value in getattr(model, swept)] if swept else [{}]

    tables: dict[str, list[dict[str, Any]]] = {name: [] for name in ("derivatives", "bounds", "fisher", "correlation")}
    for i, tag in enumerate(tags):
        for echo in range(len(protocol)):
            settings = {column(name).heading: protocol[name][echo] for name in protocol}
            raw = {f"dS/d{name}": x for name, x in zip(study.names, study.jacobian[i, echo], strict=True)}
            relative = {f"normalised_{name}": x for name, x in zip(study.names, study.normalised[i, echo], strict=True)}
            tables["derivatives"].append(tag | _in_parts(settings | {"signal": study.signal[i, echo]} | raw | relative))
        for j, name in enumerate(study.names):
            row = {
                "parameter": name,
                "unit": model.declaration(name).unit,
                "value": values[i, j],
                "crb": study.crb[i, j],
            }
            row["weakest_direction"] = study.weakest[i, j]
            if simulated is not None:
                row["monte_carlo"] = simulated[i, j]
            tables["bounds"].append(tag | row)
            for matrix in ("fisher", "correlation"):
                tables[matrix].append(
                    tag | {"parameter": name} | dict(zip(study.names, getattr(study, matrix)[i, j], strict=True))
                )

    with folder.open():
        for name, rows in tables.items():
            write_table(folder.staging / f"{name}.csv", rows)
        middle = Sensitivity(study.names, *(field[len(tags) // 2] for field in dataclasses.astuple(study)[1:]))
        where = f", at {swept} = {getattr(model, swept)[len(tags) // 2]:.4g}" if swept else ""
        plots.sensitivity_figure(type(model), middle, protocol, model.name + where).savefig(
            folder.staging / "sensitivity.png"
        )
        if swept:
            plots.sweep_figure(type(model), study, values, swept, getattr(model, swept)).savefig(
                folder.staging / "sweep.png"
            )
        folder.publish(
            {"model": model.name, "parameters": model.field_values(), **protocol.record(), "sigma": sigma, **choices}
        )

    first = len(tags) // 2 * len(study.names)
    shown = tables["bounds"][first : first + len(study.names)]
    lines = [[cell if isinstance(cell, str) else f"{cell:.4g}" for cell in row.values()] for row in shown]
    log.info(format_table([list(shown[0]), *lines]))
    log.info(f"\nThe tables and plots are in {folder.path}")


def _in_parts(row: dict[str, Any]) -> dict[str, Any]:
    """A complex number takes two columns."""
    cells: dict[str, Any] = {}
    for name, x in row.items():
        cells |= {f"{name}_real": x.real, f"{name}_imaginary": x.imag} if np.iscomplexobj(x) else {name: x}
    return cells


def study_fit(
    fit_folder: Path,
    label: str | None,
    sigma: float | None,
    fixed: Sequence[str],
    solver: str,
    folder: OutputFolder,
) -> None:
    """Without `sigma`, each voxel's noise is estimated from its residuals."""
    summary, code = read_summary(fit_folder), []
    if label and ":" in label:
        code = [find_model(label)]
        label = code[0].name
    result = load(fit_folder, code)
    built_in = [name for name, fit in result.items() if not fit.stored_curves]
    label = label or (built_in or list(result))[-1]
    if label not in result:
        raise InputError(f"{fit_folder} holds no fit of {label}; it has {', '.join(result)}")
    fit, protocol = result[label], result.protocol
    if fit.stored_curves:
        raise InputError(f"results do not hold the code of {label}; name its file, as in --model FILE.py:{label}")
    held = [fit.kind.declaration(name).instead_of or name for name, ends in fit.limits.items() if is_fixed(ends)]
    fixed, mask = sorted({*fixed, *held}), is_fitted(fit.status)
    if not mask.any():
        raise InputError(f"{fit_folder} holds no fitted voxel")
    maps = {name: fit.params[name] for name in fit.kind.parameters()} | fit.known
    tissues = {name: gather(volume, mask).astype(float) for name, volume in maps.items()}
    samples = len(protocol) * (1 + result.uses_phase)
    spare = samples - len(fit.kind.parameters()) + len(held)
    if sigma is None and spare < 1:
        raise InputError("the fit has no residuals from which to estimate the noise; give it with --sigma")
    noise = np.full(mask.sum(), sigma) if sigma else np.sqrt(gather(fit.mse, mask) * samples / spare)

    # At the fit's own noise, the bounds are the fit's own deviations, which count the limit on C as knowledge.
    has_limit = result.offset_limit is not None and sigma is None
    offset_limit = gather(np.asarray(result.offset_limit), mask).astype(float) if has_limit else None

    parts: dict[str, list[np.ndarray]] = {
        field: [] for field in ("crb", "weakest", "jacobian", "normalised", "correlation", "fisher")
    }
    for start in tqdm(range(0, len(noise), _VOXELS_AT_ONCE), disable=None, unit=" chunks"):
        rows = slice(start, start + _VOXELS_AT_ONCE)
        limit = None if offset_limit is None else offset_limit[rows]
        study = sensitivity_within(fit.kind(**take(tissues, rows)), fixed, protocol, noise[rows], solver, limit)
        with np.errstate(over="ignore"):
            for field, pieces in parts.items():
                pieces.append(with_precision(getattr(study, field), np.float32))

    grid, medians = nifti.Image(summary["maps"]["mask"]), {}
    with folder.open():
        for field in list(parts):
            values = np.concatenate(parts.pop(field))
            medians[field] = np.ma.median(np.ma.masked_where(np.isnan(values), moduli(values)), axis=0).filled(np.nan)
            for j, name in enumerate(study.names):
                nifti.write_map(folder.staging / f"{label}_{name}_{field}.nii.gz", scatter(values[..., j], mask), grid)
        rows_out = [
            {
                "parameter": name,
                "unit": fit.kind.declaration(name).unit,
                "median_crb": medians["crb"][j],
                "median_weakest_direction": medians["weakest"][j],
            }
            for j, name in enumerate(study.names)
        ]
        write_table(folder.staging / "bounds.csv", rows_out)
        typical = Sensitivity(study.names, study.signal, **medians)
        plots.sensitivity_figure(fit.kind, typical, protocol, f"{label}, medians over voxels").savefig(
            folder.staging / "sensitivity.png"
        )
        folder.publish(
            {"fit": str(fit_folder.absolute()), "model": label, "names": study.names, "sigma": sigma, "solver": solver}
        )
    lines = [[name, f"{bound:.4g}"] for name, bound in zip(study.names, medians["crb"], strict=True)]
    log.info(format_table([["parameter", "median bound"], *lines]))
    log.info(f"\nThe maps for {len(noise):,} voxels are in {folder.path}")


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
    log.info(f"{'b-value' if column is B else column.quantity.capitalize()}s: {designed}")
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
