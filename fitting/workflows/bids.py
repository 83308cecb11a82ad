"""The BIDS App: fit every collection of the chosen subjects."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, describe
from ..io.bids import Collection, describe_dataset, find_collections, find_subjects
from ..io.folder import OutputFolder
from ..io.scan import assemble
from ..planning.maps import Map
from .options import FitOptions, Say
from .volume import Layout, fit_scan


def fit_dataset(root: Path, out: Path, labels: Sequence[str], options: FitOptions, say: Say) -> None:
    """A collection that fails does not stop the others; all failures are raised together at the end."""
    found = {subject.name: find_collections(root, subject) for subject in find_subjects(root, labels)}
    if not any(found.values()):
        raise InputError(f"{root} has no MEGRE or MESE magnitude images for {', '.join(found) or 'any subject'}")
    if out.resolve() == root.resolve():
        raise InputError("the output folder is the dataset itself; choose one such as derivatives/jaxtemper")
    describe_dataset(out, root)

    failures = []
    for subject, collections in found.items():
        if not collections:
            say(f"== {subject} has no MEGRE or MESE images")
            if labels:
                failures.append(f"{subject}: no MEGRE or MESE images")
        for collection in collections:
            name = f"{collection.prefix}_{collection.suffix}"
            say(f"== {name}")
            try:
                _fit_collection(collection, out, options, say)
            except Exception as error:  # whatever went wrong, it must not cost the other subjects
                failures.append(f"{name}: {describe(error)}")
                say("Failed; going on with the rest")
    if failures:
        raise InputError("\n  ".join([f"{len(failures)} could not be fitted:", *failures]))


def _fit_collection(collection: Collection, out: Path, options: FitOptions, say: Say) -> None:
    manifest = collection.file_name(Map(None, "summary"), ".json")
    if (out / collection.folder / manifest).exists() and not options.overwrite:
        say("Already fitted, and left as it is; use --overwrite to fit it again")
        return
    scan = assemble(collection.entries(), options.times, options.te_unit, volume=None)
    folder = OutputFolder(out / collection.folder, manifest, options.overwrite)
    fit_scan(scan, folder, options, Layout(collection.file_name, collection.sidecar), say)
