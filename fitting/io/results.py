"""Reading back what `jaxtemper fit` wrote."""

from pathlib import Path
from typing import Any

from ..errors import InputError
from ..results import FitResult
from .folder import FORMAT_VERSION
from .text import read_json

SUMMARY = "summary.json"


def read_summary(location: Path) -> dict[str, Any]:
    """`location` is an output folder, or its summary file."""
    path = location if location.is_file() else location / SUMMARY
    if not path.is_file():
        raise InputError(f"{location} holds no finished fit: there is no {SUMMARY}")
    summary = read_json(path)
    if summary.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {summary.get('format_version')}; this release reads {FORMAT_VERSION}"
        )
    if "maps" not in summary:
        raise InputError(f"{path} does not describe the fit of a volume")
    return summary | {"maps": {name: path.parent / file for name, file in summary["maps"].items()}}


def load(folder: str | Path) -> FitResult:
    """The maps in an output folder of `jaxtemper fit`, as volumes. Outside the mask they are 0."""
    from .nifti import Image  # nibabel is slow to import, and array users never need it

    summary = read_summary(Path(folder))
    maps = {}
    for name, path in summary["maps"].items():
        image = Image(path)
        (volume,) = image.read([0])
        maps[name] = volume.astype(image.header.get_data_dtype())
    return FitResult(maps, summary["input"]["te"], summary["options"]["sigma"])
