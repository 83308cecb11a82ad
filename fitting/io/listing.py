"""The files under what the user pointed at."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..common.errors import InputError
from . import nifti
from .description import natural_key


def nifti_files(inputs: Sequence[Path], ignore: Sequence[Path]) -> list[Path]:
    """Those that are listed, and those directly in the folders. `ignore` are files such as the mask."""
    files = []
    for path in inputs:
        if path.is_dir():
            found = [file for file in path.iterdir() if nifti.stem(file) and not file.name.startswith(".")]
            files += sorted(found, key=lambda file: natural_key(nifti.stem(file) or ""))
        elif nifti.stem(path):
            files.append(path)
    # A .hdr and its .img are one image, and a wildcard may have caught the mask.
    unique = {re.sub(r"\.img(\.gz)?$", r".hdr\1", str(file.absolute()), flags=re.IGNORECASE): file for file in files}
    stems: dict[Path, Path] = {}
    for file in unique.values():
        if (twin := stems.setdefault(file.with_name(nifti.stem(file) or file.name), file)) != file:
            raise InputError(f"{twin} and {file.name} have one name; remove one, or list the other")
    others = {path.resolve() for path in ignore}
    kept = [file for file in unique.values() if file.resolve() not in others]
    for path in inputs if kept else ():
        if path.is_dir() and not any(file.parent == path for file in files):
            raise InputError(f"{path} holds no NIfTI files")
        if path.is_file() and not nifti.stem(path) and path.suffix not in (".json", ".bval", ".bvec"):
            raise InputError(f"{path} is not NIfTI (.nii, .nii.gz, .hdr, .img), as the other files are")
    return kept or [file for file in files if list(inputs) == [file]]


def other_files(inputs: Sequence[Path], ignore: Sequence[Path]) -> list[Path]:
    """Those that are not NIfTI, at any depth. A file that is the whole input is never ignored."""
    others = {path.resolve() for path in ignore if list(inputs) != [path]}
    return [path for path in _walk(inputs) if not nifti.stem(path) and path.resolve() not in others]


def _walk(inputs: Sequence[Path]) -> Iterator[Path]:
    """Hidden files are passed over. A folder that links lead to twice is read once."""
    seen = set()
    for top in inputs:
        if top.is_file():
            yield top
        for folder, children, names in os.walk(top, followlinks=True):
            is_new = Path(folder).resolve() not in seen
            seen.add(Path(folder).resolve())
            children[:] = sorted(child for child in children if is_new and not child.startswith("."))
            paths = (Path(folder, name) for name in sorted(names) if is_new and not name.startswith("."))
            yield from (path for path in paths if path.is_file())
