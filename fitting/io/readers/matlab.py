"""MATLAB's `.mat` files. Version 7.3 is HDF5, and is read through h5py."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..scan.assembly import MAX_ECHOES
from . import matlab_5
from .base import Found, Wanted, first_bytes, reading
from .variables import Variable, only_file, read_variables, stacked

_NUMERIC = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def select(files: Sequence[Path]) -> list[Path]:
    """By the suffix."""
    return [path for path in files if path.suffix.lower() == ".mat"]


def read(files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
    """The fields of structures count as variables, and so does a cell array with an echo in each cell."""
    with variables_in(path := only_file(files)) as variables:
        return read_variables(path, variables, out, wanted)


@contextlib.contextmanager
def variables_in(path: Path) -> Iterator[list[Variable]]:
    """The numeric ones, which can be loaded for as long as the context lasts."""
    import h5py

    with reading(path, "MATLAB"), warnings.catch_warnings(action="ignore"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                yield list(_hdf5_variables(file, "", matlab_5.Counter(path)))
        elif first_bytes(path, 128)[126:] in (b"IM", b"MI"):
            with path.open("rb") as file:
                yield matlab_5.variables(path, file)
        else:
            yield _version_4_variables(path)


def _version_4_variables(path: Path) -> list[Variable]:
    from scipy import io

    def load(name: str) -> np.ndarray:
        return io.loadmat(path, variable_names=[name])[name]

    listing = io.whosmat(path)
    return [
        Variable(name, shape, 8, functools.partial(load, name)) for name, shape, kind in listing if kind in _NUMERIC
    ]


def _hdf5_variables(group: Any, prefix: str, counter: matlab_5.Counter) -> Iterator[Variable]:
    """Links, and data that lie in other files, are not followed."""
    import h5py

    counter.add(len(group))
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < matlab_5.DEEPEST_STRUCTURE:
                yield from _hdf5_variables(item, f"{prefix}{name}.", counter)
        elif h5py.check_ref_dtype(item.dtype) and item.size <= MAX_ECHOES:  # cells, or a field of several structures
            counter.add(item.size)
            if cells := stacked(
                prefix + name, [_hdf5_array("", item.file[reference]) for reference in item[()].ravel()]
            ):
                yield cells
        elif array := _hdf5_array(prefix + name, item):
            yield array


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else kind


def _hdf5_array(name: str, item: Any) -> Variable | None:
    """None unless it holds numbers."""
    if not hasattr(item, "dtype") or _class_of(item) not in _NUMERIC:
        return None
    is_numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
    if not is_numeric or item.external or item.is_virtual or item.attrs.get("MATLAB_empty"):
        return None
    load = functools.partial(_from_hdf5, item)
    return Variable(name, item.shape[::-1], item.dtype.itemsize, load, is_logical=_class_of(item) == "logical")


def _from_hdf5(dataset: Any) -> np.ndarray:
    """HDF5 lists MATLAB's axes backwards."""
    values = dataset[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
