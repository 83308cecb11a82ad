"""BIDS: finding MEGRE and MESE collections, and naming what is derived from them.

The few rules needed are written out here, because pybids would bring in pandas and a database.
"""

import hashlib
import itertools
import os
import re
import urllib.parse
import urllib.request
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtemper import __version__

from ..common.errors import InputError
from ..planning.maps import Map
from ..planning.paper import ATTRIBUTIONS
from . import nifti
from .entry import Entry, paired
from .text import read_json, read_text, write_json

_MAP_SUFFIX = {"MEGRE": "T2starmap", "MESE": "T2map"}
_IGNORED = ["*_from-MEGRE_*", "*_from-MESE_*"]


def _parse(stem: str) -> tuple[dict[str, str], str]:
    *pairs, suffix = stem.split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


class Collection(NamedTuple):
    """The magnitude echoes of one acquisition. `prefix` is their name without the echo, the part and the suffix."""

    root: Path
    folder: Path
    prefix: str
    suffix: str
    files: list[Path]

    def entries(self) -> list[Entry]:
        entries = [Entry(path, self._inherited(path)) for path in self.files]
        return paired(entries) if any("part-real" in path.name for path in self.files) else entries

    def digest(self) -> str:
        """Of the images' bytes, by which their results are known wherever the dataset has moved to."""
        return digest_of(self.files)

    def _inherited(self, path: Path) -> dict[str, Any]:
        """Sidecars apply from the top down, and at one level from the general to the specific."""
        entities = _parse(nifti.stem(path) or "")[0]
        metadata: dict[str, Any] = {}
        for level in [*reversed(self.folder.parents), self.folder]:
            sidecars = [(_parse(file.stem), file) for file in sorted((self.root / level).glob(f"*{self.suffix}.json"))]
            for (own, suffix), file in sorted(sidecars, key=lambda item: len(item[0][0])):
                if suffix == self.suffix and own.items() <= entities.items():
                    metadata |= read_json(file)
        return metadata

    def file_name(self, output: Map, extension: str) -> str:
        """The 1/e time is the standard map: it is in seconds for every model, and is T2 itself for an exponential."""
        description = f"_desc-{output.label.replace('_', '')}" if output.label else ""
        if output.measure == "decay_time" and output.label not in ATTRIBUTIONS:
            return f"{self.prefix}{description}_{_MAP_SUFFIX[self.suffix]}{extension}"
        return f"{self.prefix}_from-{self.suffix}{description}_{output.measure.replace('_', '')}{extension}"

    def sidecar(self, output: Map, algorithm: str, reference: str) -> dict[str, Any]:
        description = output.name.replace("decay_time", "time at which the fitted decay falls to 1/e")
        return {
            "Description": description.replace("_", " "),
            "Units": output.unit,
            "Sources": [f"bids:raw:{path.relative_to(self.root).as_posix()}" for path in self.files],
            "EstimationAlgorithm": algorithm,
            "EstimationReference": reference or f"jaxtemper {__version__}",
            "SkullStripped": False,
        }


def find_subjects(root: Path, labels: Sequence[str]) -> list[Path]:
    if not (root / "dataset_description.json").is_file():
        raise InputError(f"{root} is not a BIDS dataset: it has no dataset_description.json")
    subjects = {path.name: path for path in sorted(root.glob("sub-*")) if path.is_dir()}
    wanted = dict.fromkeys(f"sub-{label.removeprefix('sub-')}" for label in labels)
    if missing := [name for name in wanted if name not in subjects]:
        raise InputError(f"{root} has no {', '.join(missing)}; it has {', '.join(subjects) or 'no subjects'}")
    return [subjects[name] for name in wanted or subjects]


def find_collections(root: Path, subject: Path) -> list[Collection]:
    groups: dict[tuple[Path, str, str], dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(itertools.chain(subject.glob("anat/sub-*"), subject.glob("ses-*/anat/sub-*"))):
        entities, suffix = _parse(nifti.stem(path) or "")
        if suffix in _MAP_SUFFIX:
            prefix = "_".join(f"{key}-{value}" for key, value in entities.items() if key not in ("echo", "part"))
            groups[path.parent.relative_to(root), prefix, suffix][entities.get("part", "mag")].append(path)
    collections = []
    for key, parts in groups.items():
        if files := parts["mag"] or (parts["real"] + parts["imag"] if parts["real"] and parts["imag"] else []):
            collections.append(Collection(root, *key, files))
    return collections


def echoes_named_as_runs(collection: Collection, others: Sequence[Collection]) -> bool:
    """Whether this is one of several lone volumes whose names differ only in `run`, and whose echo times differ."""

    def without_run(own: Collection) -> tuple[Path, str, str]:
        return own.folder, re.sub(r"_run-[^_]+", "", own.prefix), own.suffix

    runs = [own for own in others if without_run(own) == without_run(collection) and len(own.files) == 1]
    return collection in runs and len({tuple(own.entries()[0].echo_times) for own in runs}) > 1


def digest_of(files: Sequence[Path]) -> str:
    """The same for the same contents, in any order."""
    digests = []
    for path in files:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _require_same_source(out: Path, root: Path, link: str) -> None:
    """A copy of the dataset will do, and so will one that has moved."""
    earlier = Path(urllib.request.url2pathname(urllib.parse.urlparse(link).path))
    descriptions = [folder / "dataset_description.json" for folder in (earlier, root)]
    if link and descriptions[0].is_file() and read_json(descriptions[0]) != read_json(descriptions[1]):
        raise InputError(f"{out} holds the results of another dataset, {earlier}; choose another folder")


def describe_dataset(out: Path, root: Path) -> None:
    """Create or complete the derivative's top-level files. Runs on different subjects may share `out`."""
    description, ignore = out / "dataset_description.json", out / ".bidsignore"
    if description.exists():
        content = read_json(description)
        if "jaxtemper" not in str(content.get("GeneratedBy")):
            raise InputError(
                f"{out} is a dataset that jaxtemper did not make; choose a folder such as derivatives/jaxtemper"
            )
        _require_same_source(out, root, content.get("DatasetLinks", {}).get("raw", ""))
    else:
        out.mkdir(parents=True, exist_ok=True)
        content = {
            "Name": "jaxtemper relaxation maps",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "jaxtemper", "Version": __version__}],
            "DatasetLinks": {"raw": root.resolve().as_uri()},
        }
        scratch = out / f".description-{os.getpid()}"
        write_json(scratch, content)
        scratch.replace(description)
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        ignore.write_text("\n".join([*lines, *missing, ""]), encoding="utf-8")
