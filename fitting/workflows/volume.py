"""Fit a scan, and write its maps."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import log
from ..data.data import scatter
from ..io import nifti
from ..io.reading import Overlays, scan_data
from ..io.scan.inputs import open_scan
from ..io.scan.scan import Row, Scan, Volumes, about_unreadable
from ..io.store.folder import OutputFolder, flush
from ..io.store.results import SUMMARY
from ..io.tables.text import write_json, write_table
from ..planning.maps import CLIPPED, OCCASIONAL, Map, main_maps
from ..planning.plan import Plan, require_distinct_names
from ..report import Contents, View, choose_examples, methods_paragraph, write_report
from ..report.index import OTHER_FILES, Entry, index_of
from ..results.comparison import region_rows, wide_table
from ..runtime.memory import release_freed_memory
from ..steps.posterior import credible_bands
from ..steps.run import Run
from .fit import FitOptions, conclude, fitted, summarise

_INDEX, _OTHER_MAPS = "output_index", ("other_maps", ".npz")
_MASK, _SIGNALS = Map(None, "mask"), Map(None, "signals", "arbitrary")


class Layout(NamedTuple):
    """How outputs are named, and what a map's sidecar says, given the methods paragraph and its model's reference.

    `source` is added to the summary's account of the input. A map that `is_standard` always gets a file of its own.
    `group_page` is the path from the folder to the group's report.
    """

    file_name: Callable[[Map, str], str] = lambda output, extension: output.name + extension
    sidecar: Callable[[Map, str, str], dict[str, Any]] | None = None
    source: dict[str, Any] | None = None
    is_standard: Callable[[Map], bool] = lambda output: False
    group_page: str | None = None

    def image(self, output: Map) -> str:
        return self.file_name(output, ".nii.gz")

    def other(self, name: str, extension: str) -> str:
        return self.file_name(Map(None, name), extension)


def fit_files(inputs: Sequence[Path], out: Path, options: FitOptions, overlays: Overlays) -> None:
    folder = OutputFolder(out, SUMMARY, options.overwrite)
    folder.protect(path for path in (*inputs, options.wanted.phase) if path and path.is_file())
    with open_scan(inputs, options.wanted._replace(ignore=overlays.images)) as scan:
        fit_scan(scan, folder, options, Layout(), overlays)


def fit_scan(acquired: Scan, folder: OutputFolder, options: FitOptions, layout: Layout, overlays: Overlays) -> None:
    """Everything is read and checked before the fit begins, and nothing appears in `folder` until all is written."""
    data, scan = scan_data(acquired, options.wanted, overlays)

    def announce(run: Run) -> None:
        outputs = [
            _MASK,
            *OCCASIONAL,
            *run.plan.all_maps,
            *_curve_maps(run.plan),
            *[_SIGNALS] * _keeps_signals(run, scan),
        ]
        _reserve(folder, layout, outputs, scan, options, overlays)
        _announce(run, scan, len(acquired.rows), overlays)

    with fitted(data, options, folder, announce) as (run, seconds):
        result, signals, grid = run.result(), run.data.signals, scan.grid
        summary = summarise(run, result, options, _describe_input(run, scan, overlays, layout), seconds)
        if scan.is_private:
            _forget_paths(summary, [*options.files, *overlays.images])
        if overlays.labels:
            summary["regions"] = region_rows(result, run.regions) if run.regions else []

        images = {_MASK: np.ones(len(signals), np.uint8)}
        images |= {
            output: run.maps[output.name] for output in (*OCCASIONAL, *run.plan.all_maps) if output.name in run.maps
        }
        if options.maps == "main":
            images = _set_aside(images, run, layout, folder.staging / layout.other(*_OTHER_MAPS))
            summary["other_maps"] = layout.other(*_OTHER_MAPS)
        summary["maps"] = {output.name: layout.image(output) for output in images}
        summary["curves"] = {output.label: layout.image(output) for output in _curve_maps(run.plan)}
        images |= {
            output: result[str(output.label)].predict().astype(signals.dtype) for output in _curve_maps(run.plan)
        }
        images |= {_SIGNALS: signals} if _keeps_signals(run, scan) else {}

        view = View(run.data.mask, grid.affine, grid.is_placed, signals) if options.report else None
        bands = credible_bands(run, list(choose_examples(result, view.main_tissue))) if view and run.sampling else None
        release_freed_memory()
        contents = Contents(result, signals, bands, view, run.regions, group_page=layout.group_page)
        _write(folder.staging, layout, run, images, contents, summary)
        folder.publish(summary)
    conclude(summary, "voxel", folder)


def _set_aside(images: dict[Map, np.ndarray], run: Run, layout: Layout, archive: Path) -> dict[Map, np.ndarray]:
    """The main ones. The others go into one archive, so that the results still load whole."""
    names = {_MASK.name, *main_maps(run.plan.all_models, run.choices.posterior)}
    main = {output: values for output, values in images.items() if output.name in names or layout.is_standard(output)}
    others: dict[str, Any] = {output.name: values for output, values in images.items() if output not in main}
    np.savez(archive, **others)
    flush(archive)
    return main


def _rows_of_each_sample(run: Run, scan: Scan) -> list[list[Row]]:
    indices = run.shells.volumes if run.shells else [(index,) for index in range(len(scan.rows))]
    return [[scan.rows[index] for index in sample] for sample in indices]


def _keeps_signals(run: Run, scan: Scan) -> bool:
    """Whether they are stored with the maps: if the files are temporary, if runs were scaled or voxels pooled, or if
    no one file holds a whole shell."""
    return (
        bool(scan.origin)
        or run.checked.is_scaled
        or run.choices.neighbours
        or any(len({row.main.image for row in rows}) > 1 for rows in _rows_of_each_sample(run, scan))
    )


def _announce(run: Run, scan: Scan, acquired: int, overlays: Overlays) -> None:
    """Tell the user what was understood."""
    parts, protocol = (part for row in scan.rows for part in (row.main, row.imaginary) if part), run.plan.protocol
    files, series = (
        list(dict.fromkeys(part.image.path.name for part in parts)),
        f", series {scan.series}" if scan.series else "",
    )
    several = f"{files[0]} to {files[-1]} ({len(files)} files{series})"
    log.info(f"Input:  {scan.origin or (files[0] if len(files) == 1 else several)}")
    count = f"{len(protocol)} of {acquired}" if len(scan.rows) < acquired else len(protocol)
    log.info(f"{protocol.leading.samples.capitalize()}: {count}, at {protocol.describe()} ({scan.timing})")
    origin, shape = f"from {overlays.mask.name}" if overlays.mask else "made automatically", scan.grid.shape
    log.info(f"Shape:  {' x '.join(map(str, shape))}, with {len(run.data.signals):,} voxels in the mask ({origin})")
    for name, path in overlays.known.items():
        values = run.data.known[name][np.isfinite(run.data.known[name])]
        median = f", with a median of {np.median(values):.3g}" if len(values) else ""
        log.info(f"Known:  {name}, from {path.name}{median}")
    # These names are not kept among the results, since they may be a patient's.
    for line in about_unreadable(scan.unreadable):
        log.info(f"Left out: {line}")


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
    folder.protect(
        [*scan.files, *sidecars, *options.files, *overlays.names, *filter(None, [overlays.labels, overlays.field_map])]
    )
    folder.protect(overlays.known.values())
    # An earlier run's mask may be used again, since it is written back as it is.
    if overlays.mask and not (folder.holds(overlays.mask) and overlays.mask.name == layout.image(_MASK)):
        folder.protect([overlays.mask])
    folder.require_free(
        [*names, layout.other(_INDEX, ".csv"), *[layout.other(*_OTHER_MAPS)] * (options.maps == "main")]
    )


def _write(
    staging: Path,
    layout: Layout,
    run: Run,
    images: dict[Map, np.ndarray],
    contents: Contents,
    summary: dict[str, Any],
) -> None:
    result = contents.result

    def save(output: Map) -> None:
        nifti.write_map(staging / layout.image(output), scatter(images[output], run.data.mask), run.data.grid)
        flush(staging / layout.image(output))
        if layout.sidecar:
            reference = result[output.label].kind.reference if output.label else ""
            sidecar = layout.sidecar(output, methods_paragraph(summary), reference)
            sidecar |= run.plan.protocol.sidecar()
            if strength := summary["input"].get("field_strength"):
                sidecar["MagneticFieldStrength"] = strength
            write_json(staging / layout.file_name(output, ".json"), sidecar)

    if result.priors:
        summary["prior"] = layout.other("prior", ".json")
        write_json(staging / summary["prior"], result.priors)
    if run.planes:
        write_table(staging / layout.other("phase_planes", ".csv"), run.planes.rows(run.plan.protocol["te"]))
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
        "other_maps": "other_maps" in summary,
        "regions": "regions" in summary,
        "prior": contents.result.priors,
        "phase_planes": summary.get("phase", {}).get("planes"),
    }
    others = {layout.other(*name): text for name, text in OTHER_FILES.items() if is_written[name[0]]}
    others[layout.other(_INDEX, ".csv")] = "this list of the files"
    return index_of(contents.result, {layout.image(output): output for output in images}, others)


def _forget_paths(summary: dict[str, Any], paths: Sequence[Path]) -> None:
    """Take the names of the user's files out of it."""

    def cleaned(text: str) -> str:
        for name in (spelling for path in paths for spelling in (str(path), path.name)):
            text = text.replace(name, "a given file")
        return text

    summary["input"]["timing"], summary["notes"] = (
        cleaned(summary["input"]["timing"]),
        list(map(cleaned, summary["notes"])),
    )


def _describe_input(run: Run, scan: Scan, overlays: Overlays, layout: Layout) -> dict[str, Any]:
    def describe(*parts: Volumes) -> dict[str, Any]:
        return {"file": str(parts[0].image.path.absolute()), "volumes": [i for part in parts for i in part.indices]}

    samples, uses_phase, keeps_signals = [], run.choices.use_phase, _keeps_signals(run, scan)
    for position, rows in enumerate(_rows_of_each_sample(run, scan)):
        first = rows[0]
        sample = describe(*(row.main for row in rows)) | {"gain": first.gain}
        sample["imaginary"] = first.imaginary and describe(first.imaginary)
        if uses_phase:
            sample["parts"] = {part.name.lower(): describe(volumes) for part, volumes in first.parts.items()}
        samples.append({"file": layout.image(_SIGNALS), "volumes": [position]} if keeps_signals else sample)
    described = {
        "origin": scan.origin,
        run.plan.protocol.leading.key: samples,
        "series": scan.series,
        "timing": scan.timing,
        "shape": scan.grid.shape,
        "mask": overlays.mask and (layout.image(_MASK) if scan.is_private else str(overlays.mask.absolute())),
        "clipped_voxels": int(np.count_nonzero(run.maps.get(CLIPPED.name, 0))),
    }
    return described | ({"phase_scale": scan.phase_scale} if uses_phase else {}) | (layout.source or {})
