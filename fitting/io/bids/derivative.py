"""The top-level files of the dataset that is written, and its record of what failed."""

import os
import urllib.parse
from pathlib import Path

from jaxtemper import __version__

from ...common.messages import InputError
from ..tables.text import read_json, read_text, write_json
from .collections import DIFFUSION, MAP_SUFFIXES

_IGNORED = [*(f"*_from-{suffix}_*" for suffix in (*MAP_SUFFIXES, DIFFUSION)), "/group_*"]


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
