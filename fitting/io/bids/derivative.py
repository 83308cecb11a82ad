"""Derivative datasets: the top-level files of the one that is written, and the overlays that others hold."""

import os
import re
import urllib.parse
from pathlib import Path

from jaxtemper import __version__

from ...common.messages import InputError
from .. import nifti
from ..overlays import masks
from ..tables.text import read_json, read_text, write_json
from .collections import DIFFUSION, MAP_SUFFIXES, Collection, parse_name

_IGNORED = [*(f"*_from-{suffix}_*" for suffix in (*MAP_SUFFIXES, DIFFUSION)), "/group_*"]

# These say what an image shows, and not which scan it belongs to.
_DESCRIPTIVE = ("desc", "label", "seg", "atlas")
_STANDARD_SUFFIXES = {"B1": "TB1map"}


def failure_record(out: Path, name: str) -> Path:
    """Holds why the collection of this name could not be fitted, until it can."""
    return out / ".failures" / f"{name}.txt"


def _require_same_source(out: Path, root: Path, link: str) -> None:
    """A copy of the dataset will do, and so will one that has moved."""
    from urllib.request import url2pathname  # slow to import

    earlier = Path(url2pathname(urllib.parse.urlparse(link).path))
    descriptions = [folder / "dataset_description.json" for folder in (earlier, root)]
    if link and descriptions[0].is_file() and read_json(descriptions[0]) != read_json(descriptions[1]):
        raise InputError(f"{out} holds the results of another dataset, {earlier}; choose another folder")


def describe_dataset(out: Path, root: Path) -> None:
    """Create or complete the derivative's top-level files. Runs on different subjects may share `out`."""
    if out.resolve() == root.resolve():
        raise InputError("the output folder is the dataset itself; choose one such as derivatives/jaxtemper")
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
            "Name": "jaxtemper maps",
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


def find_overlay(
    folder: Path, suffix: str, collection: Collection, grid: nifti.Image, match: str | None
) -> Path | None:
    """The image with this suffix that shares the most entities with the collection, and contradicts none. Of
    several, those on its grid are preferred. Its name must hold `match`."""
    subject = f"sub-{collection.entities['sub']}"
    likeness = {}
    for path in sorted([*folder.glob(f"{subject}_*"), *folder.glob(f"{subject}/**/{subject}_*")]):
        entities, own_suffix = parse_name(path)
        if nifti.stem(path) and own_suffix in (suffix, _STANDARD_SUFFIXES.get(suffix)) and (match or "") in path.name:
            shared = [key for key in entities if key in collection.entities and key not in _DESCRIPTIVE]
            if all(entities[key] == collection.entities[key] for key in shared):
                likeness[path] = (len(shared), entities.get("space") == collection.entities.get("space"))

    candidates = [path for path in likeness if len(likeness) == 1 or _is_on_grid(path, grid)] or list(likeness)[:1]
    best = [path for path in candidates if likeness[path] == max(likeness[candidate] for candidate in candidates)]
    if len(best) > 1:
        flag = {"dseg": "--labels-match", "mask": "--masks-match"}.get(suffix)
        other = "say which with IntendedFor" if suffix == "TB1map" else "leave one"
        cure = f"choose with {flag}, as in desc-NAME" if flag else other
        raise InputError(f"{' and '.join(path.name for path in best)} all suit it; {cure}")
    if best and not likeness[best[0]][1] and not _is_on_grid(best[0], grid):
        space = parse_name(best[0])[0].get("space")
        if space and not re.fullmatch("orig|native|anat|T[12]w|scanner|fsnative", space):
            raise InputError(f"{best[0].name} is in the space {space}, and must be registered to the scan")
    return best[0] if best else None


def find_b1_map(collection: Collection, grid: nifti.Image) -> Path | None:
    """The TB1map that a sidecar means for the collection, or else that whose name suits it. The raw dataset is searched
    before its derivatives."""
    subject, session = f"sub-{collection.entities['sub']}", collection.entities.get("ses")
    for folder in (collection.root, *sorted(collection.root.glob("derivatives/*/"))):
        maps = [path for path in sorted(folder.glob(f"{subject}/**/{subject}_*TB1map.nii*")) if nifti.stem(path)]
        if len(meant := [path for path in maps if _is_intended_for(path, collection)]) == 1:
            return meant[0]
        if found := find_overlay(folder, "TB1map", collection, grid, None):
            return found
        # Its `acq` and `run` tell the methods of mapping B1 apart, and need not be the collection's.
        maps = [path for path in maps if parse_name(path)[0].get("ses") == session]
        if len(maps) > 1:
            raise InputError(
                f"{' and '.join(path.name for path in maps)} may be its B1 map; say which with IntendedFor"
            )
        if maps:
            return maps[0]
    return None


def _is_intended_for(path: Path, collection: Collection) -> bool:
    sidecar = path.with_name(f"{nifti.stem(path)}.json")
    intended = str(read_json(sidecar).get("IntendedFor", "")) if sidecar.is_file() else ""
    return any(file.name in intended for file in collection.files)


def _is_on_grid(path: Path, grid: nifti.Image) -> bool:
    try:
        masks.read_on_grid(path, grid, [], cure="none")
    except InputError:
        return False
    return True
