"""`simulate`, `sensitivity`, `design` and `reproduce`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from ..common.messages import InputError, require_choice
from .parsing import (
    EchoTimes,
    Out,
    Overwrite,
    ProtocolFile,
    Solver,
    TimeUnit,
    assignments,
    names,
    seconds,
    three_integers,
    with_jax,
)

if TYPE_CHECKING:
    from ..data.protocol import Column, Protocol
    from ..models import ModelClass

Fixed = Annotated[
    list[str] | None, Option("--known", metavar="NAMES", help="Parameters that need not be estimated, or B1=0.8.")
]
Repeats = Annotated[int, Option("--monte-carlo", min=0, metavar="N", help="Check the bounds with N simulated fits.")]
UsePhase = Annotated[bool, Option("--use-phase", help="For magnitude and phase together.")]

BValues = Annotated[
    str | None, Option("--bval", metavar="LIST|FILE", help="For diffusion: each volume's b-value, in s/mm2.")
]

_DEFAULTS = {"A0": (1.0,), "C": (0.0,), "frequency": (0.0,), "phase": (0.0,)}


@with_jax()
def simulate(
    out: Out,
    phantom: Annotated[
        Literal["squares", "brain", "diffusion", "ir", "vfa"],
        Option(help="Nine uniform regions; or a drawn brain's echoes, diffusion, inversion recovery or flip angles."),
    ] = "squares",
    shape: Annotated[str | None, Option(metavar="X,Y,Z", help="The size.  [default: 48,48,1, or 96,112,3]")] = None,
    te: EchoTimes = None,
    te_unit: TimeUnit = None,
    snr: Annotated[float, Option(help="The amplitude 1000 over the noise level; inf for no noise.")] = 200.0,
    seed: Annotated[int, Option(min=0, help="For the noise.")] = 0,
    subjects: Annotated[int, Option(min=0, max=99, metavar="N", help="Write a BIDS dataset of N phantoms.")] = 0,
    overwrite: Overwrite = False,
    use_phase: Annotated[bool, Option("--use-phase", help="Write the phase too, with a scanner's errors.")] = False,
    bval: BValues = None,
    protocol: Annotated[
        Path | None, Option(metavar="FILE", help="For ir or vfa: a table of inversion times or flip angles.")
    ] = None,
) -> None:
    """Write a simulated phantom with its true parameters. It has 30 echoes, 2 ms apart, 7 diffusion shells, 9 inversion
    times or 4 flip angles."""
    import numpy as np

    from ..data.protocol import Protocol
    from ..models import find_model
    from ..models.columns import led_for
    from ..simulation import USUAL_PROTOCOLS
    from ..workflows.simulate import Recipe, write_phantom, write_study

    size = three_integers(shape or ("48,48,1" if phantom == "squares" else "96,112,3"), "--shape")
    if min(size[:2]) < 5 or size[2] < 1:
        raise InputError("--shape must be at least 5,5,1 to hold the regions")
    if not snr > 0:
        raise InputError("--snr must be positive; use inf for no noise")
    is_for_t1, has_echoes = phantom in ("ir", "vfa"), phantom in ("squares", "brain")
    if ((te or use_phase) and not has_echoes) or (bval and phantom != "diffusion") or (protocol and not is_for_t1):
        raise InputError(
            "--bval goes with --phantom diffusion, --protocol with ir and vfa, and --te and --use-phase with the others"
        )
    samples = Protocol.of(USUAL_PROTOCOLS.get(phantom, {"te": np.arange(1, 31) / 500}))
    samples = _protocol(te, te_unit, bval, protocol) if te or bval or protocol else samples
    samples = led_for([find_model(phantom)], samples) if is_for_t1 else samples
    recipe = Recipe(phantom, size, samples, snr, seed, use_phase)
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
    bval: BValues = None,
    protocol: ProtocolFile = None,
) -> None:
    """Derivatives of the signal, Fisher information and Cramer-Rao bounds."""
    import numpy as np

    from ..io.store.folder import OutputFolder
    from ..models.columns import led_for
    from ..workflows import studies

    folder = OutputFolder(out, "sensitivity.json", overwrite)
    _require_positive(sigma)
    if fit is not None:
        if param or te or bval or protocol or sweep or repeats or use_phase:
            raise InputError(
                "--fit supplies the parameters and times, so --param, --te, --bval, --protocol, --sweep, "
                "--monte-carlo and --use-phase do not apply"
            )
        studies.study_fit(fit, model, sigma, names(known), solver, folder)
        return
    if model is None or [te, bval, protocol].count(None) != 2:
        raise InputError("give --model, --param and one of --te, --bval and --protocol, or a finished fit with --fit")
    # The value of a known map may be given as in the fit command.
    param = [*(param or ()), *(text for text in names(known) if "=" in text)]
    values: dict[str, Any] = assignments(param, "--param", "NAME=VALUE", (1,))
    swept = assignments([sweep] if sweep else [], "--sweep", "NAME=LO:HI:N", (3,))
    if len(swept) > 1 or any(not 2 <= count <= 10_000 for *_, count in swept.values()):
        raise InputError("--sweep varies one parameter, over 2 to 10,000 points")
    values |= {name: (np.linspace(low, high, int(count)),) for name, (low, high, count) in swept.items()}
    kind, values = _complete(model, values, use_phase)
    tissue = kind(**{name: value for name, (value,) in values.items()})
    noise = sigma or float(np.mean(values["A0"])) / 100
    samples = led_for([kind], _protocol(te, te_unit, bval, protocol))
    studies.study_parameters(
        tissue, samples, noise, next(iter(swept), None), repeats, folder, fixed=_known(known, use_phase), solver=solver
    )


@with_jax()
def design(
    model: Annotated[str, Option(metavar="NAME", help="The model that will be fitted: built in, or FILE.py:NAME.")],
    param: Annotated[
        list[str], Option(metavar="NAME=LO:HI", help="A range of tissues, or one value; times in seconds.")
    ],
    count: Annotated[int, Option(max=256, metavar="N", help="The number of echoes, or of other volumes.")],
    earliest: Annotated[float | None, Option(help="The earliest possible echo or inversion time.")] = None,
    latest: Annotated[float | None, Option(help="The latest possible one.")] = None,
    spacing: Annotated[float | None, Option(help="The least step between times, b-values or flip angles.")] = None,
    max_b: Annotated[float | None, Option(metavar="B", help="Design b-values from 0 to this, in s/mm2.")] = None,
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
    max_flip: Annotated[
        float | None, Option(metavar="DEGREES", help="Design flip angles up to this, for vfa with --param tr=SECONDS.")
    ] = None,
) -> None:
    """Choose echo times, inversion times, flip angles or b-values that minimise the Cramer-Rao bound."""
    import numpy as np

    from ..io.store.folder import OutputFolder
    from ..workflows import studies

    folder = OutputFolder(out, "design.json", overwrite) if out else None
    _require_positive(sigma)
    kind, values = _complete(model, assignments(param, "--param", "NAME=LO:HI or NAME=VALUE", (1, 2)), use_phase)
    tissues = studies.spread_over(kind, {name: (ends[0], ends[-1]) for name, ends in values.items()})
    column, limits = _design_limits(kind.along, count, earliest, latest, spacing, te_unit, max_b, max_flip)
    noise = sigma or float(np.mean(values["A0"])) / 1000
    studies.design(
        column,
        tissues,
        {"count": count, **limits},
        names(target),
        noise,
        repeats,
        folder,
        fixed=_known(known, use_phase),
        solver=solver,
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


def _protocol(te: str | None, te_unit: str | None, bval: str | None, table: Path | None = None) -> "Protocol":
    from ..data.protocol import Protocol
    from ..io.tables.protocols import read_b_values, read_protocol

    if te is not None:
        return Protocol.of({"te": seconds(te, te_unit)})
    return read_protocol(table) if table else read_b_values(str(bval))


def _design_limits(
    along: str | None,
    count: int,
    earliest: float | None,
    latest: float | None,
    spacing: float | None,
    te_unit: str | None,
    max_b: float | None,
    max_flip: float | None,
) -> tuple["Column", dict[str, float]]:
    import numpy as np

    from ..data.protocol import FLIP, TE, TI, B
    from ..io.tables.echo_times import Times, in_seconds

    ends = [(column, end) for column, end in ((B, max_b), (FLIP, max_flip)) if end is not None]
    if len(ends) == 1 and earliest is None and latest is None:
        ((column, end),) = ends
        # A flip angle of 0 gives no signal.
        return column, {"earliest": float(column is FLIP), "latest": end, "spacing": spacing or 0.0}
    column = TI if along == TI.name else TE
    if column is TI and spacing is None and earliest is not None and latest is not None:
        # The bound would gather them at three values, whose magnitudes do not show where the null is.
        spacing = (latest - earliest) / (3 * max(count, 1))
    if ends or earliest is None or latest is None or spacing is None:
        raise InputError(
            "give --earliest, --latest and --spacing to design echo times or inversion times, or --max-b to design "
            "b-values, or --max-flip to design flip angles"
        )
    times, how = in_seconds(
        Times(np.array([earliest, latest]), None, "--earliest and --latest"), te_unit, imaging=False
    )
    print(f"{column.quantity.capitalize()}s are {how}")
    spacing *= times.max() / max(earliest, latest)
    return column, {"earliest": times[0], "latest": times[1], "spacing": spacing}


def _complete(model: str, values: dict[str, Any], use_phase: bool) -> tuple["ModelClass", dict[str, Any]]:
    """The model with any constants that `values` set, and a value for each of its parameters."""
    from ..models import find_model

    kind = find_model(model)
    constants = {name: values[name][0] for name in values if name in kind.constants and name not in kind.known_maps}
    kind = kind.given(**constants).with_phase() if use_phase else kind.given(**constants)
    values = {name: _DEFAULTS[name] for name in kind.linear_part.declared} | {
        name: value for name, value in values.items() if name not in constants
    }
    for name in values:
        require_choice("parameter", name, (*kind.parameters(), *kind.known_maps))
    if missing := [name for name in kind.parameters() if name not in values]:
        raise InputError(f"--param must give {', '.join(missing)} for the {kind.name} model")
    return kind, values


def _known(known: list[str] | None, use_phase: bool) -> list[str]:
    """With the phase there is no C to know."""
    return [name for name in names(known) if "=" not in name and (name != "C" or not use_phase)]


def _require_positive(sigma: float | None) -> None:
    if sigma is not None and not 0 < sigma < math.inf:
        raise InputError(f"--sigma must be positive; got {sigma}")
