"""A multi-echo scan: which volume of which file each echo is, and when."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.words import counted
from .echo_times import Times, in_seconds
from .masks import require_same_grid
from .nifti import Image
from .series import Entry, natural_key

MAX_ECHOES = 4096


class Echo(NamedTuple):
    """The mean of `volumes` of an image, at `te` seconds."""

    image: Image
    volumes: tuple[int, ...]
    te: float


@dataclass
class Scan:
    """`echoes` are in order of time. `timing` says where the times came from, and `notes` what else was decided."""

    echoes: list[Echo]
    timing: str
    series: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def grid(self) -> Image:
        return self.echoes[0].image

    @property
    def te(self) -> list[float]:
        return [echo.te for echo in self.echoes]

    def volumes(self, positions: Sequence[int], verify: bool = False) -> Iterator[np.ndarray]:
        """Neighbouring echoes of one file share one pass through it."""
        for image, group in itertools.groupby((self.echoes[i] for i in positions), key=lambda echo: echo.image):
            echoes = list(group)
            stream = image.read([index for echo in echoes for index in echo.volumes], verify)
            for echo in echoes:
                count = len(echo.volumes)
                yield next(stream) if count == 1 else sum(itertools.islice(stream, count), np.zeros(1)) / count
            next(stream, None)

    def signals(self, mask: np.ndarray) -> np.ndarray:
        """(voxels, echoes), with the voxels in the order in which NIfTI stores them. Only one volume is held whole."""
        signals = np.empty((len(self.echoes), np.count_nonzero(mask)), np.float32)
        for position, volume in enumerate(self.volumes(range(len(self.echoes)), verify=True)):
            signals[position] = gather(volume, mask)
        return signals.T


def gather(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return volume.T[mask.T]


def scatter(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The inverse of `gather`, with 0 outside the mask."""
    volume = np.zeros((*mask.shape, *values.shape[1:]), values.dtype, order="F")
    volume.swapaxes(0, 2)[mask.T] = values
    return volume


def assemble(entries: list[Entry], given: Times | None, te_unit: str | None, volume: str | None) -> Scan:
    """Every header is checked here, before any large read."""
    images = {entry.path: Image(entry.path) for entry in entries}
    first = images[entries[0].path]
    for image in images.values():
        require_same_grid(first, image)
    notes: list[str] = []

    sources: list[tuple[Image, tuple[int, ...]]]
    if len(entries) == 1:
        if first.volumes == 1:
            raise InputError(
                f"{first.path} holds one 3-D volume; give a 4-D file, or every echo's file, or their folder. "
                "A single slice needs the shape (x, y, 1, echoes)"
            )
        if volume is not None:
            raise InputError("--volume chooses from a time series in each echo's file, but here axis 4 is the echoes")
        sources = [(first, (index,)) for index in range(first.volumes)]
    else:
        listed, entries = entries, _in_echo_order(entries, given)
        if entries != listed:
            notes.append(
                f"the times were paired with the files in this order: {', '.join(e.path.name for e in entries)}"
            )
        chosen = _choose_volumes([images[entry.path] for entry in entries], volume, notes)
        sources = [(images[entry.path], chosen) for entry in entries]
    if len(sources) > MAX_ECHOES:
        raise InputError(f"there are {len(sources):,} echoes, above the limit of {MAX_ECHOES:,} for images")

    times = given or _sidecar_times(entries)
    if len(times.values) != len(sources):
        holder = (
            f"{first.path} has {len(sources)} volumes" if len(entries) == 1 else f"there are {len(sources)} echo files"
        )
        cure = "" if given else "; if axis 4 is time, give every echo's file, and otherwise give the times with --te"
        raise InputError(f"{holder}, but {times.source} gives {counted(len(times.values), 'echo time')}{cure}")
    if len(set(times.values)) == 1:
        raise InputError(f"every echo time in {times.source} is {times.values[0]:g}; give the true times with --te")
    seconds, how = in_seconds(times, te_unit, usual=None if given else "ms" if entries[0].is_from_spm else "s")
    echoes = sorted((Echo(*source, float(t)) for source, t in zip(sources, seconds, strict=True)), key=lambda e: e.te)
    return Scan(echoes, f"from {times.source}, {how}", notes=notes)


def _sidecar_times(entries: list[Entry]) -> Times:
    seen: dict[float, Entry] = {}
    for entry in entries:
        if not entry.echo_times:
            raise InputError(f"{entry.path} has no sidecar with an EchoTime; give the echo times with --te")
        if len(entries) > 1 and len(entry.echo_times) > 1:
            raise InputError(f"the sidecar of {entry.path} lists several echo times; fit one 4-D file at a time")
        twin = seen.setdefault(entry.echo_times[0], entry)
        if twin is not entry:
            raise InputError(
                f"{twin.path.name} and {entry.path.name} have the same EchoTime, {entry.echo_times[0]:g}; "
                "give the true times with --te"
            )
    values = [time for entry in entries for time in entry.echo_times]
    return Times(np.array(values), None, "the sidecars" if len(entries) > 1 else "the sidecar")


def _in_echo_order(entries: list[Entry], given: Times | None) -> list[Entry]:
    """The order in which the files are paired with the times of --te."""
    if given is None or (np.diff(given.values) < 0).any():
        return entries
    times = [tuple(entry.echo_times) for entry in entries]
    if all(times) and len(set(times)) == len(times):
        return sorted(entries, key=lambda entry: entry.echo_times)
    numbers = [str(entry.field("EchoNumber") or 1) for entry in entries]
    if len(set(numbers)) == len(numbers):
        return sorted(entries, key=lambda entry: natural_key(str(entry.field("EchoNumber") or 1)))
    # A wildcard lists 10 before 2, with or without regard to punctuation. Any other order is the user's own.
    names = [str(entry.path) for entry in entries]
    letters = [re.sub(r"[\W_]", "", name).lower() for name in names]
    alike = len({re.sub(r"[_.-]?(echo|e)?[_-]?\d+", "", str(e.path.with_name(e.stem))) for e in entries}) == 1
    if alike and (names == sorted(names) or letters == sorted(letters)):
        return sorted(entries, key=lambda entry: natural_key(str(entry.path.with_name(entry.stem))))
    return entries


def _choose_volumes(images: list[Image], volume: str | None, notes: list[str]) -> tuple[int, ...]:
    """With a file for each echo, axis 4 is never echoes."""
    count = images[0].volumes
    for image in images:
        if image.volumes != count:
            raise InputError(f"{image.path} has {image.volumes} volumes, but {images[0].path} has {count}")
    if count in (3, 4) and volume in (None, "mean") and all(map(_starts_with_modulus, images)):
        notes.append("axis 4 holds magnitude, real and imaginary parts; the magnitude is used")
        return (0,)
    if volume is None and count == 1:
        return (0,)
    if volume == "mean":
        notes.append(f"axis 4 is time; the mean of its {count} volumes is used")
        return tuple(range(count))
    if volume is not None and volume.isdecimal() and int(volume) < count:
        notes.append(f"volume {int(volume)} of each file is used, counting from 0")
        return (int(volume),)
    raise InputError(
        f"each echo's file holds {count} volumes, so axis 4 is time and not echoes; fit their mean with "
        f"--volume mean, or one of them with --volume N, from 0 to {count - 1}"
    )


def _starts_with_modulus(image: Image) -> bool:
    modulus, real, imaginary = (np.nan_to_num(v.astype(float)) for v in image.read([0, 1, 2], verify=False))
    return bool(np.linalg.norm(modulus - np.hypot(real, imaginary)) <= 0.05 * np.linalg.norm(modulus))


def chosen_echoes(count: int, skip: int, which: str | None) -> list[int]:
    """Positions, from 0, of the echoes to keep. `which` counts from 1, before any are skipped."""
    numbers = {None: range(1, count + 1), "odd": range(1, count + 1, 2), "even": range(2, count + 1, 2)}.get(which)
    if numbers is None:
        spans = [re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part) for part in str(which).split(",")]
        ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
        if len(ends) < len(spans) or not all(1 <= low <= high <= count for low, high in ends):
            raise InputError(f"--echoes takes odd, even, or numbers from 1 to {count} such as 1,3,5-8; got {which}")
        return _after(skip, sorted({n for low, high in ends for n in range(low, high + 1)}), count)
    return _after(skip, numbers, count)


def _after(skip: int, numbers: Sequence[int], count: int) -> list[int]:
    positions = [n - 1 for n in numbers if n > skip]
    if len(positions) < 2:
        raise InputError(f"that leaves {len(positions)} of the {count} echoes, and a fit needs at least 2")
    return positions
