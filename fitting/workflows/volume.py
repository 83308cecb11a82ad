"""Fit a scan, and write its maps."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..comparison import region_rows
from ..engine.chunk import record_type
from ..errors import InputError
from ..io import masks, nifti
from ..io.folder import OutputFolder
from ..io.results import SUMMARY
from ..io.scan import Scan, assemble, chosen_echoes, gather, scatter
from ..io.series import find_series
from ..io.text import write_json, write_table
from ..plan import Plan
from ..report import methods_paragraph, write_report
from ..results import FitResult
from ..rician import estimate_sigma
from .options import FitOptions, Say
from .summary import conclude, describe_times, run, summarise, warnings_about


class Layout(NamedTuple):
    """How outputs are named, and what each map's sidecar says, given its name and the methods paragraph."""

    file_name: Callable[[str, str], str] = lambda name, extension: name + extension
    sidecar: Callable[[str, str], dict[str, Any]] | None = None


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
        raise InputError(f"{error}" + f" (skipped {'; '.join(skipped)})" * bool(skipped)) from None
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
    names = [layout.file_name(name, ".nii.gz") for name in ("mask", "clipped", *(record_type(plan).names or ()))]
    folder.require_free(names, [*(echo.image.path for echo in scan.echoes), *filter(None, (mask_path, labels_path))])
    _announce(voxels, len(scan.echoes), mask_path, say)

    with folder.open():
        maps, seconds = run(plan, signals, options, folder, np.float32, say)
        result = FitResult(maps, plan.te, plan.sigma)
        warnings = warnings_about(result, signals, "voxels")
        maps["mask"] = np.ones(len(signals), np.uint8)
        if (clipped := _clipped(signals)).any():
            maps["clipped"] = clipped.view(np.uint8)
            warnings.append(
                f"{clipped.sum():,} voxels are clipped at {np.nanmax(signals[clipped]):g}, which biases their fits; "
                f"{layout.file_name('clipped', '.nii.gz')} marks them"
            )
        source = _describe_input(voxels.scan, mask_path) | {
            "voxels": len(signals),
            "clipped_voxels": int(clipped.sum()),
        }
        summary = summarise(result, plan, options, source, voxels.scan.notes, warnings, seconds)
        summary["maps"] = {name: layout.file_name(name, ".nii.gz") for name in maps}
        _write(folder.staging, layout, voxels, maps, result, summary, options.report)
        folder.publish(summary)
    conclude(summary, "voxels", folder, say)


def _read(scan: Scan, options: FitOptions, mask_path: Path | None, labels_path: Path | None) -> _Voxels:
    kept = chosen_echoes(len(scan.echoes), options.skip_echoes, options.echoes)
    scan = dataclasses.replace(scan, echoes=[scan.echoes[i] for i in kept])
    sigma, notes = options.sigma, scan.notes
    if options.noise == "rician" and sigma is None:
        sigma = estimate_sigma(*scan.volumes([0, -1]))
        notes.append(f"the noise level was estimated from the background: sigma = {sigma:.4g}")
    plan = options.plan(scan.te, sigma)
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
    say(f"Input:  {files[0]}" + f" to {files[-1]} ({len(files)} files{series})" * (len(files) > 1))
    count = f"{len(scan.te)}" + f" of {acquired}" * (len(scan.te) < acquired)
    say(f"Echoes: {count}, at {describe_times(scan.te)} ({scan.timing})")
    origin = f"from {mask_path.name}" if mask_path else "made automatically"
    say(f"Shape:  {' x '.join(map(str, scan.grid.shape))}, with {len(voxels.signals):,} voxels in the mask ({origin})")
    for note in scan.notes:
        say(f"Note:   {note}")


def _write(
    staging: Path,
    layout: Layout,
    voxels: _Voxels,
    maps: dict[str, np.ndarray],
    result: FitResult,
    summary: dict[str, Any],
    report: bool,
) -> None:
    def path(name: str, extension: str) -> Path:
        return staging / layout.file_name(name, extension)

    def save(name: str) -> None:
        nifti.write_map(path(name, ".nii.gz"), scatter(maps[name], voxels.mask), voxels.scan.grid)
        if layout.sidecar:
            write_json(path(name, ".json"), layout.sidecar(name, methods_paragraph(summary)))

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
