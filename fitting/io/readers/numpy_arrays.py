"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...common.messages import InputError
from .base import Found, Wanted, reading, require_small_enough
from .variables import Variable, only_file, read_variables


def select(files: Sequence[Path]) -> list[Path]:
    """By the suffix."""
    return [path for path in files if path.suffix.lower() in (".npy", ".npz")]


def read(files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
    """Only the headers are read until the image has been chosen."""
    with variables_in(path := only_file(files)) as variables:
        return read_variables(path, variables, out, wanted)


@contextlib.contextmanager
def variables_in(path: Path) -> Iterator[list[Variable]]:
    """They can be loaded for as long as the context lasts."""
    with reading(path, "NumPy"), contextlib.ExitStack() as stack:
        if path.suffix.lower() == ".npy":
            found = [_variable(path, "the array", lambda: path.open("rb"), path.stat().st_size)]
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            found = [
                _variable(path, member.filename[:-4], functools.partial(archive.open, member), member.file_size)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            ]
        if found and not any(found):
            raise InputError(f"{path} holds Python objects, text or records, not numbers; nothing is unpickled")
        yield [variable for variable in found if variable]


def _variable(path: Path, name: str, opened: Callable[[], IO[bytes]], stored: int) -> Variable | None:
    """None unless it holds numbers."""
    with opened() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        return None
    declared = math.prod(shape) * dtype.itemsize
    if declared > stored:
        require_small_enough(f"{name} in {path}", declared)
        raise InputError(f"{path} is truncated: it holds less than the shape {shape} that {name} declares")

    def load() -> np.ndarray:
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    return Variable(name, shape, dtype.itemsize, load, is_logical=dtype.kind == "b")
