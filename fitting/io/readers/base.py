"""What a format provides, and what it is told."""

import contextlib
import os
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np

from ...common.messages import REPORTED, InputError
from ...data.protocol import Protocol, given_protocol
from ..tables.echo_times import Times, read_times
from ..tables.protocols import read_b_values, read_protocol
from .description import Description

# Of an array that must be read whole.
MAX_ARRAY_BYTES = 4 * 2**30


class NoTrain(InputError):
    """The images are not the echoes of anything."""


class Wanted(NamedTuple):
    """What the user said about the input. Most fields are the flags of the same names.

    Attributes:
        times: The echo times, if the user gave those, or a protocol in which they alone vary.
        protocol: The user's protocol or b-values. `protocol_source` is what messages call it.
        ignore: Files that are not part of the input, such as the mask.
        along: The column that the user's models and options are meant for, if they say.
        has_models: Whether the user chose the models.
        b_file: The file of the user's b-values, which the directions may go with.
    """

    times: Times | None = None
    te_unit: str | None = None
    protocol: Protocol | None = None
    protocol_source: str = "the protocol"
    ignore: Sequence[Path] = ()
    series: str | None = None
    volume: str | None = None
    variable: str | None = None
    te_variable: str | None = None
    skip_echoes: int = 0
    echoes: str | None = None
    use_phase: bool = False
    phase: Path | None = None
    phase_unit: str | None = None
    along: str | None = None
    has_models: bool = False
    b_file: Path | None = None

    def with_samples(self, te: Any = None, b: Any = None, protocol: Any = None) -> "Wanted":
        """With whichever of these the user gave: as numbers, as a list typed out, or as a file."""
        flags = [flag for flag, given in (("--te", te), ("--bval", b), ("--protocol", protocol)) if given is not None]
        if len(flags) > 1:
            raise InputError(
                f"{' and '.join(flags)} both describe the volumes; give one, with every column in the protocol"
            )
        if te is not None:
            is_text = isinstance(te, str | Path)
            return self._replace(times=read_times(str(te)) if is_text else Times(np.asarray(te, float), "s", "te"))
        if not flags:
            return self
        given, read = (protocol, lambda path: read_protocol(Path(path))) if b is None else (b, read_b_values)
        is_text = isinstance(given, str | Path)
        table = read(given) if is_text else given_protocol(None, b, protocol)
        source = Path(given).name if is_text and os.path.isfile(given) else flags[0]  # noqa: PTH113  (it may be a list)
        times = Times(table["te"], "s", source) if table.is_echo_train else None
        b_file = Path(given) if b is not None and source != flags[0] else None
        return self._replace(times=times, protocol=table, protocol_source=source, b_file=b_file)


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


class Format(typing.Protocol):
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


def save_gradients(image: Path, b: np.ndarray, directions: np.ndarray | None = None) -> Path:
    """Beside a converted image. The file of the b-values comes back."""
    np.savetxt(image.with_suffix(".bval"), [b], "%.10g")
    if directions is not None:
        np.savetxt(image.with_suffix(".bvec"), directions.T, "%.6f")
    return image.with_suffix(".bval")


def save(path: Path, values: np.ndarray, affine: np.ndarray | None) -> None:
    """Without an affine, the file states no orientation."""
    image: Any = (nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image)(values, affine)
    if affine is not None:
        image.header.set_xyzt_units("mm")
        image.header.set_sform(affine, "scanner")
    nibabel.save(image, path)
