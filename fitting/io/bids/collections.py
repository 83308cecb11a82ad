"""Finding collections of images and diffusion scans by their names, and naming what is derived from them."""

import contextlib
import dataclasses
import hashlib
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtemper import __version__

from ...common.messages import InputError
from ...data.protocol import Protocol
from ...planning.maps import Map
from ...planning.paper import ATTRIBUTIONS
from .. import nifti
from ..readers.description import Description
from ..readers.sidecars import describe
from ..scan.diffusion import is_diffusion
from ..tables.text import read_json

# What a derived parametric map may have, in the standard's order, before its `desc`.
_ALLOWED = ("sub", "ses", "task", "acq", "ce", "rec", "run", "space", "chunk", "res")
_NUMBERED = ("run", "chunk")

Entities = dict[str, str]

MAP_SUFFIXES = {"MEGRE": "T2starmap", "MESE": "T2map", "MPM": "T2starmap", "T2starw": "T2starmap", "T2w": "T2map"}
MAP_SUFFIXES |= {"IRT1": "T1map", "VFA": "T1map"}
DIFFUSION = "dwi"
KINDS = "MEGRE, MESE, MPM, T2starw, multi-echo T2w, IRT1, VFA or dwi"
# The column that varies, and the entity that counts it, where that is not the echo.
_VARYING = {DIFFUSION: ("b", ""), "IRT1": ("ti", "inv"), "VFA": ("flip", "flip")}
# With fewer echoes, an image of these suffixes is an ordinary one, such as a pair that is weighted by PD and T2.
_FEWEST_ECHOES = {"MPM": 2, "T2starw": 2, "T2w": 3}


def parse_name(path: Path) -> tuple[Entities, str]:
    """Its entities and its suffix."""
    *pairs, suffix = (nifti.stem(path) or path.stem).split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def joined(entities: Entities) -> str:
    """Such as "sub-01_run-2"."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def valid_for_a_map(entities: Entities, mark: str = "") -> Entities:
    """Those that a map may not have are appended to `acq`, with `mark`, so that collections stay apart."""
    kept, folded = {}, [entities.get("acq", ""), mark]
    for key, value in entities.items():
        if key in _ALLOWED and (key not in _NUMBERED or value.isdecimal()):
            kept[key] = value
        else:
            folded += [word[:1].upper() + word[1:] for word in (key, value)]
    kept["acq"] = re.sub("[^A-Za-z0-9+]", "", "".join(folded))
    return {key: kept[key] for key in _ALLOWED if kept.get(key)}


class Collection(NamedTuple):
    """The magnitudes of one acquisition. `entities` are theirs, without the part and that which counts them.

    `mark` sets its maps apart from those of another collection that would have the same names. `other_parts` are its
    phase, or its real and imaginary parts beside a magnitude.
    """

    root: Path
    folder: Path
    entities: Entities
    suffix: str
    files: list[Path]
    mark: str = ""
    other_parts: tuple[Path, ...] = ()

    @property
    def name(self) -> str:
        return f"{joined(self.entities)}_{self.suffix}"

    @property
    def along(self) -> str:
        """The column that varies between its volumes."""
        return _VARYING.get(self.suffix, ("te",))[0]

    @property
    def prefix(self) -> str:
        """With which every output's name begins."""
        return joined(valid_for_a_map(self.entities, self.mark))

    def images(self, files: Sequence[Path] | None = None) -> list[Description]:
        images = []
        for path in self.files if files is None else files:
            b_files = applying_to(path, self.root, ".bval") if self.suffix == DIFFUSION else []
            images.append(
                dataclasses.replace(describe(path, self._inherited(path)), b_file=b_files[-1] if b_files else None)
            )
        return images

    def exclusion(self, protocol: Protocol | None = None) -> str | None:
        """Why this image in `dwi` is no diffusion scan, if it is not. A user's `protocol` may say that it is one."""
        if self.suffix != DIFFUSION:
            return None
        with contextlib.suppress(InputError):  # a fault is reported when it is fitted
            images = self.images()
            volumes = sum(image.image.volumes for image in images)
            if volumes == 1:
                return "it is a single volume, such as a map from the scanner"
            is_described = protocol is not None and len(protocol) == volumes
            if all(image.b_file and not is_diffusion(image) for image in images) and not is_described:
                return "it is computed, or has no weighted volumes"
        return None

    def _inherited(self, path: Path) -> dict[str, Any]:
        metadata: dict[str, Any] = {}
        for sidecar in applying_to(path, self.root, ".json"):
            metadata |= read_json(sidecar)
        return metadata

    def summary_in(self, out: Path) -> Path:
        """Release 0.1.0 kept every entity in the name, and such a summary is still the collection's."""
        earlier = out / self.folder / f"{joined(self.entities)}_from-{self.suffix}_summary.json"
        return earlier if earlier.exists() else earlier.with_name(self.file_name(Map(None, "summary"), ".json"))

    def is_standard(self, output: Map) -> bool:
        """The 1/e time is the standard map: it is in seconds for every model, and is T2 itself for an exponential.
        A scan for T1 has the T1 of `ir` or `vfa` instead."""
        is_t1 = MAP_SUFFIXES.get(self.suffix) == "T1map"
        return output.measure == ("T1" if is_t1 else "decay_time") and output.label not in (None, *ATTRIBUTIONS)

    def file_name(self, output: Map, extension: str) -> str:
        description = f"_desc-{output.label.replace('_', '')}" if output.label else ""
        if self.is_standard(output):
            return f"{self.prefix}{description}_{MAP_SUFFIXES[self.suffix]}{extension}"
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


def applying_to(path: Path, root: Path, extension: str) -> list[Path]:
    """The sidecars that an image inherits: from the top down, and at one level from the general to the specific."""
    (entities, suffix), found = parse_name(path), []
    for level in reversed(path.relative_to(root).parents):
        sidecars = {file: parse_name(file) for file in sorted((root / level).glob(f"*{suffix}{extension}"))}
        for file, (sidecar_entities, own_suffix) in sorted(sidecars.items(), key=lambda item: len(item[1][0])):
            if own_suffix == suffix and sidecar_entities.items() <= entities.items():
                found.append(file)
    return found


def find_subjects(root: Path, labels: Sequence[str]) -> list[Path]:
    if not (root / "dataset_description.json").is_file():
        raise InputError(f"{root} is not a BIDS dataset: it has no dataset_description.json")
    subjects = {path.name: path for path in sorted(root.glob("sub-*")) if path.is_dir()}
    wanted = dict.fromkeys(f"sub-{label.removeprefix('sub-')}" for label in labels)
    if missing := [name for name in wanted if name not in subjects]:
        raise InputError(f"{root} has no {', '.join(missing)}; it has {', '.join(subjects) or 'no subjects'}")
    return [subjects[name] for name in wanted or subjects]


def find_collections(root: Path, subject: Path) -> list[Collection]:
    groups: dict[tuple[Any, ...], dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(itertools.chain(subject.glob("anat/sub-*"), subject.glob("ses-*/anat/sub-*"))):
        entities, suffix = parse_name(path)
        if nifti.stem(path) and suffix in MAP_SUFFIXES:
            counting = _VARYING.get(suffix, ("te", "echo"))[1]
            shared = tuple(pair for pair in entities.items() if pair[0] not in (counting, "part"))
            groups[path.parent.relative_to(root), shared, suffix][entities.get("part", "mag")].append(path)
    collections = []
    for (folder, shared, suffix), parts in groups.items():
        # A real part alone is a phase-sensitive inversion recovery.
        is_whole = parts["real"] and (parts["imag"] or suffix == "IRT1")
        files = parts["mag"] or (parts["real"] + parts["imag"] if is_whole else [])
        if files and len(parts["mag"] or parts["real"]) >= _FEWEST_ECHOES.get(suffix, 1):
            others = parts["phase"] or (parts["real"] + parts["imag"] if parts["mag"] else [])
            collections.append(Collection(root, folder, dict(shared), suffix, files, other_parts=tuple(others)))
    return _told_apart(collections) + _diffusion_scans(root, subject)


def _diffusion_scans(root: Path, subject: Path) -> list[Collection]:
    """Each magnitude image is a collection of its own, unless `MultipartID` makes it a part of one."""
    groups = defaultdict(list)
    for path in sorted(itertools.chain(subject.glob("dwi/sub-*"), subject.glob("ses-*/dwi/sub-*"))):
        entities, suffix = parse_name(path)
        if nifti.stem(path) and suffix == DIFFUSION and entities.pop("part", "mag") == "mag":
            scan = Collection(root, path.parent.relative_to(root), entities, suffix, [path])
            groups[_whole_of(scan)].append(scan)
    scans = [parts[0] for parts in groups.values() if len(parts) == 1]
    for whole, (first, *others) in groups.items():
        if others:
            shared = {
                k: value for k, value in first.entities.items() if all(o.entities.get(k) == value for o in others)
            }
            scan = first._replace(entities=shared, files=[part.files[0] for part in (first, *others)])
            while any(other.prefix == scan.prefix for other in scans):
                scan = scan._replace(entities=shared | {"acq": scan.entities.get("acq", "") + whole[0]})
            scans.append(scan)
    return sorted(scans, key=lambda scan: scan.files[0])


def _whole_of(scan: Collection) -> tuple[Any, ...]:
    """What the parts of one scan share. Those of opposite phase encodings are distorted differently."""
    with contextlib.suppress(InputError):  # a fault is reported when it is fitted
        sidecar = scan._inherited(scan.files[0])
        if label := re.sub("[^A-Za-z0-9]", "", str(sidecar.get("MultipartID") or "")):
            return label, scan.folder, scan.entities.get("dir"), str(sidecar.get("PhaseEncodingDirection"))
    return (scan.files[0],)


def other_suffixes(subjects: Sequence[Path]) -> list[str]:
    """The suffixes of images that have echoes, but are not fitted as a collection."""
    paths = (
        path for subject in subjects for folder in ("anat", "ses-*/anat") for path in subject.glob(f"{folder}/*_echo-*")
    )
    return sorted({parse_name(path)[1] for path in paths if nifti.stem(path)} - {"MEGRE", "MESE", *_VARYING})


def _told_apart(collections: list[Collection]) -> list[Collection]:
    """A name goes to the first suffix that wants it, and to a collection whose entities needed no change."""

    def rank(collection: Collection) -> tuple[int, bool]:
        return list(MAP_SUFFIXES).index(collection.suffix), collection.prefix != joined(collection.entities)

    taken, distinct = set(), []
    for collection in sorted(collections, key=rank):
        marks = ("", collection.suffix, *(f"{collection.suffix}{n}" for n in range(2, len(collections) + 2)))
        for marked in (collection._replace(mark=mark) for mark in marks):
            if (key := (marked.prefix.lower(), MAP_SUFFIXES[marked.suffix])) not in taken:
                taken.add(key)
                distinct.append(marked)
                break
    return sorted(distinct, key=lambda collection: collection.files[0])


def echoes_named_as_runs(collection: Collection, others: Sequence[Collection]) -> bool:
    """Whether this is one of several lone volumes whose names differ only in `run`, and whose echo times differ."""

    def without_run(candidate: Collection) -> tuple[Any, ...]:
        return candidate.folder, candidate.entities | {"run": None}, candidate.suffix

    runs = [other for other in others if without_run(other) == without_run(collection) and len(other.files) == 1]
    return collection.along == "te" and collection in runs and len({run.images()[0].times for run in runs}) > 1


def digest_of(files: Sequence[Path]) -> str:
    """The same for the same contents, in any order."""
    digests = []
    for path in files:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
