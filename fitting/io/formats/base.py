"""What a format provides, and what it is told."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import nibabel
import numpy as np

from ...common.errors import REPORTED, InputError
from ..echo_times import Times
from ..text import write_json

# Of an array that must be read whole.
MAX_ARRAY_BYTES = 4 * 2**30


class Wanted(NamedTuple):
    """What the user said about the input. `ignore` are files that are not part of it, such as the mask."""

    times: Times | None = None
    te_unit: str | None = None
    ignore: Sequence[Path] = ()
    series: str | None = None
    volume: str | None = None
    variable: str | None = None
    te_variable: str | None = None


class Converted(NamedTuple):
    """`origin` names the input in the outputs. If it `is_private`, its path may name a patient, and is recorded
    nowhere. `times` take the place of sidecars."""

    origin: str
    is_private: bool = False
    times: Times | None = None
    notes: Sequence[str] = ()


class Format(Protocol):
    """A module with these two functions."""

    def recognises(self, path: Path, start: bytes) -> bool:
        """Whether the file, whose first bytes are `start`, is of this format."""

    def convert(self, files: Sequence[Path], out: Path, wanted: Wanted) -> Converted:
        """Write NIfTI files into the empty folder `out`."""


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every kind."""
    try:
        yield
    except Exception as error:
        if isinstance(error, REPORTED) and getattr(error, "errno", True) is not None:
            raise
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"cannot read {path} as {kind}; it is damaged or of another format ({cause:.200})") from None


def require_small_enough(what: str, size: int) -> None:
    """Before the array is allocated."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} declares {size / 2**30:,.1f} GiB, above the limit of {MAX_ARRAY_BYTES // 2**30} GiB for arrays; "
            "if it is not damaged, save it as NIfTI"
        )


def save(path: Path, values: np.ndarray, affine: np.ndarray | None, sidecar: dict[str, Any]) -> None:
    """Without an affine, the file states no orientation."""
    image: Any = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(values, affine)
    if affine is not None:
        image.header.set_xyzt_units("mm")
        image.header.set_sform(affine, "scanner")
    nibabel.save(image, path)
    write_json(path.with_suffix(".json"), sidecar)
