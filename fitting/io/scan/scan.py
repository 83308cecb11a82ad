"""A scan as a table of volumes: where each row's images are, how it was acquired, and which rows the user chose."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.messages import InputError
from ...data.data import Settings
from ...data.protocol import Protocol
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


class Row(NamedTuple):
    """The images of one sample, by the part that they show, with its `columns` of the protocol. The volumes of a time
    series are averaged, and scaled by `gain`. `number` is the scanner's count of the echo, or the volume's place
    in a scan that a protocol describes. `direction` is that of a diffusion gradient."""

    parts: dict[Part, Volumes]
    columns: Mapping[str, float] = {}
    gain: float = 1.0
    number: int | None = None
    direction: np.ndarray | None = None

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
    """The `rows` of an echo train are in order of time. `timing` says where the protocol came from, and `notes` what
    else was decided.

    `settings` are those of its first image. `origin` describes an input that was converted,
    and whose files here are therefore temporary. If it `is_private`, the paths around it may name a patient.
    `warnings` are doubts about the input, and `unreadable` are files that had to be left out, each with its fault.
    `protocol_file` is where the b-values were found, if they lay beside the image. The voxels that are
    `without_phase` had it masked out.
    """

    rows: list[Row]
    timing: str
    series: str | None = None
    notes: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)
    origin: str | None = None
    is_private: bool = False
    warnings: list[str] = field(default_factory=list)
    unreadable: dict[Path, str] = field(default_factory=dict)
    phase_scale: PhaseScale = field(default_factory=PhaseScale)
    protocol_file: Path | None = None
    without_phase: np.ndarray | None = None

    @property
    def grid(self) -> Image:
        return self.rows[0].main.image

    @property
    def protocol(self) -> Protocol:
        return Protocol.of({name: [row.columns[name] for row in self.rows] for name in self.rows[0].columns})

    @property
    def files(self) -> list[Path]:
        parts = (part for row in self.rows for part in (row.main, *row.parts.values()))
        return [*dict.fromkeys(part.image.path for part in parts), *filter(None, [self.protocol_file])]

    def magnitudes(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        """Those of these rows. The files' checksums are verified, except in a glance at a few."""
        rows, verify = [self.rows[i] for i in positions], len(positions) >= min(4, len(self.rows))
        stored = _stream([row.main for row in rows], verify)
        imaginary = _stream([row.imaginary for row in rows if row.imaginary], verify)
        for row in rows:
            count = len(row.main.indices)
            magnitudes = (
                np.hypot(next(stored), next(imaginary)) if row.imaginary else next(stored) for _ in range(count)
            )
            mean = next(magnitudes) if count == 1 else sum(magnitudes, np.zeros(1)) / count
            yield mean if row.gain == 1 else mean * np.float32(row.gain)
        for stream in (stored, imaginary):
            next(stream, None)  # the last file's checksum comes after its last volume

    def phases(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        """Those of these rows, in radians: from a phase image, from two parts or from complex values."""
        parts = self.rows[0].parts

        def stored(part: Part, dtype: type = np.float32) -> Iterator[np.ndarray]:
            return _stream([self.rows[i].parts[part] for i in positions], True, dtype)

        if Part.PHASE in parts and not parts[Part.PHASE].image.is_complex:
            turn, zero = self.phase_scale
            zeros = np.float32(zero if self.without_phase is None else np.where(self.without_phase, np.nan, zero))
            return ((volume - zeros) * np.float32(2 * np.pi / turn) for volume in stored(Part.PHASE))
        if Part.IMAGINARY in parts:
            return (np.arctan2(*pair) for pair in zip(stored(Part.IMAGINARY), stored(Part.REAL), strict=True))
        return map(np.angle, stored(Part.PHASE if Part.PHASE in parts else Part.MAGNITUDE, np.complex64))


def _stream(parts: Sequence[Volumes], verify: bool, dtype: type = np.float32) -> Iterator[np.ndarray]:
    """Neighbouring parts of one file share one pass through it."""
    for image, group in itertools.groupby(parts, key=lambda part: part.image):
        yield from image.read([index for part in group for index in part.indices], verify, dtype)


def about_unreadable(files: dict[Path, str], most: int = 20) -> list[str]:
    """A line for each file that had to be left out."""
    lines = [f"{path.name} {fault}" for path, fault in itertools.islice(files.items(), most)]
    return lines + ([f"{len(files) - most:,} more files cannot be read"] if len(files) > most else [])


def chosen_rows(protocol: Protocol, skip: int, which: str | None, numbers: Sequence[int | None] = ()) -> list[int]:
    """Those that --skip-echoes and --echoes leave. An echo train's come in order of time."""
    if protocol.is_echo_train:
        return protocol.order[chosen_echoes(protocol.in_order.values[0], skip, which, numbers)].tolist()
    if skip or which:
        these = (
            "diffusion data; use --max-b or --volume" if "b" in protocol.varying else "data that are not one echo train"
        )
        raise InputError(f"--skip-echoes and --echoes do not apply to {these}")
    return list(range(len(protocol)))


def chosen_echoes(te: Sequence[float], skip: int, which: str | None, numbers: Sequence[int | None] = ()) -> list[int]:
    """Positions, from 0, of the echoes to keep, given their increasing times and any numbers that the scanner gave.

    `which` counts from 1, before any are skipped. Odd and even count places in the train, missing echoes included.
    """
    if which in ("odd", "even"):
        remainder = 1 if which == "odd" else 0
        positions = [i for i, place in enumerate(places_in_train(te, numbers)) if place % 2 == remainder]
    elif which is None:
        positions = list(range(len(te)))
    elif listed := listed_numbers(which, 1, len(te)):
        positions = [number - 1 for number in listed]
    else:
        raise InputError(f"--echoes takes odd, even, or numbers from 1 to {len(te)} such as 1,3,5-8; got {which}")
    positions = [position for position in positions if position >= skip]
    if len(positions) < 2:
        raise InputError(f"that leaves {len(positions)} of the {len(te)} echoes, and a fit needs at least 2")
    return positions


def places_in_train(te: Sequence[float], numbers: Sequence[int | None] = ()) -> list[int]:
    """Each echo's place from 1. A gap shows in evenly spaced times, and otherwise only in the scanner's numbers,
    which are less sure: some scanners number their maps too."""
    gaps = np.diff(te)
    if len(gaps) and gaps.min() > 0:
        steps = gaps / np.median(gaps[gaps < 1.1 * gaps.min()])
        is_regular = abs(steps - steps.round()).max() < 0.1 and np.mean(steps < 1.5) >= 0.5
        if is_regular:
            return np.cumsum([1, *steps.round()]).astype(int).tolist()
    known = [number for number in numbers if number is not None]
    if len(known) == len(te) and known == sorted(set(known)):
        return [1 + number - known[0] for number in known]
    return list(range(1, len(te) + 1))


def chosen_volumes(which: str | None, count: int) -> tuple[int, ...]:
    """The volumes of a time series to average, counting from 0."""
    listed = range(count) if which == "mean" else listed_numbers(which or "", 0, count - 1)
    if not listed:
        raise InputError(
            f"each echo's file holds {count} volumes, so axis 4 is time and not echoes; fit their mean with --volume "
            f"mean, or choose from 0 to {count - 1}: one with --volume N, or the mean of some with --volume FIRST-LAST"
        )
    return tuple(listed)


def listed_numbers(text: str, first: int, last: int) -> list[int]:
    """The numbers in a list such as 1,3,5-8 or 4-, or none if it is not one. A range includes both its ends."""
    numbers: set[int] = set()
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d+)\s*(?:([-:])\s*(\d*))?\s*", part)
        if not span:
            return []
        low = int(span[1])
        high = int(span[3] or last) if span[2] else low
        if not first <= low <= high <= last:
            return []
        numbers.update(range(low, high + 1))
    return sorted(numbers)
