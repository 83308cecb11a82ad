"""A multi-echo scan: which volume of which file each echo is, and when."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...axes import Axis, EchoTimes
from ...noise.repeats import Repeats
from ..nifti import Image
from ..readers.description import Part


class Volumes(NamedTuple):
    """Some volumes of an image."""

    image: Image
    indices: tuple[int, ...]


class PhaseScale(NamedTuple):
    """The phase in radians is  (stored value − zero) · 2π / turn."""

    turn: float = 2 * np.pi
    zero: float = 0.0


class Echo(NamedTuple):
    """The images at `te` seconds, by the part that they show. Several volumes are averaged, and scaled by `gain`."""

    parts: dict[Part, Volumes]
    te: float
    gain: float = 1.0
    number: int | None = None

    @property
    def main(self) -> Volumes:
        """The magnitude, or else the real part."""
        return self.parts.get(Part.MAGNITUDE) or self.parts[Part.REAL]

    @property
    def imaginary(self) -> Volumes | None:
        """The imaginary part, if the magnitude must be computed."""
        return None if Part.MAGNITUDE in self.parts else self.parts[Part.IMAGINARY]

    @property
    def has_phase(self) -> bool:
        return Part.PHASE in self.parts or Part.IMAGINARY in self.parts or self.main.image.is_complex


@dataclass
class Scan:
    """`echoes` are in order of time. `timing` says where the times came from, and `notes` what else was decided.

    `sequence` is "spin echo" or "gradient echo", if the input says. `origin` describes an input that was converted,
    and whose files here are therefore temporary. If it `is_private`, the paths around it may name a patient.
    `warnings` are doubts about the input, and `unreadable` are files that had to be left out, each with its fault.
    `field_strength` is in tesla.
    """

    echoes: list[Echo]
    timing: str
    series: str | None = None
    notes: list[str] = field(default_factory=list)
    sequence: str | None = None
    origin: str | None = None
    is_private: bool = False
    warnings: list[str] = field(default_factory=list)
    unreadable: dict[Path, str] = field(default_factory=dict)
    field_strength: float | None = None
    phase_scale: PhaseScale = field(default_factory=PhaseScale)

    @property
    def grid(self) -> Image:
        return self.echoes[0].main.image

    @property
    def te(self) -> list[float]:
        return [echo.te for echo in self.echoes]

    @property
    def axis(self) -> Axis:
        return EchoTimes.checked(self.te)

    @property
    def files(self) -> list[Path]:
        parts = (part for echo in self.echoes for part in (echo.main, *echo.parts.values()))
        return list(dict.fromkeys(part.image.path for part in parts))

    def volumes(self, positions: Sequence[int], verify: bool = False) -> Iterator[np.ndarray]:
        """The magnitudes of these echoes."""
        echoes = [self.echoes[i] for i in positions]
        stored = _stream([echo.main for echo in echoes], verify)
        imaginary = _stream([echo.imaginary for echo in echoes if echo.imaginary], verify)
        for echo in echoes:
            count = len(echo.main.indices)
            magnitudes = (
                np.hypot(next(stored), next(imaginary)) if echo.imaginary else next(stored) for _ in range(count)
            )
            mean = next(magnitudes) if count == 1 else sum(magnitudes, np.zeros(1)) / count
            yield mean if echo.gain == 1 else mean * np.float32(echo.gain)
        for stream in (stored, imaginary):
            next(stream, None)  # the last file's checksum comes after its last volume

    def preview(self) -> list[np.ndarray]:
        """The first, the second and the last image, which show where the tissue and the air are."""
        return list(self.volumes([0, 1, -1]))

    def read(self, mask: np.ndarray) -> tuple[np.ndarray, Repeats | None]:
        """The `signals`, and what any repeated volumes show of the noise."""
        return self.signals(mask), None

    def phases(self) -> Iterator[np.ndarray]:
        """Each echo's phase in radians, from its phase image, its two parts or its complex values."""
        parts = self.echoes[0].parts

        def stored(part: Part, dtype: type = np.float32) -> Iterator[np.ndarray]:
            return _stream([echo.parts[part] for echo in self.echoes], True, dtype)

        if Part.PHASE in parts and not parts[Part.PHASE].image.is_complex:
            turn, zero = self.phase_scale
            return ((volume - np.float32(zero)) * np.float32(2 * np.pi / turn) for volume in stored(Part.PHASE))
        if Part.IMAGINARY in parts:
            return (np.arctan2(*pair) for pair in zip(stored(Part.IMAGINARY), stored(Part.REAL), strict=True))
        return map(np.angle, stored(Part.PHASE if Part.PHASE in parts else Part.MAGNITUDE, np.complex64))

    def with_phase(self, magnitudes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The complex signals whose `magnitudes` are what `signals` gave."""
        signals = np.empty(magnitudes.T.shape, np.complex64)
        for echo, magnitude, phase in zip(signals, magnitudes.T, self.phases(), strict=True):
            angles = gather(phase, mask)
            with np.errstate(invalid="ignore"):
                echo.real, echo.imag = magnitude * np.cos(angles), magnitude * np.sin(angles)
        return signals.T

    def signals(self, mask: np.ndarray) -> np.ndarray:
        """(voxels, echoes), with the voxels in the order in which NIfTI stores them. Only one volume is held whole."""
        signals = np.empty((len(self.echoes), np.count_nonzero(mask)), np.float32)
        for position, volume in enumerate(self.volumes(range(len(self.echoes)), verify=True)):
            signals[position] = gather(volume, mask)
        return signals.T


def _stream(parts: Sequence[Volumes], verify: bool, dtype: type = np.float32) -> Iterator[np.ndarray]:
    """Neighbouring parts of one file share one pass through it."""
    for image, group in itertools.groupby(parts, key=lambda part: part.image):
        yield from image.read([index for part in group for index in part.indices], verify, dtype)


def gather(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The voxels in the mask, in the order in which NIfTI stores them."""
    return volume.T[mask.T]


def scatter(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The inverse of `gather`, with 0 outside the mask."""
    volume = np.zeros((*mask.shape, *values.shape[1:]), values.dtype, order="F")
    volume.swapaxes(0, 2)[mask.T] = values
    return volume


def about_unreadable(files: dict[Path, str], most: int = 20) -> list[str]:
    """A line for each file that had to be left out."""
    lines = [f"{path.name} {fault}" for path, fault in itertools.islice(files.items(), most)]
    return lines + ([f"{len(files) - most:,} more files cannot be read"] if len(files) > most else [])
