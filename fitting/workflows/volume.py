"""Fit a scan, and write its maps."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..io import masks, nifti
from ..io.folder import OutputFolder
from ..io.results import SUMMARY
from ..io.scan import Scan, assemble, chosen_echoes, gather, scatter
from ..io.series import find_series
from ..io.text import write_json, write_table
from ..noise.rician import estimate_sigma
from ..planning.maps import Map
from ..planning.plan import Plan, require_distinct_names
from ..report import methods_paragraph, write_report
from ..results import FitResult
from ..results.comparison import region_rows
from .options import FitOptions, Say
from .summary import conclude, describe_times, run, summarise, warnings_about

_MASK, _CLIPPED = Map(None, "mask"), Map(None, "clipped")


class Layout(NamedTuple):
    """How outputs are named, and what a map's sidecar says, given the methods paragraph and its model's reference."""

    file_name: Callable[[Map, str], str] = lambda output, extension: output.name + extension
    sidecar: Callable[[Map, str, str], dict[str, Any]] | None = None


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
    name, entries, skipped = find_series(inputs, series, beside, times and len(times.values))
    try:
        scan = assemble(entries, times, options.te_unit, volume)
    except InputError as error:
        if not skipped:
            raise
        raise InputError(f"{error} (skipped {'; '.join(skipped)})") from None
    scan.series = name
    scan.notes += [f"skipped {line}" for line in skipped]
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
    folder.require_free(names, [*(echo.image.path for echo in scan.echoes), *filter(None, (mask_path, labels_path))])
    _announce(voxels, len(scan.echoes), mask_path, say)

    with folder.open():
        maps, seconds = run(plan, signals, options, folder, np.float32, say)
        result = FitResult(maps, plan.te, plan.choices.sigma, plan.models)
        warnings = warnings_about(result, signals, "voxels")
        maps["mask"] = np.ones(len(signals), np.uint8)
        if (clipped := _clipped(signals)).any():
            maps["clipped"] = clipped.view(np.uint8)
            warnings.append(
                f"{clipped.sum():,} voxels are clipped at {np.nanmax(signals[clipped]):g}, which biases their fits; "
                f"{layout.file_name(_CLIPPED, '.nii.gz')} marks them"
            )
        source = _describe_input(voxels.scan, mask_path) | {
            "voxels": len(signals),
            "clipped_voxels": int(clipped.sum()),
        }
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
    acquired = scan.te
    kept = chosen_echoes(len(scan.echoes), options.skip_echoes, options.echoes)
    scan = dataclasses.replace(scan, echoes=[scan.echoes[i] for i in kept])
    sigma, notes = options.choices.sigma, scan.notes
    if options.noise == "rician" and sigma is None:
        sigma = estimate_sigma(*scan.volumes([0, -1]))
        notes.append(f"the noise level was estimated from the background: sigma = {sigma:.4g}")
    plan = options.plan(scan.te, acquired, sigma=sigma)
    notes += plan.notes
    if mask_path:
        mask = masks.read_mask(mask_path, scan.grid, notes)
    else:
        # Two echoes, because the first of a spin-echo train may be low.
        mask = masks.automatic_mask(np.fmax(*scan.volumes([0, 1])))
    labels = gather(masks.read_labels(labels_path, scan.grid, notes), mask) if labels_path else None
    return _Voxels(scan, plan, mask, scan.signals(mask), labels)


def _announce(voxels: _Voxels, acquired: int, mask_path: Path | None, say: Say) -> None:
    scan = voxels.scan
    files = [image.path.name for image in dict.fromkeys(echo.image for echo in scan.echoes)]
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
            geometry = voxels.mask, voxels.scan.grid.affine
            write_report(path("report", ".html"), summary, result, voxels.signals, geometry=geometry, regions=regions)
        list(written)


def _clipped(signals: np.ndarray) -> np.ndarray:
    """Voxels that touch the scan's largest value, if that is a ceiling: the top of a converter's range, or a
    plateau in several decaying voxels."""
    echoes = signals.T
    ceiling = max(float(echo.max(initial=0, where=np.isfinite(echo))) for echo in echoes)
    touches = sum(((echo == ceiling).view(np.uint8) for echo in echoes), np.zeros(len(signals), np.uint16))
    full_scale = ceiling in [2**bits - 1 for bits in range(8, 17)] and np.count_nonzero(touches) > 1
    return (touches > 0) & (full_scale or np.count_nonzero((touches > 1) & (touches < len(echoes))) > 2)


def _describe_input(scan: Scan, mask_path: Path | None) -> dict[str, Any]:
    return {
        "echoes": [{"file": str(echo.image.path.absolute()), "volumes": echo.volumes} for echo in scan.echoes],
        "series": scan.series,
        "timing": scan.timing,
        "shape": scan.grid.shape,
        "mask": mask_path and str(mask_path.absolute()),
    }
