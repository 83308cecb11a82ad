"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...common.errors import InputError
from .base import Converted, Wanted, reading, require_small_enough
from .variables import Variable, convert_variables, only_file


def recognises(path: Path, start: bytes) -> bool:
    """By the suffix."""
    return path.suffix.lower() in (".npy", ".npz")


def convert(files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
    """Only the headers are read until the image has been chosen."""
    path = only_file(files)
    with reading(path, "NumPy"):
        if path.suffix.lower() == ".npy":
            variable = _variable(path, "the array", lambda: path.open("rb"), path.stat().st_size)
            if variable is None:
                raise InputError(f"{path} holds Python objects, text or records, not numbers; nothing is unpickled")
            return convert_variables(path, [variable], out, wanted)

        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            found = [
                _variable(path, own.filename[:-4], functools.partial(archive.open, own), own.file_size)
                for own in members
            ]
            if members and not any(found):
                raise InputError(f"{path} holds Python objects, text or records, not numbers; nothing is unpickled")
            return convert_variables(path, [variable for variable in found if variable], out, wanted)


def _variable(path: Path, name: str, opened: Callable[[], IO[bytes]], stored: int) -> Variable | None:
    """None unless it holds numbers."""
    with opened() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind not in "iufc":
        return None
    declared = math.prod(shape) * dtype.itemsize
    if declared > stored:
        require_small_enough(f"{name} in {path}", declared)
        raise InputError(f"{path} is truncated: it holds less than the shape {shape} that {name} declares")

    def load() -> np.ndarray:
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    return Variable(name, shape, dtype.itemsize, load)
