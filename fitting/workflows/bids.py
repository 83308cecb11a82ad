"""The BIDS App's participant level: fit every collection of the chosen subjects."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..axes import AXES
from ..common.messages import InputError, describe, log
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
from ..io.bids.derivative import describe_dataset, failure_record
from ..io.bids.overlays import find_overlay
from ..io.nifti import Image
from ..io.readers.description import Description
from ..io.scan import phase
from ..io.scan.assembly import assemble
from ..io.scan.choice import choose_train
from ..io.scan.diffusion import diffusion_scan
from ..io.scan.scan import Scan
from ..io.store.folder import AlreadyFinished, OutputFolder
from ..io.tables.text import read_json
from .options import FitOptions
from .volume import Layout, fit_scan
from .voxels import Overlays


class OtherDatasets(NamedTuple):
    """Folders of `_dseg` and `_mask` images, and text that the names of the wanted ones hold."""

    labels: Path | None = None
    masks: Path | None = None
    labels_match: str | None = None
    masks_match: str | None = None


def fit_dataset(root: Path, out: Path, subjects: Sequence[str], others: OtherDatasets, options: FitOptions) -> None:
    """A collection that fails does not stop the others; all failures are raised together at the end."""
    found = {subject.name: find_collections(root, subject) for subject in find_subjects(root, subjects)}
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
                if collection.along == may_skip and isinstance(error, InputError):
                    log.info(f"Skipped: {describe(error)}")
                else:
                    failures.append(f"{collection.name}: {describe(error)}")
                    log.info("Failed; going on with the rest")
                with contextlib.suppress(OSError):
                    record.parent.mkdir(exist_ok=True)
                    record.write_text(describe(error), encoding="utf-8", errors="replace")
    if failures:
        raise InputError("\n  ".join([f"{len(failures)} could not be fitted:", *failures]))


def _suited(found: dict[str, list[Collection]], options: FitOptions) -> tuple[dict[str, list[Collection]], str | None]:
    """The collections that the options are meant for, and the axis of any that may be skipped if they do not suit.

    A dataset with echoes and diffusion scans has both fitted by default. Models that do not say what they are for are
    then taken to be for the echoes, and a diffusion scan that nobody asked for does not make the run fail.
    """
    if len({collection.along for collections in found.values() for collection in collections}) < 2:
        return found, None
    along = options.along or ("te" if options.choices.models or options.te else None)
    if along is None:
        return found, "b"
    log.info(f"These options are for {AXES[along].contrast}, so the dataset's other scans are left out")
    return {name: [one for one in collections if one.along == along] for name, collections in found.items()}, None


def _require_images(folder: Path, suffix: str) -> None:
    pattern = f"sub-*_{suffix}.nii*"
    if any(folder.glob(pattern)) or any(folder.glob(f"sub-*/**/{pattern}")):
        return
    deeper = next(folder.glob(f"*/sub-*/**/{pattern}"), None)
    hint = f"; did you mean {folder / deeper.relative_to(folder).parts[0]}?" if deeper else ""
    raise InputError(f"{folder} is not a folder that holds sub-*_{suffix}.nii or .nii.gz images{hint}")


def _fit_collection(collection: Collection, out: Path, others: OtherDatasets, options: FitOptions) -> None:
    summary, images = collection.summary_in(out), collection.images()
    overlays = _overlays(collection, images[0].image, others)
    digests = {
        f"{name}_digest": path and digest_of([path])
        for name, path in (("labels", overlays.labels), ("mask", overlays.mask))
    }
    try:
        folder = OutputFolder(summary.parent, summary.name, options.overwrite)
        if collection.along == "b":
            scan: Scan = diffusion_scan(images[0], options.wanted)
        else:
            scan = _echoes(collection, images, options)
        if options.choices.use_phase:
            collection = collection._replace(files=[*collection.files, *collection.other_parts])
        if others.labels and not overlays.labels:
            scan.notes.append("the folder of labels has no _dseg image for this collection, so it has no regions")
        source = {
            "digest": digest_of([image.path for image in images]),
            "field_strength": images[0].protocol.field_strength,
        }
        source["collection"] = collection.name
        fit_scan(scan, folder, options, Layout(collection.file_name, collection.sidecar, source | digests), overlays)
    except AlreadyFinished:
        _require_same_request(
            collection._replace(files=[image.path for image in images]), read_json(summary), digests, options, out
        )
        log.info("Already fitted, and left as it is; use --overwrite to fit it again")


def _echoes(collection: Collection, images: list[Description], options: FitOptions) -> Scan:
    if options.bval or options.max_b is not None:
        raise InputError("--bval and --max-b belong to diffusion fits, and these are relaxation data")
    train, notes = choose_train(images, by_name=True, echoes=len(images))
    scan = assemble(dataclasses.replace(train, name=""), options.times, options.te_unit, volume=None)
    scan.notes += notes
    if options.choices.use_phase:
        parts = collection.images(collection.other_parts)
        if not (parts or scan.echoes[0].has_phase):
            raise InputError("--use-phase needs part-phase images, or part-real and part-imag, and it has none")
        phase.add_phase(scan, train, phase.named_phase(parts, collection.folder) if parts else {})
    elif collection.other_parts or scan.echoes[0].has_phase:
        scan.notes.append(phase.AT_HAND)
    return scan


def _overlays(collection: Collection, grid: Image, others: OtherDatasets) -> Overlays:
    labels = others.labels and find_overlay(others.labels, "dseg", collection, grid, others.labels_match)
    mask = others.masks and find_overlay(others.masks, "mask", collection, grid, others.masks_match)
    if others.masks and not mask:
        raise InputError(f"{others.masks} has no _mask image for it")
    tables = applying_to(labels, others.labels, ".tsv") if labels and others.labels else []
    return Overlays(mask, labels, tuple(reversed(tables)))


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
