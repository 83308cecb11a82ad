"""The files under what the user pointed at: in folders, and in zip archives, whose sizes are checked first."""

import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from ...common.messages import InputError
from .. import nifti
from .base import reading
from .description import natural_key

MAX_FILES = 500_000
MAX_BYTES = 16 * 2**30
# No scan shrinks further than this, though a small mask may.
MAX_RATIO, _SMALL = 200, 2**26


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


def unpack(path: Path, out: Path) -> Path:
    """The folder that holds the archive's files. No name in the archive decides where a file goes."""
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        _check(path, members, shutil.disk_usage(out).free)
        folders: dict[PurePosixPath, Path] = {}
        for number, member in enumerate(members):
            name = PurePosixPath(member.filename.replace("\\", "/").replace(":", "_"))
            if name.name.startswith(".") or "__MACOSX" in name.parts or not name.name:
                continue
            folder = folders.setdefault(name.parent, out / str(len(folders)))
            folder.mkdir(exist_ok=True)
            target = folder / name.name[-100:]
            if target.exists():
                target = target.with_name(f"{number}_{target.name}")
            # zipfile stops at the declared size, so a member cannot outgrow what was checked.
            with archive.open(member) as source, target.open("wb") as file:
                shutil.copyfileobj(source, file)
    return next(iter(folders.values())) if len(folders) == 1 else out


def _check(path: Path, members: list[zipfile.ZipInfo], free: int) -> None:
    size = sum(member.file_size for member in members)
    if len(members) > MAX_FILES or size > MAX_BYTES or size > max(_SMALL, MAX_RATIO * path.stat().st_size):
        raise InputError(
            f"{path} would unpack to {size / 2**30:,.2f} GiB in {len(members):,} files, beyond the limits for an "
            f"archive: {MAX_BYTES // 2**30} GiB, {MAX_RATIO} times its own size, and {MAX_FILES:,} files; if you trust "
            "it, unpack it yourself"
        )
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} is encrypted; unpack it first")
    if 2 * size > free:
        raise InputError(f"the temporary folder has no room to unpack {path}; set TMPDIR to one that has")
