"""`fit` and `read`: the command's steps, from Python."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .common.keywords import filled_from, takes_fields_of
from .common.messages import FitWarning, InputError, log
from .data.data import Data, Noise, on_voxels, require_samples, scatter
from .data.protocol import Protocol, given_protocol
from .execution.chunks import Progress
from .execution.resources import Resources
from .models import ModelClass
from .pipeline import through
from .planning.choices import Choices
from .results import FitResult
from .steps.run import Run

Location = str | Path


@takes_fields_of(Choices, Resources)
def fit(
    signals: ArrayLike | Data,
    te: ArrayLike | None = None,
    models: Sequence[str | ModelClass] | None = None,
    *,
    b: ArrayLike | None = None,
    protocol: Mapping[str, ArrayLike] | Protocol | Location | None = None,
    known: Mapping[str, ArrayLike | Location] | None = None,
    noise_level: ArrayLike | None = None,
    progress: bool = False,
    **options: Any,
) -> FitResult:
    """Fit every voxel. The results of an array are float64, whatever JAX's setting.

    An image from `read` gets all that the command does, with the command's defaults. Its maps are those that `load`
    would give: float32 volumes, which are 0 outside the mask.

    Args:
        signals: magnitudes of shape (..., samples), or what `read` gives. Of complex values, the modulus is fitted,
            unless `use_phase`.
        te: echo times, in seconds.
        models: names from `MODELS` or `DIFFUSION_MODELS`, models made with `model`, or "FILE.py:NAME". By default,
            those of "mono", "fractional" and "tempered" that have enough echoes, or of "adc", "qdi" and "ctrw".
            Inversion times get "ir", "fractional_ir" and "tempered_ir", and flip angles get "vfa". "spectrum" adds
            the T2 spectrum of spin echoes, whose fit also has `amplitudes`, `grid` and `weight`.
        b: in place of `te`, each volume's b-value in s/mm². The volumes of each shell are averaged.
        protocol: in place of `te`, named columns such as `{"flip": [3, 20], "tr": 0.015}`, or a file of them.
        known: maps that a model takes and does not fit, such as `{"B1": b1}`. Each has the shape of the voxels, or is
            one number. For an image from `read`, it may be a file. A voxel in which one is NaN is not fitted.
        noise_level: for a posterior, the standard deviation of normal noise: one number, or one for each voxel. By
            default it is estimated from all the voxels together. The posterior of diffusion magnitudes is instead
            Rician by default, with `sigma` estimated from the repeated unweighted volumes.
        progress: show a bar, if the output is a terminal.
        solver: "contour" (Laplace inversion) or "soe" (the fast L1 scan).
        optimizer: "lm", "adam", "lbfgs" or any optax transformation.
        procedure: "global", or "paper" for the single start and narrow bounds of the paper's section 3.3.
        bounds: such as `{"alpha": (0.5, 1)}`. None leaves a side at its default. In an echo train, C is small unless
            the curve has levelled off, and elsewhere it is 0. `{"C": (0, np.inf)}` frees it.
        fix: such as `{"C": 0}`. It also sets a model's constants.
        max_b: leave out the shells above this b-value.
        shells: average the volumes whose b-values lie close together. If not, each volume is a sample.
        noise: "gaussian", or "rician" to model the noise floor. Without `sigma`, its level is then estimated.
        sigma: the noise level in each channel, which makes the fit Rician. C is then 0 unless it is bounded.
        noise_floor: in place of `sigma`, the mean magnitude where there is no signal. It suits denoised scans.
        channels: in a Rician fit, the number of coils of which the magnitudes are the root sum of squares.
        clipped_at: samples from this value up are left out. "auto" looks for a ceiling in `signals`; None keeps all.
        attribute: also fit "tempered_rho0" and "tempered_omega0", to show which parameter brought the gain.
        cross_validate: add `loo_mse`, the error in predicting each sample from the others. It costs one fit a sample.
        posterior: add each model's posterior and probability, and the `noise` and `misfit` maps.
        prior: "image" learns one from these voxels. "flat" is uniform within the bounds, in the logarithm for times.
        neighbours: average each voxel of an image with those near it whose curves match its own within the noise. An
            array is taken for an image of shape (x, y, samples) or (x, y, z, samples), whose voxels are cubes.
        use_phase: fit complex `signals` as A0 e^(iφ) e^(2πi f t) · decay, with no C. Every model gains the parameters
            "frequency" (f, in Hz) and "phase" (φ, in radians), and ω gains a sign.
        phase_planes: with `use_phase`, take `signals` for an image of up to three axes, and take out the phase that the
            scanner added to each echo. That is the default for an image from `read`.
        field_gradient: for an image from `read` that has its phase or a field map, multiply every model by the loss of
            signal that the field gradient causes.
        field_strength: in tesla, for the spectrum of fat. By default it is that of the headers.
        device: "auto", "cpu", "gpu", or a list of JAX devices.
        workers: threads; by default, one for each core that the process may use.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        chunk_size: voxels in a unit of work. It does not affect the results.
    """
    for name in options.keys() - inspect.signature(fit).parameters.keys():
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    data = _as_data(signals, te, b, protocol, options.get("use_phase", False))
    defaults: dict[str, Any] = {"noise": "rician" if options.get("sigma") is not None else None}
    if data.source:
        has_phase = data.phase is not None or (not data.grid and np.iscomplexobj(data.signals))
        defaults |= {"use_phase": has_phase, "phase_planes": True, "channels": None}
    if noise_level is not None:
        data, defaults["noise"] = _with_noise_level(data, noise_level, options), "gaussian"
    if known is not None:
        data = dataclasses.replace(data, known={**data.known, **_known_maps(known, data)})
    given = {name: value for name, value in options.items() if value is not None or name != "noise"}
    choices = filled_from(Choices, defaults | given | {"models": models})

    run = through(Run.of(data, choices, filled_from(Resources, options), Progress(progress)))
    for note in (note for note in run.notes if note not in run.plan.notes):
        log.info(f"Note:   {note}")
    for warning in (*run.plan.notes, *run.warnings):
        warnings.warn(warning, FitWarning, stacklevel=2)
    shape, mask = data.signals.shape[:-1], run.data.mask
    maps = {
        name: values.reshape(shape + values.shape[1:]) if mask is None else scatter(values, mask)
        for name, values in run.maps.items()
    }
    result = FitResult.of_plan(maps, run.plan, run.priors)
    result.regions = run.regions
    return result


def _as_data(signals: Any, te: Any, b: Any, protocol: Any, use_phase: bool) -> Data:
    if isinstance(signals, str | Path):
        raise InputError("signals must be numbers; to fit files, give fitting.read(path)")
    if isinstance(protocol, str | Path):
        from .io.tables.protocols import read_protocol

        protocol = read_protocol(Path(protocol))
    if not isinstance(signals, Data):
        data = Data(np.asarray(signals), given_protocol(te, b, protocol))
    else:
        data = signals
        if use_phase and data.source and data.source.with_phase:
            again = data.source.with_phase()
            data = dataclasses.replace(data, phase=again.phase, source=again.source) if data.grid else again
        if any(given is not None for given in (te, b, protocol)):
            data = dataclasses.replace(data, protocol=given_protocol(te, b, protocol))
    if data.signals.dtype.kind not in "iufc":
        raise InputError(f"signals must be numbers; got {data.signals.dtype}")
    if use_phase and data.phase is None and not np.iscomplexobj(data.signals):
        raise InputError("use_phase needs complex signals, such as magnitude * np.exp(1j * phase); these are real")
    require_samples(data.signals.shape, data.protocol)
    return data


def _with_noise_level(data: Data, noise_level: ArrayLike, options: Mapping[str, Any]) -> Data:
    levels = on_voxels("noise_level", noise_level, data.signals.shape[:-1])
    if not options.get("posterior"):
        raise InputError("a noise level belongs to the posterior; ask for it too (posterior=True)")
    if options.get("sigma") is not None or not (np.isfinite(levels) & (levels > 0)).all():
        raise InputError("the noise level must be positive and finite, and given as noise_level or as sigma")
    return dataclasses.replace(data, noise=Noise(levels))


def _known_maps(known: Mapping[str, Any], data: Data) -> dict[str, np.ndarray]:
    if not hasattr(known, "items"):
        raise InputError('known must name its maps, as in known={"B1": b1}')
    maps = {}
    for name, values in known.items():
        if isinstance(values, str | Path) and data.grid:
            from .io.overlays.masks import read_known  # nibabel is slow to import, and arrays never need it

            values = read_known(name, Path(values), data.grid, [])
        maps[name] = on_voxels(f"the known map {name}", values, data.signals.shape[:-1])
    return maps


def read(
    path: Location | Sequence[Location],
    *,
    te: ArrayLike | Location | None = None,
    b: ArrayLike | Location | None = None,
    protocol: Mapping[str, ArrayLike] | Protocol | Location | None = None,
    known: Mapping[str, ArrayLike | Location] | None = None,
    mask: Location | None = None,
    labels: Location | None = None,
    resample_mask: bool = False,
    phase: Location | None = None,
    use_phase: bool = False,
    phase_unit: str | None = None,
    field_map: Location | None = None,
    series: str | int | None = None,
    volume: str | int | None = None,
    echoes: str | None = None,
    skip_echoes: int = 0,
    te_unit: str | None = None,
    variable: str | None = None,
    te_variable: str | None = None,
) -> Data:
    """Read whatever `jaxtemper fit` reads, into memory, for `fit`. The arguments are that command's flags.

    Args:
        path: NIfTI, DICOM, PAR/REC, MATLAB or NumPy files; a folder or a zip of them; or a table of curves.
        te: the echo times, if the files lack them: numbers in seconds, or a file or a list as for `--te`.
        b: likewise the b-values, in s/mm².
        protocol: likewise named columns, with a row for each volume, or a file of them.
        known: maps on the scan's grid, such as `{"B1": "b1.nii.gz"}`.
        mask: a file of the voxels to fit. By default `fit` makes a mask.
        labels: a label image, so that `fit` fits each region's mean curve too.
        resample_mask: resample a mask that is on another grid.
        phase: the phase, if it lies elsewhere. It implies `use_phase`.
        use_phase: read the phase too, which `fit` then uses. Otherwise `fit` reads it when it is asked to use it.
        phase_unit: "rad", "mrad", "deg", "turns" or "siemens", where the files do not make it evident.
        field_map: a file of the field in Hz, on the scan's grid, so that `fit` can allow for its gradient.
        series: which series to read, such as 24 or "4,5,6".
        volume: the volumes to use, from 0, such as "0-20,23". Those of a time series are averaged; "mean" takes all.
        echoes: use only "odd", "even", or such as "1,3,5-8".
        skip_echoes: leave out so many of the first echoes.
        te_unit: "s" or "ms", where a file or a list does not make it evident.
        variable: the image in a .mat or .npz file.
        te_variable: the echo times in that file.
    """
    arguments: Any = dict(locals())
    from .io.readers import Wanted
    from .io.reading import Overlays, read_data  # nibabel is slow to import, and arrays never need it

    files = {name: Path(given) for name, given in (known or {}).items() if isinstance(given, str | Path)}
    mask, labels, field_map = (Path(given) if given else None for given in (mask, labels, field_map))
    overlays = Overlays.of(mask, labels, files, resample_mask, field_map)
    chosen: Any = {name: None if arguments[name] is None else str(arguments[name]) for name in ("series", "volume")}
    wanted = Wanted(None, te_unit, variable=variable, te_variable=te_variable, skip_echoes=skip_echoes, **chosen)
    wanted = wanted._replace(echoes=echoes, use_phase=use_phase or bool(phase), phase=Path(phase) if phase else None)
    wanted = wanted._replace(phase_unit=phase_unit)
    inputs = [Path(one) for one in ([path] if isinstance(path, str | Path) else path)]
    data = read_data(inputs, wanted.with_samples(te, b, protocol), overlays)

    arrays = _known_maps({name: values for name, values in (known or {}).items() if name not in files}, data)
    again = None if wanted.use_phase else functools.partial(read, **arguments | {"use_phase": True})
    return dataclasses.replace(
        data, known={**data.known, **arrays}, source=data.source and data.source._replace(with_phase=again)
    )
