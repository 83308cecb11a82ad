"""Zip archives, whose sizes are checked before anything is unpacked."""

import shutil
import zipfile
from pathlib import Path, PurePosixPath

from ..common.errors import InputError
from .formats.base import reading

MAX_FILES = 500_000
MAX_BYTES = 16 * 2**30
# No scan shrinks further than this, though a small mask may.
MAX_RATIO, _SMALL = 200, 2**26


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
