"""`fit`, `bids` and `plot`.

`fit` and `bids` are dataclasses, so that they can inherit their shared flags. Making one runs the command.
"""

import contextlib
import functools
import os
import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Context, Option

from ..common.keywords import filled_from
from ..common.messages import InputError
from .parsing import (
    EchoTimes,
    Out,
    Overwrite,
    ProtocolFile,
    Solver,
    TimeUnit,
    assignments,
    import_nibabel_alone,
    known_files,
    leave_gpus_alone,
    model_names,
    names,
    require_present,
    three_integers,
    with_jax,
    with_preloading,
    word_or_number,
)

if TYPE_CHECKING:
    from ..workflows.fit import FitOptions

# Each built-in model has a file of its own name, so they can be listed without importing them.
_BUILT_IN = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parents[1] / "models" / "builtin")])]
_MODELS_HELP = f"From {', '.join(_BUILT_IN)}, or your own as FILE.py:NAME.  "
_MODELS_HELP += "[default: mono,fractional,tempered; adc,qdi,ctrw; ir,fractional_ir,tempered_ir; or vfa]"


@dataclass(kw_only=True)
class _FitFlags:
    te: EchoTimes = None
    te_unit: TimeUnit = None
    skip_echoes: Annotated[int, Option(min=0, metavar="N", help="Leave out the first N echoes.")] = 0
    echoes: Annotated[str | None, Option(metavar="WHICH", help="Use only odd, even, or such as 1,3,5-8.")] = None
    bval: Annotated[
        str | None, Option(metavar="FILE", help="b-values in s/mm2.  [default: the .bval beside the image]")
    ] = None
    protocol: ProtocolFile = None
    known: Annotated[
        list[str] | None, Option(metavar="NAME=PATH", help="A map that a model takes and does not fit, such as B1.")
    ] = None
    max_b: Annotated[float | None, Option(metavar="B", help="Leave out the shells above this b-value.")] = None
    shells: Annotated[bool, Option(help="Average the volumes whose b-values lie close together.")] = True
    volume: Annotated[
        str | None,
        Option(metavar="WHICH", help="The volumes to use, from 0, such as 0-20,23. Of a time series, also mean."),
    ] = None
    resample_mask: Annotated[
        bool, Option("--resample-mask", help="Resample a mask that is on another grid, through the affines.")
    ] = False
    models: Annotated[str | None, Option(metavar="LIST", help=_MODELS_HELP)] = None
    use_phase: Annotated[bool, Option("--use-phase", help="Fit magnitude and phase together.")] = False
    phase_unit: Annotated[
        Literal["rad", "mrad", "deg", "turns", "siemens"] | None,
        Option(help="How the phase is stored. It implies --use-phase.  [default: from the headers and the values]"),
    ] = None
    phase_planes: Annotated[bool, Option(help="With the phase, take out what the scanner added to each echo.")] = True
    field_gradient: Annotated[bool, Option(help="With the phase, allow for the loss to the field gradient.")] = True
    field_strength: Annotated[
        float | None, Option(metavar="TESLA", help="For the spectrum of fat.  [default: from the headers]")
    ] = None
    solver: Solver = "contour"
    optimizer: Annotated[Literal["lm", "adam", "lbfgs"], Option(help="lm is Levenberg-Marquardt.")] = "lm"
    procedure: Annotated[Literal["global", "paper"], Option(help="Many starts, or the paper's one.")] = "global"
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LO:HI", help="Bound a parameter; times in seconds.")] = (
        None
    )
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Fix a parameter, or set a constant; times in seconds.")
    ] = None
    noise: Annotated[
        Literal["gaussian", "rician"] | None,
        Option(help="rician models the noise floor.  [default: gaussian, but rician for a diffusion posterior]"),
    ] = None
    sigma: Annotated[
        float | None, Option(help="The noise level, if Rician or for a posterior.  [default: estimated]")
    ] = None
    noise_floor: Annotated[
        float | None, Option(metavar="VALUE", help="The mean magnitude without signal, for a denoised scan.")
    ] = None
    channels: Annotated[
        int | None, Option(min=1, metavar="N", help="Coils in a root sum of squares.  [default: from the background]")
    ] = None
    clipped_at: Annotated[
        str, Option(metavar="auto|none|VALUE", help="Samples from this value up are left out as clipped.")
    ] = "auto"
    posterior: Annotated[bool, Option("--posterior", help="Add medians, intervals and model probabilities.")] = False
    prior: Annotated[Literal["image", "flat"], Option(help="Learned from the scan, or uniform.")] = "image"
    neighbours: Annotated[
        bool, Option("--neighbours", help="Average each voxel with the like voxels round it, for steadier maps.")
    ] = False
    attribute: Annotated[bool, Option("--attribute", help="Also fit with rho = 0 and with omega = 0.")] = False
    cross_validate: Annotated[bool, Option("--cross-validate", help="Add the leave-one-out error.")] = False
    maps: Annotated[
        Literal["all", "main"], Option(help="main writes only the maps that one opens, and packs the rest in one file.")
    ] = "all"
    report: Annotated[bool, Option(help="Write report.html.")] = True
    device: Annotated[Literal["auto", "cpu", "gpu"], Option(help="auto takes a GPU if there is one.")] = "auto"
    workers: Annotated[int | None, Option(metavar="N", help="Local cores to use.  [default: all allowed]")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Send the chunks to this Dask scheduler.")] = None
    chunk_size: Annotated[int | None, Option(metavar="N", help="Voxels in a unit of work and of resuming.")] = None
    overwrite: Overwrite = False

    @contextlib.contextmanager
    def _started(self) -> Iterator[None]:
        require_present(self.protocol, *known_files(self.known).values())
        self.use_phase |= self.phase_unit is not None
        if self.device == "cpu" or self.scheduler:
            leave_gpus_alone()
        on_default_workers = self.solver == "contour" and self.device != "gpu" and not (self.workers or self.scheduler)
        kind = str((self.models, self.use_phase, self.posterior))
        preloading = functools.partial(with_preloading, kind) if on_default_workers else contextlib.nullcontext
        with with_jax(beyond_the_engine=":" in (self.models or "")), preloading():
            import_nibabel_alone()
            yield

    def options(self) -> "FitOptions":
        from ..execution.resources import Resources
        from ..io.readers import Wanted
        from ..models import find_model
        from ..planning.choices import Choices
        from ..workflows.fit import FitOptions

        models = None if self.models is None else [find_model(name) for name in model_names(self.models)]
        parsed = {
            "models": models,
            "bounds": assignments(self.bounds, "--bounds", "NAME=LO:HI", (2,), blanks=True),
            "fix": {name: value for name, (value,) in assignments(self.fix, "--fix", "NAME=VALUE", (1,)).items()},
            "phase_planes": self.phase_planes and self.use_phase,
            "clipped_at": word_or_number(self.clipped_at),
        }
        meant = ["b"] if self.bval or self.max_b is not None else [model.along for model in models or ()]
        # A user's model may say what it is for by the name of its first argument.
        meant += [model.arguments[0] if model.arguments[0] in ("ti", "flip") else None for model in models or ()]
        wanted = Wanted(**{name: value for name, value in vars(self).items() if name in Wanted._fields})
        wanted = wanted._replace(protocol=None, along=next(filter(None, meant), None), has_models=bool(models))
        # A list may be too long to be a name, and `Path.is_file` would raise.
        files = [Path(given) for given in (self.te, self.bval, self.protocol) if given and os.path.isfile(given)]  # noqa: PTH113
        choices, resources = filled_from(Choices, vars(self) | parsed), filled_from(Resources, vars(self))
        wanted = wanted.with_samples(self.te, self.bval, self.protocol)
        return FitOptions(wanted, choices, resources, files, self.report, self.overwrite, self.maps)


@dataclass
class Fit(_FitFlags):
    """Fit a scan voxel by voxel, or a table of decay curves."""

    inputs: Annotated[
        list[Path],
        Argument(metavar="INPUT...", help="NIfTI, DICOM, PAR/REC, .mat, .npy or .npz; a folder, a zip or a table."),
    ]
    out: Out
    mask: Annotated[Path | None, Option(metavar="FILE", help="The voxels to fit.  [default: automatic]")] = None
    labels: Annotated[Path | None, Option(metavar="FILE", help="A label image, for a table by region.")] = None
    phase: Annotated[
        Path | None, Option(metavar="PATH", help="The phase, if it lies elsewhere. It implies --use-phase.")
    ] = None
    field_map: Annotated[
        Path | None, Option(metavar="FILE", help="The field in Hz, to allow for its gradient without the phase.")
    ] = None
    series: Annotated[str | None, Option(metavar="N", help="Which series to fit; 4,5,6 joins several.")] = None
    variable: Annotated[str | None, Option(metavar="NAME", help="The image in a .mat or .npz file.")] = None
    te_variable: Annotated[str | None, Option(metavar="NAME", help="The echo times in that file.")] = None

    def __post_init__(self) -> None:
        require_present(*self.inputs, self.mask, self.labels, self.phase, self.field_map)
        self.use_phase |= self.phase is not None
        with self._started():
            self._run()

    def _run(self) -> None:
        from ..io.reading import Overlays
        from ..io.tables.curves import table_among
        from ..workflows.curves import fit_curves
        from ..workflows.volume import fit_files

        overlays = Overlays.of(self.mask, self.labels, known_files(self.known), self.resample_mask, self.field_map)
        if table := table_among(self.inputs):
            fit_curves(table, self.out, self.options(), overlays)
        else:
            fit_files(self.inputs, self.out, self.options(), overlays)


@dataclass
class Bids(_FitFlags):
    """Fit every multi-echo, diffusion and T1 scan of a BIDS dataset, or gather the subjects' regions."""

    context: Context
    bids_dir: Annotated[Path, Argument(help="The BIDS dataset.")]
    out_dir: Annotated[Path, Argument(help="The derivative dataset to write.")]
    level: Annotated[
        Literal["participant", "group"], Argument(metavar="participant|group", help="The level of analysis.")
    ]
    participant_label: Annotated[
        list[str] | None,
        Option("--participant-label", "--participant_label", metavar="LABEL...", help="Only these subjects."),
    ] = None
    labels: Annotated[Path | None, Option(metavar="DIR", help="A derivative dataset with _dseg images.")] = None
    masks: Annotated[Path | None, Option("--masks", "--mask", metavar="DIR", help="One with _mask images.")] = None
    labels_match: Annotated[str | None, Option(metavar="TEXT", help="Only labels with this in their names.")] = None
    masks_match: Annotated[str | None, Option(metavar="TEXT", help="Only masks with this in their names.")] = None

    def __post_init__(self) -> None:
        require_present(self.bids_dir)
        with self._started():
            self._run()

    def _run(self) -> None:
        from ..workflows.bids import OtherDatasets, fit_dataset
        from ..workflows.group import summarise_group

        # BIDS Apps take several labels after one flag, and the parser leaves all but the first over.
        left_over = self.context.args
        if left_over and not self.participant_label:
            raise InputError(f"unexpected argument {left_over[0]}; subjects go after --participant-label")
        subjects = names([*(self.participant_label or ()), *left_over])
        if self.level == "group":
            summarise_group(self.bids_dir, self.out_dir, subjects, self.overwrite)
        else:
            matches = self.labels_match, self.masks_match
            others = OtherDatasets(self.labels, self.masks, *matches, known_files(self.known), self.resample_mask)
            fit_dataset(self.bids_dir, self.out_dir, subjects, others, self.options())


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
    require_present(fit_dir)
    from ..workflows.voxel import plot_voxels

    with with_jax(beyond_the_engine=False):
        plot_voxels(fit_dir, [three_integers(text, "--voxel") for text in voxel], out, data)
