"""`fit`, `bids` and `plot`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from ..errors import InputError
from ..execution import Resources
from ..io import curves
from ..workflows.bids import fit_dataset
from ..workflows.curves import fit_curves
from ..workflows.options import FitOptions
from ..workflows.volume import fit_files
from ..workflows.voxel import plot_voxels
from .parsing import EchoTimes, Out, Overwrite, Solver, TimeUnit, assignments, names, three_integers


def _fit_options(
    *,
    te: EchoTimes = None,
    te_unit: TimeUnit = None,
    skip_echoes: Annotated[int, Option(min=0, metavar="N", help="Leave out the first N echoes.")] = 0,
    echoes: Annotated[str | None, Option(metavar="WHICH", help="Use only odd, even, or such as 1,3,5-8.")] = None,
    models: Annotated[str | None, Option(metavar="LIST", help="From mono,fractional,tempered.  [default: all]")] = None,
    solver: Solver = "contour",
    optimizer: Annotated[Literal["lm", "adam", "lbfgs"], Option(help="lm is Levenberg-Marquardt.")] = "lm",
    procedure: Annotated[Literal["global", "paper"], Option(help="Many starts, or the paper's one.")] = "global",
    bounds: Annotated[
        list[str] | None, Option(metavar="NAME=LO:HI", help="Bound a parameter; times in seconds.")
    ] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Fix a parameter; times in seconds.")] = None,
    noise: Annotated[Literal["gaussian", "rician"], Option(help="rician models the noise floor.")] = "gaussian",
    sigma: Annotated[float | None, Option(help="The Rician noise level.  [default: from the background]")] = None,
    attribute: Annotated[bool, Option("--attribute", help="Also fit with rho = 0 and with omega = 0.")] = False,
    cross_validate: Annotated[bool, Option("--cross-validate", help="Add the leave-one-echo-out error.")] = False,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    device: Annotated[Literal["auto", "cpu", "gpu"], Option(help="auto takes a GPU if there is one.")] = "auto",
    workers: Annotated[int | None, Option(metavar="N", help="Local cores to use.  [default: all allowed]")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Send the chunks to this Dask scheduler.")] = None,
    chunk_size: Annotated[int | None, Option(metavar="N", help="Voxels in a unit of work and of resuming.")] = None,
    overwrite: Overwrite = False,
) -> FitOptions:
    given = dict(locals())
    given["resources"] = Resources(*(given.pop(name) for name in ("device", "workers", "scheduler", "chunk_size")))
    given["models"] = None if models is None else names([models])
    given["bounds"] = assignments(bounds, "--bounds", "NAME=LO:HI", (2,), blanks=True)
    given["fix"] = {name: value for name, (value,) in assignments(fix, "--fix", "NAME=VALUE", (1,)).items()}
    return FitOptions(**given)


def _with_fit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces a command's `options` argument with the flags of `_fit_options`."""
    shared = inspect.signature(_fit_options).parameters
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "options"]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        options = _fit_options(**{name: values.pop(name) for name in shared})
        command(options=options, **values)

    expanded.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    expanded.__annotations__ = command.__annotations__ | _fit_options.__annotations__
    return expanded


@_with_fit_options
def fit(
    options: FitOptions,
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT...", help="A 4-D NIfTI file, a file per echo, a folder, or a table.")
    ],
    out: Out,
    mask: Annotated[
        Path | None, Option(metavar="FILE", help="The voxels to fit.  [default: made automatically]")
    ] = None,
    labels: Annotated[Path | None, Option(metavar="FILE", help="A label image, for a table by region.")] = None,
    series: Annotated[str | None, Option(metavar="N", help="Which series of a folder to fit.")] = None,
    volume: Annotated[
        str | None, Option(metavar="mean|N", help="For time series: their mean, or volume N from 0.")
    ] = None,
) -> None:
    """Fit a scan voxel by voxel, or a table of decay curves."""
    if len(inputs) > 1 or inputs[0].suffix.lower() not in curves.SUFFIXES:
        fit_files(inputs, out, options, print, series=series, volume=volume, mask=mask, labels=labels)
    elif any(value is not None for value in (mask, labels, series, volume, options.te)):
        raise InputError(
            "a table holds its own times and curves, so --te, --mask, --labels, --series and --volume do not apply"
        )
    else:
        fit_curves(inputs[0], out, options, print)


@_with_fit_options
def bids(
    options: FitOptions,
    context: Context,
    bids_dir: Annotated[Path, Argument(help="The BIDS dataset.")],
    out_dir: Annotated[Path, Argument(help="The derivative dataset to write.")],
    level: Annotated[Literal["participant"], Argument(metavar="participant", help="The level of analysis.")],
    participant_label: Annotated[
        list[str] | None,
        Option("--participant-label", "--participant_label", metavar="LABEL...", help="Only these subjects."),
    ] = None,
) -> None:
    """Fit every MEGRE and MESE collection of a BIDS dataset."""
    # BIDS Apps take several labels after one flag, and the parser leaves all but the first over.
    if context.args and not participant_label:
        raise InputError(f"unexpected argument {context.args[0]}; subjects go after --participant-label")
    fit_dataset(bids_dir, out_dir, names([*(participant_label or ()), *context.args]), options, print)


def plot(
    fit_dir: Annotated[Path, Argument(help="The results of a fit.")],
    voxel: Annotated[list[str], Option(metavar="I,J,K", help="Indices from 0. May be repeated.")],
    out: Annotated[Path, Option(metavar="FILE", help="The picture: .png, .pdf or .svg.")],
    data: Annotated[Path | None, Option(metavar="DIR", help="Where the scan is, if it has moved.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Plot chosen voxels of a fit, with the models' curves and residuals."""
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists; use --overwrite to replace it")
    plot_voxels(fit_dir, [three_integers(text, "--voxel") for text in voxel], out, data, print)
