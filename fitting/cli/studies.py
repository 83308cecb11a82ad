"""`simulate`, `sensitivity`, `design` and `reproduce`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from ..common.errors import InputError, require_choice
from .parsing import EchoTimes, Out, Overwrite, Solver, TimeUnit, assignments, names, seconds, three_integers
from .startup import with_jax

if TYPE_CHECKING:
    from ..models import ModelClass

Fixed = Annotated[list[str] | None, Option("--known", metavar="NAMES", help="Parameters that need not be estimated.")]
Repeats = Annotated[int, Option("--monte-carlo", min=0, metavar="N", help="Check the bounds with N simulated fits.")]
UsePhase = Annotated[bool, Option("--use-phase", help="For magnitude and phase together.")]

_DEFAULTS = {"A0": (1.0,), "C": (0.0,), "frequency": (0.0,), "phase": (0.0,)}


@with_jax()
def simulate(
    out: Out,
    phantom: Annotated[Literal["squares", "brain"], Option(help="Nine uniform regions, or a drawn brain.")] = "squares",
    shape: Annotated[str | None, Option(metavar="X,Y,Z", help="The size.  [default: 48,48,1, or 96,112,3]")] = None,
    te: EchoTimes = None,
    te_unit: TimeUnit = None,
    snr: Annotated[float, Option(help="The amplitude 1000 over the noise level; inf for no noise.")] = 200.0,
    seed: Annotated[int, Option(min=0, help="For the noise.")] = 0,
    subjects: Annotated[int, Option(min=0, max=99, metavar="N", help="Write a BIDS dataset of N phantoms.")] = 0,
    overwrite: Overwrite = False,
    use_phase: Annotated[bool, Option("--use-phase", help="Write the phase too, with a scanner's errors.")] = False,
) -> None:
    """Write a simulated phantom with its true parameters. By default it has 30 echoes, 2 ms apart."""
    import numpy as np

    from .. import axes
    from ..workflows.simulate import Recipe, write_phantom, write_study

    size = three_integers(shape or ("96,112,3" if phantom == "brain" else "48,48,1"), "--shape")
    if min(size[:2]) < 5 or size[2] < 1:
        raise InputError("--shape must be at least 5,5,1 to hold the regions")
    if not snr > 0:
        raise InputError("--snr must be positive; use inf for no noise")
    times = np.array(axes.EchoTimes.checked(seconds(te, te_unit)).positions) if te else np.arange(1, 31) / 500
    recipe = Recipe(phantom, size, times, snr, seed, use_phase)
    if subjects:
        write_study(out, recipe, subjects, overwrite)
    else:
        write_phantom(out, recipe, overwrite)


@with_jax()
def sensitivity(
    out: Out,
    model: Annotated[str | None, Option(metavar="NAME", help="A built-in model, or FILE.py:NAME.")] = None,
    param: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Times in seconds. A0 is 1 and C is 0 unless given.")
    ] = None,
    te: EchoTimes = None,
    te_unit: TimeUnit = None,
    sweep: Annotated[str | None, Option(metavar="NAME=LO:HI:N", help="Vary one parameter.")] = None,
    fit: Annotated[Path | None, Option(metavar="DIR", help="Study every voxel of this fit instead.")] = None,
    sigma: Annotated[float | None, Option(help="The noise level.  [default: A0/100, or each voxel's residual]")] = None,
    known: Fixed = None,
    repeats: Repeats = 0,
    solver: Solver = "contour",
    overwrite: Overwrite = False,
    use_phase: UsePhase = False,
) -> None:
    """Derivatives of the signal, Fisher information and Cramer-Rao bounds."""
    import numpy as np

    from ..io.folder import OutputFolder
    from ..workflows import sensitivity as studying

    folder = OutputFolder(out, studying.MANIFEST, overwrite)
    _require_positive(sigma)
    if fit is not None:
        if param or te or sweep or repeats or use_phase:
            raise InputError(
                "--fit supplies the parameters and times, so --param, --te, --sweep, --monte-carlo and "
                "--use-phase do not apply"
            )
        studying.study_fit(fit, model, sigma, names(known), solver, folder)
        return
    if model is None or te is None:
        raise InputError("give --model, --param and --te, or a finished fit with --fit")
    values: dict[str, Any] = assignments(param, "--param", "NAME=VALUE", (1,))
    swept = assignments([sweep] if sweep else [], "--sweep", "NAME=LO:HI:N", (3,))
    if len(swept) > 1 or any(not 2 <= count <= 10_000 for *_, count in swept.values()):
        raise InputError("--sweep varies one parameter, over 2 to 10,000 points")
    values |= {name: (np.linspace(low, high, int(count)),) for name, (low, high, count) in swept.items()}
    kind, values = _complete(model, values, use_phase)
    tissue = kind(*(values[name][0] for name in kind.parameters()))
    noise = sigma or float(np.mean(values["A0"])) / 100
    times = seconds(te, te_unit)
    studying.study_parameters(
        tissue, times, noise, next(iter(swept), None), repeats, folder, fixed=_known(known, use_phase), solver=solver
    )


@with_jax()
def design(
    model: Annotated[str, Option(metavar="NAME", help="The model that will be fitted: built in, or FILE.py:NAME.")],
    param: Annotated[
        list[str], Option(metavar="NAME=LO:HI", help="A range of tissues, or one value; times in seconds.")
    ],
    count: Annotated[int, Option(max=256, metavar="N", help="The number of echoes.")],
    earliest: Annotated[float, Option(help="The earliest possible echo.")],
    latest: Annotated[float, Option(help="The latest possible echo.")],
    spacing: Annotated[float, Option(help="The least time between echoes.")],
    te_unit: TimeUnit = None,
    target: Annotated[
        list[str] | None, Option(metavar="NAMES", help="What to measure well.  [default: all but A0 and C]")
    ] = None,
    known: Fixed = None,
    sigma: Annotated[float | None, Option(help="The noise level.  [default: A0/1000]")] = None,
    repeats: Repeats = 1000,
    solver: Solver = "contour",
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for the times and a plot.")] = None,
    overwrite: Overwrite = False,
    use_phase: UsePhase = False,
) -> None:
    """Choose echo times that minimise the Cramer-Rao bound."""
    import numpy as np

    from ..io.echo_times import Times, in_seconds
    from ..io.folder import OutputFolder
    from ..workflows import design as designing

    folder = OutputFolder(out, designing.MANIFEST, overwrite) if out else None
    _require_positive(sigma)
    kind, values = _complete(model, assignments(param, "--param", "NAME=LO:HI or NAME=VALUE", (1, 2)), use_phase)
    tissues = designing.spread_over(kind, {name: (ends[0], ends[-1]) for name, ends in values.items()})
    times, how = in_seconds(
        Times(np.array([earliest, latest]), None, "--earliest and --latest"), te_unit, imaging=False
    )
    print(f"Echo times are {how}")
    limits = {
        "count": count,
        "earliest": times[0],
        "latest": times[1],
        "spacing": spacing * times.max() / max(earliest, latest),
    }
    noise = sigma or float(np.mean(values["A0"])) / 1000
    designing.design(
        tissues, limits, names(target), noise, repeats, folder, fixed=_known(known, use_phase), solver=solver
    )


@with_jax()
def reproduce(
    out: Out,
    full: Annotated[bool, Option("--full", help="Include the longest rows of Table 6.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Regenerate the tables and figures of Feng, Liu, Anh and Qin (2021)."""
    from ..workflows.reproduce import reproduce_paper

    reproduce_paper(out, full, overwrite)


def _complete(model: str, values: dict[str, Any], use_phase: bool) -> tuple["ModelClass", dict[str, Any]]:
    """The model with any constants that `values` set, and a value for each of its parameters."""
    from ..models import find_model

    kind = find_model(model)
    constants = {name: values[name][0] for name in values if name in kind.constants}
    kind = kind.given(**constants).with_phase() if use_phase else kind.given(**constants)
    values = {name: _DEFAULTS[name] for name in kind.linear_part.declared} | {
        name: value for name, value in values.items() if name not in constants
    }
    for name in values:
        require_choice("parameter", name, kind.parameters())
    if missing := [name for name in kind.parameters() if name not in values]:
        raise InputError(f"--param must give {', '.join(missing)} for the {kind.name} model")
    return kind, values


def _known(known: list[str] | None, use_phase: bool) -> list[str]:
    """With the phase there is no C to know."""
    return [name for name in names(known) if name != "C" or not use_phase]


def _require_positive(sigma: float | None) -> None:
    if sigma is not None and not 0 < sigma < math.inf:
        raise InputError(f"--sigma must be positive; got {sigma}")
