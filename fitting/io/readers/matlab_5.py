"""MATLAB's formats 5 to 7, after MathWorks' "MAT-File Format".

SciPy reads these too, but it must load a whole structure to look into it, and it fails on strings, tables and dates.
Here only the headers are read until an array is wanted.
"""

import collections
import functools
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from isal import isal_zlib

from ...common.messages import InputError
from ..scan.assembly import MAX_ECHOES
from .variables import Variable, stacked

# MATLAB itself saves no larger variable in these formats.
MAX_STRUCTURE_BYTES = 2 * 2**30
MAX_VARIABLES = 50_000
DEEPEST_STRUCTURE = 4

_MATRIX, _COMPRESSED = 14, 15
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCTURE = 1, 2
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_BLOCK = 2**20


class Counter:
    """Counts a file's variables, fields and cells, and refuses too many before they are looked at."""

    def __init__(self, path: Path) -> None:
        self.path, self.count = path, 0

    def add(self, count: int) -> None:
        self.count += count
        if self.count > MAX_VARIABLES:
            raise InputError(
                f"{self.path} holds more than the limit of {MAX_VARIABLES:,} variables, fields and cells; save the "
                "image and its echo times by themselves"
            )


class _Stream:
    """The bytes of one top-level variable, which are inflated as they are read if they were compressed."""

    def __init__(self, file: IO[bytes], start: int, is_compressed: bool, byte_order: str) -> None:
        self.file, self.start, self.is_compressed, self.byte_order = file, start, is_compressed, byte_order
        self._rewind()

    def _rewind(self) -> None:
        self._inflater, self._position, self._consumed = isal_zlib.decompressobj(), 0, 0

    def read(self, position: int, count: int) -> bytes | bytearray:
        if not self.is_compressed:
            self.file.seek(self.start + position)
            if len(content := self.file.read(count)) < count:
                raise EOFError("it is cut short")
            return content
        if position < self._position:
            self._rewind()
        while self._position < position:
            self._inflate(position - self._position)
        inflated = bytearray()
        while len(inflated) < count:
            inflated += self._inflate(count - len(inflated))
        return inflated

    def _inflate(self, most: int) -> bytes:
        if not (packed := self._inflater.unconsumed_tail):
            self.file.seek(self.start + self._consumed)
            packed = self.file.read(2**14)
            self._consumed += len(packed)
        block = self._inflater.decompress(packed, min(most, _BLOCK))
        if not block and (not packed or self._inflater.eof):
            raise EOFError("it is cut short")
        self._position += len(block)
        return block


class _Element(NamedTuple):
    """`size` bytes from `start`, and the next element at `end`. Up to four bytes may be `packed` into the tag."""

    kind: int
    start: int
    size: int
    end: int
    packed: bytes = b""


def variables(path: Path, file: IO[bytes]) -> list[Variable]:
    """The numeric arrays of an open file."""
    file.seek(126)
    byte_order = "<" if file.read(2) == b"IM" else ">"
    found: list[Variable] = []
    position, length, counter = 128, path.stat().st_size, Counter(path)
    while position + 8 <= length:
        counter.add(1)
        file.seek(position)
        kind, size = struct.unpack(f"{byte_order}II", file.read(8))
        if position + 8 + size > length:
            raise EOFError("it is cut short")
        stream = _Stream(file, position + 8 * (kind == _COMPRESSED), kind == _COMPRESSED, byte_order)
        # Objects keep their contents in a last variable that has no name.
        found += [array for array in _arrays(stream, _element(stream, 0), None, counter) if array.name]
        position += 8 + size
    return found


def _element(stream: _Stream, position: int) -> _Element:
    tag = bytes(stream.read(position, 8))
    kind, size = struct.unpack(f"{stream.byte_order}II", tag)
    if kind >> 16:
        return _Element(kind & 0xFFFF, position + 4, kind >> 16, position + 8, tag[4 : 4 + (kind >> 16)])
    return _Element(kind, position + 8, size, position + 8 + size + -size % 8)


def _numbers(stream: _Stream, element: _Element, most: int) -> np.ndarray:
    """Text is read as its bytes."""
    dtype = np.dtype(stream.byte_order + _STORED_AS.get(element.kind, "u1"))
    if element.size > most * dtype.itemsize:
        raise ValueError("an element is longer than its array")
    return np.frombuffer(element.packed or stream.read(element.start, element.size), dtype)


def _arrays(stream: _Stream, matrix: _Element, name: str | None, counter: Counter) -> Iterator[Variable]:
    """The numeric arrays in a matrix element. Fields and cells have no name of their own, and are given one."""
    if matrix.kind != _MATRIX or not matrix.size:
        return
    flags = int(_numbers(stream, element := _element(stream, matrix.start), 2)[0])
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCTURE, *_CLASSES):
        return
    shape = tuple(map(int, _numbers(stream, element := _element(stream, element.end), 64)))
    own_name = _text(_numbers(stream, element := _element(stream, element.end), 4096))
    name, count = own_name if name is None else name, math.prod(shape)

    if kind in _CLASSES:
        load = functools.partial(_load, stream, element.end, shape, flags)
        item_size = np.dtype(_CLASSES[kind]).itemsize * (2 if flags & _COMPLEX else 1)
        yield Variable(name, shape, item_size, load, is_logical=bool(flags & _LOGICAL))
    elif not name or name.count(".") >= DEEPEST_STRUCTURE or not 0 < count <= MAX_ECHOES:
        return
    elif matrix.size > MAX_STRUCTURE_BYTES:
        raise InputError(
            f"{name} in {counter.path} takes {matrix.size / 2**30:.1f} GiB, above the limit of "
            f"{MAX_STRUCTURE_BYTES // 2**30} GiB for a structure or a cell array; save the image by itself"
        )
    elif kind == _STRUCTURE:
        yield from _fields(stream, element.end, name, count, counter)
    elif cells := _cells(stream, element.end, name, count, counter):
        yield cells


def _fields(stream: _Stream, position: int, name: str, count: int, counter: Counter) -> Iterator[Variable]:
    """In an array of `count` structures, each field is stacked as cells are."""
    width = int(_numbers(stream, element := _element(stream, position), 1)[0])
    element = _element(stream, element.end)
    fields = element.size // max(width, 1)
    if not fields or (count > 1 and count * fields > MAX_VARIABLES // 10):
        return
    counter.add(count * fields)
    names = _numbers(stream, element, 64 * MAX_VARIABLES).reshape(-1, width)
    found = collections.defaultdict(list)
    for field in list(names) * count:
        element = _element(stream, element.end)
        for array in _arrays(stream, element, f"{name}.{_text(field)}", counter):
            found[array.name].append(array)
    complete = {field: arrays for field, arrays in found.items() if len(arrays) == count}
    yield from filter(None, (arrays[0] if count == 1 else stacked(key, arrays) for key, arrays in complete.items()))


def _cells(stream: _Stream, position: int, name: str, count: int, counter: Counter) -> Variable | None:
    cells = []
    for _ in range(count):
        counter.add(1)
        element = _element(stream, position)
        if (cell := next(_arrays(stream, element, "", counter), None)) is None:
            return None
        cells.append(cell)
        position = element.end
    return stacked(name, cells)


def _text(codes: np.ndarray) -> str:
    return codes.tobytes().partition(b"\0")[0].decode("latin-1")


def _load(stream: _Stream, position: int, shape: tuple[int, ...], flags: int) -> np.ndarray:
    """MATLAB may store an array in a narrower type than its class."""
    real = _element(stream, position)
    values = _numbers(stream, real, math.prod(shape)).astype(_CLASSES[flags & 0xFF], copy=False)
    if flags & _COMPLEX:
        values = values + 1j * _numbers(stream, _element(stream, real.end), math.prod(shape))
    return values.reshape(shape, order="F")
