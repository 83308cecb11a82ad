"""Fit a scan, and write its maps."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..io import masks, nifti
from ..io.assembly import assemble, require_only_echoes
from ..io.folder import OutputFolder
from ..io.results import SUMMARY
from ..io.scan import Part, Scan, gather, scatter
from ..io.selection import chosen_echoes
from ..io.series import find_series
from ..io.text import write_json, write_table
from ..noise.air import estimate_noise, find_air
from ..planning.maps import Map
from ..planning.plan import Plan, require_distinct_names
from ..report import methods_paragraph, write_report
from ..results import FitResult
from ..results.comparison import region_rows
from .advice import warnings_about
from .options import FitOptions, Say
from .summary import clipping, conclude, describe_times, run, summarise

_MASK, _CLIPPED = Map(None, "mask"), Map(None, "clipped")


class Layout(NamedTuple):
    """How outputs are named, and what a map's sidecar says, given the methods paragraph and its model's reference.

    `source` is added to the summary's account of the input.
    """

    file_name: Callable[[Map, str], str] = lambda output, extension: output.name + extension
    sidecar: Callable[[Map, str, str], dict[str, Any]] | None = None
    source: dict[str, Any] | None = None


def fit_files(
    inputs: Sequence[Path],
    out: Path,
    options: FitOptions,
    say: Say,
    *,
    series: str | None = None,
    volume: str | None = None,
    mask: Path | None = None,
    labels: Path | None = None,
) -> None:
    folder = OutputFolder(out, SUMMARY, options.overwrite)
    times, beside = options.times, [path for path in (mask, labels) if path]
    name, entries, notes = find_series(inputs, series, beside, times and len(times.values))
    try:
        scan = assemble(entries, times, options.te_unit, volume)
    except InputError as error:
        if not notes:
            raise
        raise InputError(f"{error} ({'; '.join(notes)})") from None
    scan.series = name
    scan.notes += notes
    fit_scan(scan, folder, options, Layout(), say, mask, labels)


class _Voxels(NamedTuple):
    """What is to be fitted, as read and checked."""

    scan: Scan
    plan: Plan
    mask: np.ndarray
    signals: np.ndarray
    labels: np.ndarray | None


def fit_scan(
    scan: Scan,
    folder: OutputFolder,
    options: FitOptions,
    layout: Layout,
    say: Say,
    mask_path: Path | None = None,
    labels_path: Path | None = None,
) -> None:
    voxels = _read(scan, options, mask_path, labels_path)
    plan, signals = voxels.plan, voxels.signals
    outputs = [_MASK, _CLIPPED, *plan.maps, *_curve_maps(plan)]
    names = [layout.file_name(output, ".nii.gz") for output in outputs]
    # Many file systems do not tell upper case from lower.
    require_distinct_names(outputs, [name.lower() for name in names])
    sidecars = [path.with_name(f"{nifti.stem(path)}.json") for path in scan.files]
    folder.protect([*scan.files, *sidecars, *options.files, *filter(None, [labels_path])])
    # An earlier run's mask may be used again, since it is written back as it is.
    if mask_path and not (folder.holds(mask_path) and mask_path.name == names[0]):
        folder.protect([mask_path])
    folder.require_free(names)
    _announce(voxels, len(scan.echoes), mask_path, say)

    with folder.open():
        maps, seconds = run(plan, signals, options, folder, np.float32, say)
        result = FitResult.of_plan(maps, plan)
        warnings = warnings_about(result, signals, "voxel", scan.sequence)
        maps["mask"] = np.ones(len(signals), np.uint8)
        clipped, about_clipping = clipping(plan, signals, "voxel")
        if clipped.any():
            maps["clipped"] = clipped.view(np.uint8)
            warnings.append(f"{about_clipping[0]}, and {layout.file_name(_CLIPPED, '.nii.gz')} marks the voxels")
        counts = {"voxels": len(signals), "clipped_voxels": int(clipped.sum())}
        source = _describe_input(voxels.scan, mask_path) | counts | (layout.source or {})
        summary = summarise(result, plan, options, source, voxels.scan.notes, warnings, seconds)
        files = {output: maps[output.name] for output in outputs if output.name in maps}
        summary["maps"] = {output.name: layout.file_name(output, ".nii.gz") for output in files}
        summary["curves"] = {output.label: layout.file_name(output, ".nii.gz") for output in _curve_maps(plan)}
        files |= {output: result[str(output.label)].predict(plan.te).astype(np.float32) for output in _curve_maps(plan)}
        _write(folder.staging, layout, voxels, files, result, summary, options.report)
        folder.publish(summary)
    conclude(summary, "voxel", folder, say)


def _curve_maps(plan: Plan) -> list[Map]:
    """A user's model has its fitted curves stored, so that they can be drawn without its code."""
    return [Map(label, "curve", "arbitrary") for label, model in plan.models.items() if model.has_user_code]


def _read(scan: Scan, options: FitOptions, mask_path: Path | None, labels_path: Path | None) -> _Voxels:
    acquired, notes = scan.te, scan.notes
    kept = chosen_echoes(acquired, options.skip_echoes, options.echoes, [echo.number for echo in scan.echoes])
    scan = dataclasses.replace(scan, echoes=[scan.echoes[i] for i in kept])
    plan = options.plan(scan.te, acquired, **_noise(scan, options))
    notes += plan.notes
    if mask_path:
        mask = masks.read_mask(mask_path, scan.grid, notes)
    else:
        mask = masks.automatic_mask(*scan.volumes([0, 1, -1]))
    labels = gather(masks.read_labels(labels_path, scan.grid, notes), mask) if labels_path else None
    signals = scan.signals(mask)
    require_only_echoes(scan, signals)
    return _Voxels(scan, plan.for_signals(signals), mask, signals, labels)


def _noise(scan: Scan, options: FitOptions) -> dict[str, Any]:
    """For a Rician fit, σ and the channel count."""
    if options.noise != "rician":
        return {}
    first, last = scan.volumes([0, -1])
    sigma, channels = estimate_noise(find_air(first, last), options.choices.sigma, options.channels)
    if options.choices.sigma is None:
        scan.notes.append(f"the noise level was estimated from the background: sigma = {sigma:.4g}")
    if options.channels is None and channels > 1:
        scan.notes.append(f"the background looks like the root sum of squares of {channels} channels")
    elif options.channels is None and options.choices.sigma is not None:
        scan.notes.append("the noise is taken to be of one channel; for a root sum of squares, give --channels")
    return {"sigma": sigma, "channels": channels}


def _announce(voxels: _Voxels, acquired: int, mask_path: Path | None, say: Say) -> None:
    scan = voxels.scan
    files = [path.name for path in scan.files]
    series = f", series {scan.series}" if scan.series else ""
    say(f"Input:  {files[0]} to {files[-1]} ({len(files)} files{series})" if len(files) > 1 else f"Input:  {files[0]}")
    count = f"{len(scan.te)} of {acquired}" if len(scan.te) < acquired else acquired
    say(f"Echoes: {count}, at {describe_times(scan.te)} ({scan.timing})")
    origin = f"from {mask_path.name}" if mask_path else "made automatically"
    say(f"Shape:  {' x '.join(map(str, scan.grid.shape))}, with {len(voxels.signals):,} voxels in the mask ({origin})")
    for note in scan.notes:
        say(f"Note:   {note}")


def _write(
    staging: Path,
    layout: Layout,
    voxels: _Voxels,
    maps: dict[Map, np.ndarray],
    result: FitResult,
    summary: dict[str, Any],
    report: bool,
) -> None:
    def path(name: str, extension: str) -> Path:
        return staging / layout.file_name(Map(None, name), extension)

    def save(output: Map) -> None:
        volume = scatter(maps[output], voxels.mask)
        nifti.write_map(staging / layout.file_name(output, ".nii.gz"), volume, voxels.scan.grid)
        if layout.sidecar:
            reference = result[output.label].kind.reference if output.label else ""
            sidecar = layout.sidecar(output, methods_paragraph(summary), reference)
            write_json(staging / layout.file_name(output, ".json"), sidecar)

    # Compression releases the interpreter's lock, so the report is drawn meanwhile.
    with ThreadPoolExecutor(2) as writers:
        written, regions = writers.map(save, maps), []
        if voxels.labels is not None:
            regions = region_rows(result, voxels.labels)
            write_table(path("regions", ".csv"), regions)
        if report:
            geometry = voxels.mask, voxels.scan.grid
            write_report(path("report", ".html"), summary, result, voxels.signals, geometry=geometry, regions=regions)
        list(written)


def _describe_input(scan: Scan, mask_path: Path | None) -> dict[str, Any]:
    def describe(part: Part) -> dict[str, Any]:
        return {"file": str(part.image.path.absolute()), "volumes": part.volumes}

    echoes = []
    for echo in scan.echoes:
        echoes.append(
            describe(echo.part) | {"gain": echo.gain, "imaginary": echo.imaginary and describe(echo.imaginary)}
        )
    return {
        "echoes": echoes,
        "series": scan.series,
        "timing": scan.timing,
        "shape": scan.grid.shape,
        "mask": mask_path and str(mask_path.absolute()),
    }
