"""A collection's labels, mask or known map, from another derivative dataset."""

import re
from pathlib import Path

from ...common.messages import InputError
from .. import nifti
from ..overlays import masks
from . import names
from .collections import Collection

# These say what an image shows, and not which scan it belongs to.
_DESCRIPTIVE = ("desc", "label", "seg", "atlas")


def find_overlay(
    folder: Path, suffix: str, collection: Collection, grid: nifti.Image, match: str | None
) -> Path | None:
    """The image with this suffix that shares the most entities with the collection, and contradicts none. Of
    several, those on its grid are preferred. Its name must hold `match`."""
    subject = f"sub-{collection.entities['sub']}"
    likeness = {}
    for path in sorted([*folder.glob(f"{subject}_*"), *folder.glob(f"{subject}/**/{subject}_*")]):
        entities, own_suffix = names.parse(path)
        if nifti.stem(path) and own_suffix == suffix and (match or "") in path.name:
            shared = [key for key in entities if key in collection.entities and key not in _DESCRIPTIVE]
            if all(entities[key] == collection.entities[key] for key in shared):
                likeness[path] = (len(shared), entities.get("space") == collection.entities.get("space"))

    candidates = [path for path in likeness if len(likeness) == 1 or _is_on_grid(path, grid)] or list(likeness)[:1]
    best = [path for path in candidates if likeness[path] == max(likeness[candidate] for candidate in candidates)]
    if len(best) > 1:
        flag = {"dseg": "--labels-match", "mask": "--masks-match"}.get(suffix)
        cure = f"choose with {flag}, as in desc-NAME" if flag else "leave one"
        raise InputError(f"{' and '.join(path.name for path in best)} all suit it; {cure}")
    if best and not likeness[best[0]][1] and not _is_on_grid(best[0], grid):
        space = names.parse(best[0])[0].get("space")
        if space and not re.fullmatch("orig|native|anat|T[12]w|scanner|fsnative", space):
            raise InputError(f"{best[0].name} is in the space {space}, and must be registered to the scan")
    return best[0] if best else None


def _is_on_grid(path: Path, grid: nifti.Image) -> bool:
    try:
        masks.read_on_grid(path, grid, [], cure="none")
    except InputError:
        return False
    return True
