"""The BIDS App's participant level: fit every collection of the chosen subjects."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..common.messages import InputError, describe, joined, log
from ..data.protocol import COLUMNS, T1_COLUMNS
from ..io.bids.collections import (
    KINDS,
    Collection,
    applying_to,
    digest_of,
    echoes_named_as_runs,
    find_collections,
    find_subjects,
    other_suffixes,
)
from ..io.bids.derivative import describe_dataset, failure_record, find_b1_map, find_overlay
from ..io.nifti import Image
from ..io.readers import Wanted
from ..io.readers.description import Description, Part
from ..io.reading import Overlays
from ..io.scan import phase
from ..io.scan.assembly import assemble
from ..io.scan.by_protocol import assemble_by_protocol
from ..io.scan.choice import choose_train
from ..io.scan.scan import Scan
from ..io.scan.t1_series import as_scan, in_order
from ..io.store.folder import AlreadyFinished, OutputFolder
from ..io.tables.text import read_json
from .fit import FitOptions
from .group import PAGE as GROUP_PAGE
from .volume import Layout, fit_scan


class OtherDatasets(NamedTuple):
    """Folders of `_dseg` and `_mask` images, and text that the names of the wanted ones hold.

    A known map is one image for all, or a folder whose images have the map's name as their suffix.
    """

    labels: Path | None = None
    masks: Path | None = None
    labels_match: str | None = None
    masks_match: str | None = None
    known: Mapping[str, Path] = {}
    resample_mask: bool = False


def fit_dataset(root: Path, out: Path, subjects: Sequence[str], others: OtherDatasets, options: FitOptions) -> None:
    """A collection that fails does not stop the others; all failures are raised together at the end."""
    found = {subject.name: find_collections(root, subject) for subject in find_subjects(root, subjects)}
    found = {name: _without_non_targets(collections, options.wanted) for name, collections in found.items()}
    if not any(found.values()):
        problem = f"{root} has no {KINDS} magnitude images for {', '.join(found) or 'any subject'}"
        if suffixes := other_suffixes([root / name for name in found]):
            problem += f"; its echoes have the suffix {' or '.join(suffixes)}, and `jaxtemper fit` takes their files"
        raise InputError(problem)
    for folder, suffix in ((others.labels, "dseg"), (others.masks, "mask")):
        if folder:
            _require_images(folder, suffix)
    describe_dataset(out, root)
    found, may_skip = _suited(found, options)

    failures = []
    for subject, collections in found.items():
        if not collections:
            log.info(f"== {subject} has no {KINDS} images")
            if subjects:
                failures.append(f"{subject}: no {KINDS} images")
        for collection in collections:
            log.info(f"== {collection.name}")
            record = failure_record(out, collection.name)
            try:
                if echoes_named_as_runs(collection, collections):
                    raise InputError("its echoes seem to be named as runs; rename run-N to echo-N in the file names")
                _fit_collection(collection, out, others, options)
                record.unlink(missing_ok=True)
            except Exception as error:  # whatever went wrong, it must not cost the other subjects
                if collection.along in may_skip and isinstance(error, InputError):
                    log.info(f"Skipped: {describe(error)}")
                else:
                    failures.append(f"{collection.name}: {describe(error)}")
                    log.info("Failed; going on with the rest")
                with contextlib.suppress(OSError):
                    record.parent.mkdir(exist_ok=True)
                    record.write_text(describe(error), encoding="utf-8", errors="replace")
    if failures:
        raise InputError("\n  ".join([f"{len(failures)} could not be fitted:", *failures]))


def _without_non_targets(collections: list[Collection], wanted: Wanted) -> list[Collection]:
    reasons = [collection.exclusion(wanted.protocol) for collection in collections]
    for collection, reason in zip(collections, reasons, strict=True):
        if reason:
            log.info(f"Note:   skipped {collection.name}, since {reason}")
    return [collection for collection, reason in zip(collections, reasons, strict=True) if not reason]


def _suited(found: dict[str, list[Collection]], options: FitOptions) -> tuple[dict[str, list[Collection]], list[str]]:
    """The collections that the options are meant for, and the axes of any that may be skipped if they do not suit.

    A dataset with several kinds of scan has all fitted by default. Echoes come before diffusion, and that before T1.
    Models that do not say what they are for are taken to be for the first kind, and a scan of a later kind that nobody
    asked for does not make the run fail.
    """
    kinds = {COLUMNS[model.along].contrast for model in options.choices.models or () if model.along}
    if len(kinds) > 1:
        raise InputError(f"these models are for {joined(sorted(kinds))}; fit each kind of scan in a run of its own")
    present = {collection.along for collections in found.values() for collection in collections}
    first, *later = (name for name in ("te", "b", *T1_COLUMNS) if name in present)
    along = options.wanted.along or ("te" if options.wanted.times else first if options.choices.models else None)
    if not later or along is None:
        return found, [] if first in T1_COLUMNS else later
    if along not in present:
        raise InputError(f"these options are for {COLUMNS[along].contrast}, but the dataset has no such scan")
    log.info(f"These options are for {COLUMNS[along].contrast}, so the dataset's other scans are left out")
    return {name: [one for one in collections if one.along == along] for name, collections in found.items()}, []


def _require_images(folder: Path, suffix: str) -> None:
    pattern = f"sub-*_{suffix}.nii*"
    if any(folder.glob(pattern)) or any(folder.glob(f"sub-*/**/{pattern}")):
        return
    deeper = next(folder.glob(f"*/sub-*/**/{pattern}"), None)
    hint = f"; did you mean {folder / deeper.relative_to(folder).parts[0]}?" if deeper else ""
    raise InputError(f"{folder} is not a folder that holds sub-*_{suffix}.nii or .nii.gz images{hint}")


def _fit_collection(collection: Collection, out: Path, others: OtherDatasets, options: FitOptions) -> None:
    summary, images = collection.summary_in(out), collection.images()
    overlays = _with_b1_map(_overlays(collection, images[0].image, others), collection, images[0].image, options)
    digests = {
        f"{name}_digest": path and digest_of([path])
        for name, path in (("labels", overlays.labels), ("mask", overlays.mask), *overlays.known.items())
    }
    try:
        folder = OutputFolder(summary.parent, summary.name, options.overwrite)
        scan = _scan(collection, images, options.wanted)
        if options.choices.use_phase:
            collection = collection._replace(files=[*collection.files, *collection.other_parts])
        if others.labels and not overlays.labels:
            scan.notes.append("the folder of labels has no _dseg image for this collection, so it has no regions")
        source = {
            "digest": digest_of([image.path for image in images]),
            "field_strength": images[0].settings.field_strength,
        }
        source["collection"] = collection.name
        to_the_group = "../" * len(collection.folder.parts) + GROUP_PAGE
        layout = Layout(
            collection.file_name, collection.sidecar, source | digests, collection.is_standard, to_the_group
        )
        fit_scan(scan, folder, options, layout, overlays)
    except AlreadyFinished:
        _require_same_request(
            collection._replace(files=[image.path for image in images]), read_json(summary), digests, options, out
        )
        log.info("Already fitted, and left as it is; use --overwrite to fit it again")


def _scan(collection: Collection, images: list[Description], wanted: Wanted) -> Scan:
    if collection.along == "te" and wanted.protocol and wanted.protocol.names == ("b",):
        raise InputError("--bval belongs to diffusion fits, and these are relaxation data")
    if collection.along != "te" and wanted.times:
        raise InputError(f"--te belongs to relaxation fits, and these are {COLUMNS[collection.along].contrast} data")
    parts = collection.images(collection.other_parts)
    if collection.along == "b" or (wanted.protocol and not wanted.times):
        scan, train = assemble_by_protocol(images, wanted, by_name=True)
    elif collection.along in T1_COLUMNS:
        main = [image for image in images if image.part != Part.IMAGINARY]
        scan, train = as_scan(in_order(COLUMNS[collection.along], main), [*images, *parts], wanted)
    else:
        train, notes = choose_train(images, by_name=True, echoes=len(images))
        scan = assemble(dataclasses.replace(train, name=""), wanted)
        scan.notes += notes
    if wanted.use_phase and not (parts or scan.rows[0].has_phase):
        raise InputError("--use-phase needs part-phase images, or part-real and part-imag, and it has none")
    phase.offer_phase(scan, train, phase.named_phase(parts, collection.folder) if parts else {}, wanted)
    return scan


def _overlays(collection: Collection, grid: Image, others: OtherDatasets) -> Overlays:
    def required(folder: Path, suffix: str, match: str | None = None) -> Path:
        if not (found := find_overlay(folder, suffix, collection, grid, match)):
            raise InputError(f"{folder} has no _{suffix} image for it")
        return found

    labels = others.labels and find_overlay(others.labels, "dseg", collection, grid, others.labels_match)
    mask = others.masks and required(others.masks, "mask", others.masks_match)
    known = {name: required(path, name) if path.is_dir() else path for name, path in others.known.items()}
    tables = applying_to(labels, others.labels, ".tsv") if labels and others.labels else []
    return Overlays(mask, labels, tuple(reversed(tables)), known, others.resample_mask)


def _with_b1_map(overlays: Overlays, collection: Collection, grid: Image, options: FitOptions) -> Overlays:
    """The dataset's own, if a model takes one and the user gave none."""
    models = options.choices.models or ()
    is_taken = any("B1" in model.known_maps for model in models) if models else collection.along == "flip"
    if not is_taken or "B1" in (*overlays.known, *(options.choices.fix or ())):
        return overlays
    found = find_b1_map(collection, grid)
    return overlays._replace(known={**overlays.known, "B1": found}, smooth=("B1",)) if found else overlays


def _require_same_request(
    collection: Collection, summary: dict[str, Any], digests: dict[str, Any], options: FitOptions, out: Path
) -> None:
    """Finished results stand for this run only if they hold what it asks for."""
    source = summary["input"]
    if not _came_from(collection, source):
        raise InputError(
            f"{out} holds results of this name that came from other images; choose another folder, or use "
            "--overwrite to replace them"
        )
    lacking = [
        f"the {name.removesuffix('_digest')} that you now give"
        for name, digest in digests.items()
        if digest and digest != source.get(name)
    ]
    if options.choices.posterior and "posterior" not in summary:
        lacking.append("a posterior")
    if options.choices.use_phase and "phase" not in summary:
        lacking.append("the phase")
    if lacking:
        raise InputError(f"it was fitted without {', and without '.join(lacking)}; use --overwrite to fit it again")


def _came_from(collection: Collection, source: dict[str, Any]) -> bool:
    if "digest" in source:
        return source["digest"] == digest_of(collection.files)
    # Release 0.1.0 recorded only where the images were. If they are gone, they are taken to have moved here.
    files = list(dict.fromkeys(Path(echo["file"]) for echo in source["echoes"]))
    namesakes = [collection.files[0].with_name(file.name) for file in files]
    if not all(path.is_file() for path in namesakes):
        return False
    return not all(path.is_file() for path in files) or digest_of(files) == digest_of(namesakes)
