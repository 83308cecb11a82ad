"""What a format provides, and what it is told."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import nibabel
import numpy as np

from ...common.messages import REPORTED, InputError
from ..tables.echo_times import Times
from .description import Description

# Of an array that must be read whole.
MAX_ARRAY_BYTES = 4 * 2**30


class Wanted(NamedTuple):
    """What the user said about the input. `ignore` are files that are not part of it, such as the mask. `phase` is
    where the phase is, if it does not lie with the magnitude."""

    times: Times | None = None
    te_unit: str | None = None
    ignore: Sequence[Path] = ()
    series: str | None = None
    volume: str | None = None
    variable: str | None = None
    te_variable: str | None = None
    use_phase: bool = False
    phase: Path | None = None
    bval: str | None = None
    max_b: float | None = None
    # The name of the axis that the user's models and options are meant for, if they say.
    along: str | None = None


@dataclass
class Found:
    """What a reader found.

    Attributes:
        images: A description of each image.
        origin: What the outputs call an input that was converted. It is None for NIfTI.
        is_private: Whether the input's paths may name a patient, and so must be recorded nowhere.
        notes: What the reader decided.
        unreadable: The files that it had to leave out, each with its fault.
    """

    images: list[Description] = field(default_factory=list)
    origin: str | None = None
    is_private: bool = False
    notes: list[str] = field(default_factory=list)
    unreadable: dict[Path, str] = field(default_factory=dict)


class Format(Protocol):
    """A module with these two functions."""

    def select(self, files: Sequence[Path]) -> list[Path]:
        """Those of the files that are of this format."""

    def read(self, files: Sequence[Path], out: Path, wanted: Wanted) -> Found:
        """Describe every image, after writing it as NIfTI into the empty folder `out`."""


def first_bytes(path: Path, count: int) -> bytes:
    """Nothing, if the file cannot be opened."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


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


def save(path: Path, values: np.ndarray, affine: np.ndarray | None) -> None:
    """Without an affine, the file states no orientation."""
    image: Any = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(values, affine)
    if affine is not None:
        image.header.set_xyzt_units("mm")
        image.header.set_sform(affine, "scanner")
    nibabel.save(image, path)
