"""`Data`: all that is known before the fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import InputError
from ..noise.estimates import Repeats
from .protocol import Protocol

# The gyromagnetic ratio of protons.
MHZ_PER_TESLA = 42.577


@dataclass(frozen=True)
class Stack:
    """An array that stays in its files until it is needed. `read` gives its volumes at some indices of the last axis,
    one at a time, so a whole scan is never held in memory."""

    shape: tuple[int, ...]
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = np.empty(self.shape, np.float32, order="F")
        for index, volume in enumerate(self.read(range(self.shape[-1]))):
            values[..., index] = volume
        return values


class Noise(NamedTuple):
    """What is known of the noise before the fit.

    Attributes:
        level: Its standard deviation in each voxel, if the user gave that.
        repeats: What repeated volumes show.
        negative_share: The share of the last shell's values that are below 0.
        has_floor: Whether the shells are of magnitudes, and not of real values.
        source: How the level was estimated, if that was done before the fit.
    """

    level: np.ndarray | None = None
    repeats: Repeats | None = None
    negative_share: float = 0.0
    has_floor: bool = False
    source: str | None = None


class Settings(NamedTuple):
    """How an image was acquired, as far as its header says. Times are in seconds, and the angle is in degrees.

    `sequence` is "spin echo" or "gradient echo". `name` is what the operator typed. It may name the patient, so it
    is never shown. `field_strength` is in tesla. `encoding` is "2D" or "3D". The slices lie along the image's axis
    `slice_axis`, and their thickness and the distance between their centres are in mm.
    """

    repetition_time: float | None = None
    flip_angle: float | None = None
    inversion_time: float | None = None
    field_strength: float | None = None
    sequence: str | None = None
    name: str = ""
    encoding: str | None = None
    slice_axis: int = 2
    slice_thickness: float | None = None
    slice_spacing: float | None = None


class Source(NamedTuple):
    """What the files say besides.

    Attributes:
        names: What to call the file of each of an image's samples, or each of a table's curves.
        settings: Those of an image's first sample.
        echo_times: All that were acquired, if only some were kept.
        notes: What was decided in reading them.
        warnings: What is doubtful about them.
        with_phase: Reads them again, with the phase.
        directions: The gradient vector of each volume of a diffusion scan, if they were given.
        numbers: The place of each such volume in the files, from 0.
    """

    names: tuple[str, ...] = ()
    settings: Settings = Settings()
    echo_times: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    with_phase: Callable[[], "Data"] | None = None
    directions: np.ndarray | None = None
    numbers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Signals, with all that is known about them. `read` makes one from files, and `fit` takes it.

    Attributes:
        signals: of shape (..., samples). An image has three axes of voxels.
        protocol: how each sample was acquired.
        known: the known maps by name, each with the shape of the voxels.
        phase: in radians, with the shape of the signals, if an image's phase was read.
        grid: where an image's voxels are: its `shape` and its `affine`. It is None for arrays and tables.
        mask: the voxels of an image to fit. None is an automatic mask.
        labels: the regions of an image.
        label_names: the name of each label.
        noise: what is known of the noise.
        source: what the files say besides. It is None for arrays.
        field_map: an image's field in Hz, if it was given.
        loss: the factor by which the field gradient multiplies each sample, once a fit has worked that out.
    """

    signals: Any
    protocol: Protocol
    known: Mapping[str, np.ndarray] = field(default_factory=dict)
    phase: Any = None
    grid: Any = None
    mask: Any = None
    labels: Any = None
    label_names: Mapping[int, str] = field(default_factory=dict)
    noise: Noise = field(default_factory=Noise)
    source: Source | None = None
    field_map: Any = None
    loss: Any = None

    def __repr__(self) -> str:
        return f"Data(shape {self.signals.shape}, at {self.protocol.describe()})"


def require_samples(shape: tuple[int, ...], protocol: Protocol) -> None:
    """Refuse signals whose last axis does not have an entry for each row."""
    if shape[-1:] != (len(protocol),):
        is_plain = protocol.names in (("te",), ("b",))
        rows = (
            f"there are {len(protocol)} {protocol.leading.quantity}s"
            if is_plain
            else f"the protocol has {len(protocol)} rows"
        )
        raise InputError(f"{rows}, so signals needs that last axis; got shape {shape}")


def on_voxels(what: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Values for each voxel, from one number or from an array whose shape is theirs but for axes of length 1."""
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be an array of real numbers; got {values!r:.60}")
    if array.ndim and array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(
            f"{what} has the shape {array.shape}; it must be one number, or lie on the voxels' grid, of shape {shape}"
        )
    return array.astype(float).reshape(shape) if array.ndim else np.full(shape, array, float)


def volumes_of(signals: np.ndarray | Stack, indices: Sequence[int]) -> Iterator[np.ndarray]:
    """The signals at these indices of their last axis, one at a time."""
    return signals.read(indices) if isinstance(signals, Stack) else (signals[..., index] for index in indices)


def gather(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The voxels in the mask, in the order in which NIfTI stores them."""
    return volume.T[mask.T]


def scatter(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The inverse of `gather`, with 0 outside the mask."""
    volume = np.zeros((*mask.shape, *values.shape[1:]), values.dtype, order="F")
    volume.swapaxes(0, 2)[mask.T] = values
    return volume
