"""Fit a scan, and write its maps."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..comparison import comparison_rows, region_rows
from ..engine.chunk import record_type
from ..execution import fit_in_chunks
from ..io import masks, nifti
from ..io.folder import OutputFolder
from ..io.results import SUMMARY
from ..io.scan import Scan, assemble, chosen_echoes, gather, scatter
from ..io.series import find_series
from ..io.text import write_json, write_table
from ..report import methods_paragraph, write_report
from ..results import FitResult
from ..rician import estimate_sigma
from .options import FitOptions, Say
from .summary import describe_times, format_table, summarise, warnings_about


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
    name, entries, skipped = find_series(inputs, series, ignore=[path for path in (mask, labels) if path])
    scan = assemble(entries, options.te, options.te_unit, volume)
    scan.series = name
    scan.notes += [f"skipped {line}" for line in skipped]
    fit_scan(scan, folder, options, Layout(), say, mask, labels)


def fit_scan(
    scan: Scan,
    folder: OutputFolder,
    options: FitOptions,
    layout: Layout,
    say: Say,
    mask_path: Path | None = None,
    labels_path: Path | None = None,
) -> None:
    kept = chosen_echoes(len(scan.echoes), options.skip_echoes, options.echoes)
    left_out = f", of {len(scan.echoes)} acquired" * (len(kept) < len(scan.echoes))
    scan = dataclasses.replace(scan, echoes=[scan.echoes[i] for i in kept])
    sigma = options.sigma
    if options.noise == "rician" and sigma is None:
        sigma = estimate_sigma(*scan.volumes([0, -1]))
        scan.notes.append(f"the noise level was estimated from the background: sigma = {sigma:.4g}")
    plan = options.plan(scan.te, sigma)
    notes = [*scan.notes, *plan.notes]
    mask = (
        masks.read_mask(mask_path, scan.grid, notes)
        if mask_path
        else masks.automatic_mask(np.fmax(*scan.volumes([0, 1])))
    )
    labels = gather(masks.read_labels(labels_path, scan.grid, notes), mask) if labels_path else None
    folder.require_free([layout.file_name(name, ".nii.gz") for name in ("mask", *(record_type(plan).names or ()))])
    signals = scan.signals(mask)

    files = list(dict.fromkeys(echo.image.path.name for echo in scan.echoes))
    say(
        f"Input:  {files[0]}"
        + f" to {files[-1]} ({len(files)} files, series {scan.series or 'unnamed'})" * (len(files) > 1)
    )
    say(f"Echoes: {len(scan.te)}{left_out}, at {describe_times(scan.te)} ({scan.timing})")
    origin = f"from {mask_path.name}" if mask_path else "made automatically"
    say(f"Shape:  {' x '.join(map(str, mask.shape))}, with {len(signals):,} voxels in the mask ({origin})")
    for note in notes:
        say(f"Note:   {note}")

    with folder.open():
        say(f"Fitting {', '.join(plan.labels)} on {options.resources.scheduler or options.resources.platform()}")
        started = time.perf_counter()
        maps = fit_in_chunks(
            plan, signals, options.resources, np.float32, progress=True, resume_folder=folder.resume, say=say
        )
        seconds = time.perf_counter() - started

        result = FitResult(maps, plan.te, sigma)
        warnings = warnings_about(result, signals, "voxels")
        extras = {"mask": np.ones(len(signals), np.uint8)}
        if (clipped := _clipped(signals)).any():
            extras["clipped"] = clipped.view(np.uint8)
            warnings.append(
                f"{clipped.sum():,} voxels are clipped at {signals[clipped].max():g}, which biases their fits; "
                f"{layout.file_name('clipped', '.nii.gz')} marks them"
            )
        source = _describe_input(scan, mask_path) | {"voxels": len(signals), "clipped_voxels": int(clipped.sum())}
        summary = summarise(result, plan, options, source) | {
            "notes": notes,
            "warnings": warnings,
            "fit_seconds": seconds,
        }
        summary["maps"] = {name: layout.file_name(name, ".nii.gz") for name in maps | extras}
        regions = [] if labels is None else region_rows(result, labels)

        def save(name: str, values: np.ndarray) -> None:
            nifti.write_map(folder.staging / summary["maps"][name], scatter(values, mask), scan.grid)
            if layout.sidecar:
                write_json(
                    folder.staging / layout.file_name(name, ".json"), layout.sidecar(name, methods_paragraph(summary))
                )

        # Compression releases the interpreter's lock, so the report is drawn meanwhile.
        with ThreadPoolExecutor(2) as writers:
            written = writers.map(save, *zip(*(maps | extras).items(), strict=True))
            if labels is not None:
                write_table(folder.staging / layout.file_name("regions", ".csv"), regions)
            if options.report:
                path = folder.staging / layout.file_name("report", ".html")
                write_report(path, summary, result, signals, geometry=(mask, scan.grid.affine), regions=regions)
            list(written)
        folder.publish(summary)

    say(f"\n{format_table(comparison_rows(summary['models']))}\n")
    for warning in warnings:
        say(f"Warning: {warning}")
    say(f"Fitted {len(signals):,} voxels in {seconds:.1f} s; the results are in {folder.path}")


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
