"""The BIDS App: fit every collection of the chosen subjects."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.errors import InputError, describe
from ..io.assembly import assemble
from ..io.bids import Collection, describe_dataset, digest_of, echoes_named_as_runs, find_collections, find_subjects
from ..io.folder import AlreadyFinished, OutputFolder
from ..io.text import read_json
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
                if echoes_named_as_runs(collection, collections):
                    raise InputError("its echoes seem to be named as runs; rename run-N to echo-N in the file names")
                _fit_collection(collection, out, options, say)
            except Exception as error:  # whatever went wrong, it must not cost the other subjects
                failures.append(f"{name}: {describe(error)}")
                say("Failed; going on with the rest")
    if failures:
        raise InputError("\n  ".join([f"{len(failures)} could not be fitted:", *failures]))


def _fit_collection(collection: Collection, out: Path, options: FitOptions, say: Say) -> None:
    manifest = collection.file_name(Map(None, "summary"), ".json")
    try:
        folder = OutputFolder(out / collection.folder, manifest, options.overwrite)
        scan = assemble(collection.entries(), options.times, options.te_unit, volume=None)
        layout = Layout(collection.file_name, collection.sidecar, {"digest": collection.digest()})
        fit_scan(scan, folder, options, layout, say)
    except AlreadyFinished:
        if not _came_from(collection, read_json(out / collection.folder / manifest)["input"]):
            raise InputError(
                f"{out} holds results of this name that came from other images; choose another folder, or use "
                "--overwrite to replace them"
            ) from None
        say("Already fitted, and left as it is; use --overwrite to fit it again")


def _came_from(collection: Collection, source: dict[str, Any]) -> bool:
    if "digest" in source:
        return source["digest"] == collection.digest()
    # Release 0.1.0 recorded only where the images were. If they are gone, they are taken to have moved here.
    files = list(dict.fromkeys(Path(echo["file"]) for echo in source["echoes"]))
    namesakes = [collection.files[0].with_name(file.name) for file in files]
    if not all(path.is_file() for path in namesakes):
        return False
    return not all(path.is_file() for path in files) or digest_of(files) == digest_of(namesakes)
