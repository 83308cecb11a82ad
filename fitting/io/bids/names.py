"""File names, which are entities and a suffix."""

import re
from pathlib import Path

from .. import nifti

# What a derived parametric map may have, in the standard's order, before its `desc`.
_ALLOWED = ("sub", "ses", "task", "acq", "ce", "rec", "run", "space", "chunk", "res")
_NUMBERED = ("run", "chunk")

Entities = dict[str, str]


def parse(path: Path) -> tuple[Entities, str]:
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
