"""MATLAB's `.mat`: through SciPy, or for version 7.3, which is HDF5, through h5py."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .base import Converted, Wanted, reading
from .variables import Variable, convert_variables, only_file

_ITEM_SIZES = {"double": 8, "single": 4} | {f"{sign}int{8 * size}": size for sign in ("", "u") for size in (1, 2, 4, 8)}
_DEEPEST_STRUCTURE = 4


def recognises(path: Path, start: bytes) -> bool:
    """By the suffix."""
    return path.suffix.lower() == ".mat"


def convert(files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
    """The fields of structures count as variables."""
    import h5py

    path = only_file(files)
    with reading(path, "MATLAB"), warnings.catch_warnings(action="ignore"):
        if not h5py.is_hdf5(path):
            return convert_variables(path, list(_classic_variables(path)), out, wanted)
        with h5py.File(path, "r", locking=False) as file:
            return convert_variables(path, list(_hdf5_variables(file, "")), out, wanted)


def _classic_variables(path: Path) -> Iterator[Variable]:
    """A structure must be read to be looked into, and the format keeps each under 4 GiB."""
    from scipy import io

    def load(name: str) -> np.ndarray:
        return io.loadmat(path, variable_names=[name])[name]

    for name, shape, kind in io.whosmat(path):
        if kind in _ITEM_SIZES:
            yield Variable(name, shape, _ITEM_SIZES[kind], functools.partial(load, name))
        elif kind == "struct" and math.prod(shape) == 1:
            yield from _fields(name, load(name))


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray) or name.count(".") > _DEEPEST_STRUCTURE:
        return
    if value.dtype.kind in "iufc":
        yield Variable(name, value.shape, value.itemsize, lambda: value)
    elif value.size == 1:
        for field in value.dtype.names or ():
            yield from _fields(f"{name}.{field}", value[field].item())


def _hdf5_variables(group: Any, prefix: str) -> Iterator[Variable]:
    """Links, and data that lie in other files, are not followed."""
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < _DEEPEST_STRUCTURE:
                yield from _hdf5_variables(item, f"{prefix}{name}.")
            continue
        kind = item.attrs.get("MATLAB_class", "double")
        is_numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
        is_here = not (item.external or item.is_virtual or item.attrs.get("MATLAB_empty"))
        if is_numeric and is_here and (kind.decode() if isinstance(kind, bytes) else kind) in _ITEM_SIZES:
            yield Variable(prefix + name, item.shape[::-1], item.dtype.itemsize, functools.partial(_from_hdf5, item))


def _from_hdf5(dataset: Any) -> np.ndarray:
    """HDF5 lists MATLAB's axes backwards."""
    values = dataset[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
