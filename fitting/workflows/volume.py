"""Fit a scan, and write its maps."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import log
from ..io import nifti
from ..io.overlays.label_names import tables_beside
from ..io.scan.inputs import open_scan
from ..io.scan.scan import Scan, Volumes, scatter
from ..io.store.folder import OutputFolder
from ..io.store.replacement import flush
from ..io.store.results import SUMMARY
from ..io.tables.text import write_json, write_table
from ..phase.planes import Planes
from ..planning.maps import Map
from ..planning.plan import Plan, require_distinct_names
from ..report import Contents, View, choose_examples, methods_paragraph, write_report
from ..report.index import OTHER_FILES, Entry, index_of
from ..results import FitResult
from ..results.regions import region_rows, wide_table
from ..runtime.memory import release_freed_memory
from .advice import warnings_about
from .options import FitOptions
from .phase import NO_PLANES, doubts_about_phase, study_phase
from .regions import fit_regions
from .summary import clipping, conclude, run, summarise
from .voxels import Overlays, Voxels, announce, read_voxels

_INDEX = "output_index"
_MASK, _CLIPPED, _SIGNALS = Map(None, "mask"), Map(None, "clipped"), Map(None, "signals", "arbitrary")


class Layout(NamedTuple):
    """How outputs are named, and what a map's sidecar says, given the methods paragraph and its model's reference.

    `source` is added to the summary's account of the input.
    """

    file_name: Callable[[Map, str], str] = lambda output, extension: output.name + extension
    sidecar: Callable[[Map, str, str], dict[str, Any]] | None = None
    source: dict[str, Any] | None = None

    def image(self, output: Map) -> str:
        return self.file_name(output, ".nii.gz")

    def other(self, name: str, extension: str) -> str:
        return self.file_name(Map(None, name), extension)


def fit_files(
    inputs: Sequence[Path],
    out: Path,
    options: FitOptions,
    *,
    mask: Path | None = None,
    labels: Path | None = None,
    phase: Path | None = None,
    **selection: Any,
) -> None:
    """`selection` are the fields of `Wanted` that choose among what the inputs hold."""
    folder = OutputFolder(out, SUMMARY, options.overwrite)
    folder.protect(path for path in (*inputs, phase) if path and path.is_file())
    beside = [path for path in (mask, labels, phase) if path]
    wanted = options.wanted._replace(ignore=beside, phase=phase, **selection)
    with open_scan(inputs, wanted) as scan:
        fit_scan(scan, folder, options, Layout(), Overlays(mask, labels, tables_beside(labels) if labels else ()))


def fit_scan(scan: Scan, folder: OutputFolder, options: FitOptions, layout: Layout, overlays: Overlays) -> None:
    """Everything is read and checked before the fit begins, and nothing appears in `folder` until all is written."""
    voxels = read_voxels(scan, options, overlays)
    plan, signals = voxels.plan, voxels.signals
    if scan.is_private:
        _forget_paths(voxels.scan, [*options.files, *filter(None, [overlays.mask, overlays.labels])])
    outputs = [_MASK, _CLIPPED, *plan.all_maps]
    _reserve(
        folder, layout, [*outputs, *_curve_maps(plan), *([_SIGNALS] if scan.origin else [])], scan, options, overlays
    )
    announce(voxels, len(scan.echoes), overlays)
    view = View(voxels.mask, scan.grid.affine, scan.grid.is_placed, signals) if options.report else None

    def examples(result: FitResult) -> dict[int, str]:
        return choose_examples(result, view.main_tissue) if view else {}

    with folder.open():
        geometry = voxels.mask, np.linalg.norm(scan.grid.affine[:3, :3], axis=0)
        places = np.argwhere(voxels.mask.T)[:, ::-1].astype(np.int32) if plan.choices.use_phase else None
        doubts = doubts_about_phase(signals, places) if plan.choices.use_phase else []
        about = {"geometry": geometry, "places": places if plan.choices.phase_planes else None, "examples": examples}
        fitted, seconds = run(plan, signals, options, folder, np.float32, repeats=voxels.repeats, **about)
        if plan.choices.use_phase:
            phase, more_doubts = study_phase(plan, signals, fitted, options.resources, scan.field_strength)
            doubts += more_doubts
            if plan.choices.phase_planes and not fitted.planes:
                scan.notes.append(NO_PLANES)
                log.info(f"Note:   {NO_PLANES}")
        maps, regions = fitted.maps, None
        result = FitResult.of_plan(maps, plan, fitted.posterior)
        if voxels.regions:
            regions = fit_regions(plan, signals, voxels.regions, voxels.region_names, result, options.resources)

        warnings = (
            scan.warnings + doubts + warnings_about(plan, result, signals, "voxel", scan.sequence, voxels.repeats)
        )
        maps["mask"] = np.ones(len(signals), np.uint8)
        clipped, about_clipping = clipping(plan, signals, "voxel")
        if clipped.any():
            maps["clipped"] = clipped.view(np.uint8)
            warnings.append(f"{about_clipping[0]}, and {layout.image(_CLIPPED)} marks the voxels")
        counts = {"voxels": len(signals), "clipped_voxels": int(clipped.sum())}
        source = _describe_input(voxels.scan, overlays, layout, plan.choices.use_phase) | counts | (layout.source or {})
        summary = summarise(result, plan, options, source, voxels.scan.notes, warnings, seconds)
        if plan.choices.use_phase:
            summary["phase"] = phase

        images = {output: maps[output.name] for output in outputs if output.name in maps}
        summary["maps"] = {output.name: layout.image(output) for output in images}
        summary["curves"] = {output.label: layout.image(output) for output in _curve_maps(plan)}
        for output in _curve_maps(plan):
            images[output] = result[str(output.label)].predict(plan.axis.positions).astype(signals.dtype)
        if scan.origin:
            images[_SIGNALS] = signals
        if overlays.labels:
            summary["regions"] = region_rows(result, regions) if regions else []
        contents = Contents(result, signals, fitted.bands, view=view, regions=regions)
        release_freed_memory()
        _write(folder.staging, layout, voxels, images, contents, summary)
        folder.publish(summary)
    conclude(summary, "voxel", folder)


def _curve_maps(plan: Plan) -> list[Map]:
    """A user's model has its fitted curves stored, so that they can be drawn without its code."""
    return [Map(label, "curve", "arbitrary") for label, model in plan.models.items() if model.has_user_code]


def _reserve(
    folder: OutputFolder, layout: Layout, outputs: list[Map], scan: Scan, options: FitOptions, overlays: Overlays
) -> None:
    """Refuse now what would otherwise be refused after the fit."""
    names = [layout.image(output) for output in outputs]
    # Many file systems do not tell upper case from lower.
    require_distinct_names(outputs, [name.lower() for name in names])
    sidecars = [path.with_name(f"{nifti.stem(path)}.json") for path in scan.files]
    folder.protect([*scan.files, *sidecars, *options.files, *overlays.names, *filter(None, [overlays.labels])])
    # An earlier run's mask may be used again, since it is written back as it is.
    if overlays.mask and not (folder.holds(overlays.mask) and overlays.mask.name == layout.image(_MASK)):
        folder.protect([overlays.mask])
    folder.require_free([*names, layout.other(_INDEX, ".csv")])


def _write(
    staging: Path,
    layout: Layout,
    voxels: Voxels,
    images: dict[Map, np.ndarray],
    contents: Contents,
    summary: dict[str, Any],
) -> None:
    result = contents.result

    def save(output: Map) -> None:
        nifti.write_map(staging / layout.image(output), scatter(images[output], voxels.mask), voxels.scan.grid)
        flush(staging / layout.image(output))
        if layout.sidecar:
            reference = result[output.label].kind.reference if output.label else ""
            sidecar = layout.sidecar(output, methods_paragraph(summary), reference)
            sidecar |= voxels.plan.axis.sidecar()
            if strength := summary["input"].get("field_strength"):
                sidecar["MagneticFieldStrength"] = strength
            write_json(staging / layout.file_name(output, ".json"), sidecar)

    if result.priors:
        summary["prior"] = layout.other("prior", ".json")
        write_json(staging / summary["prior"], result.priors)
    if planes := summary.get("phase", {}).get("planes"):
        write_table(staging / layout.other("phase_planes", ".csv"), Planes(**planes).rows(voxels.plan.axis.positions))
    if "regions" in summary:
        write_table(staging / layout.other("regions", ".csv"), wide_table(summary["regions"]))
    index = _index(layout, images, contents, summary)
    write_table(staging / layout.other(_INDEX, ".csv"), [entry._asdict() for entry in index])
    # Compressing and waiting for the disk release the interpreter's lock, so the report is drawn meanwhile.
    with ThreadPoolExecutor(2) as writers:
        written = writers.map(save, images)
        if contents.view:
            write_report(staging / layout.other("report", ".html"), summary, contents._replace(files=index))
        list(written)


def _index(layout: Layout, images: Iterable[Map], contents: Contents, summary: dict[str, Any]) -> list[Entry]:
    is_written = {
        "report": contents.view,
        "summary": True,
        "regions": "regions" in summary,
        "prior": contents.result.priors,
        "phase_planes": summary.get("phase", {}).get("planes"),
    }
    others = {layout.other(*name): text for name, text in OTHER_FILES.items() if is_written[name[0]]}
    others[layout.other(_INDEX, ".csv")] = "this list of the files"
    return index_of(contents.result, {layout.image(output): output for output in images}, others)


def _forget_paths(scan: Scan, paths: Sequence[Path]) -> None:
    """Take the names of the user's files out of what the summary will say."""

    def cleaned(text: str) -> str:
        for name in (spelling for path in paths for spelling in (str(path), path.name)):
            text = text.replace(name, "a given file")
        return text

    scan.timing, scan.notes[:] = cleaned(scan.timing), map(cleaned, scan.notes)


def _describe_input(scan: Scan, overlays: Overlays, layout: Layout, uses_phase: bool) -> dict[str, Any]:
    def describe(part: Volumes) -> dict[str, Any]:
        return {"file": str(part.image.path.absolute()), "volumes": part.indices}

    echoes: list[dict[str, Any]] = []
    for position, echo in enumerate(scan.echoes):
        if scan.origin:
            echoes.append({"file": layout.image(_SIGNALS), "volumes": [position]})
        else:
            imaginary = echo.imaginary and describe(echo.imaginary)
            echoes.append(describe(echo.main) | {"gain": echo.gain, "imaginary": imaginary})
            if uses_phase:
                echoes[-1]["parts"] = {part.name.lower(): describe(volumes) for part, volumes in echo.parts.items()}
    mask = overlays.mask and (layout.image(_MASK) if scan.is_private else str(overlays.mask.absolute()))
    return {
        "origin": scan.origin,
        scan.axis.samples: echoes,
        "series": scan.series,
        "timing": scan.timing,
        "shape": scan.grid.shape,
        "mask": mask,
    } | ({"phase_scale": scan.phase_scale} if uses_phase else {})
