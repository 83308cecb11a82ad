"""From the files of one series to its echoes."""

import itertools
import re

import numpy as np

from ..common.errors import InputError
from ..common.words import counted
from . import phase
from .echo_times import Times, in_seconds
from .entry import Entry, natural_key
from .masks import require_same_grid
from .nifti import Image
from .scan import Echo, Part, Scan
from .selection import chosen_volumes, places_in_train

MAX_ECHOES = 4096


def assemble(entries: list[Entry], given: Times | None, te_unit: str | None, volume: str | None) -> Scan:
    """Every header is checked here, before any large read. `given` are the user's times, if any."""
    for part in (*entries, *(entry.imaginary for entry in entries if entry.imaginary)):
        require_same_grid(entries[0].image, part.image)
    notes: list[str] = []
    if entries[0].imaginary:
        notes.append("the modulus of the real and imaginary parts is used")
    if len(entries) == 1:
        echoes, times = _along_axis_4(entries[0], given, volume, notes)
    else:
        echoes, times = _one_to_a_file(entries, given, volume, notes)

    if len(set(times.values)) == 1:
        raise InputError(f"every echo time in {times.source} is {times.values[0]:g}; give the true times with --te")
    seconds, how = in_seconds(times, te_unit, usual=None if given else "ms" if entries[0].is_from_spm else "s")
    echoes = sorted((echo._replace(te=float(t)) for echo, t in zip(echoes, seconds, strict=True)), key=lambda e: e.te)
    scan = Scan(echoes, f"from {times.source}, {how}", notes=notes, sequence=entries[0].sequence)
    _require_magnitudes(scan)
    places = places_in_train(scan.te)
    if missing := sorted(set(range(1, places[-1])) - set(places)):
        notes.append(f"the times are evenly spaced but for a gap at echo {', '.join(map(str, missing[:8]))}")
    return scan


def _along_axis_4(entry: Entry, given: Times | None, volume: str | None, notes: list[str]) -> tuple[list[Echo], Times]:
    image, partner = entry.image, entry.imaginary and entry.imaginary.image
    if image.volumes == 1:
        raise InputError(_about_a_lone_volume(image, len(given.values) if given else len(entry.echo_times)))
    if volume is not None:
        raise InputError("--volume chooses from a time series in each echo's file, but here axis 4 is the echoes")
    _require_at_most(image.volumes)
    _require_equally_long([image, partner or image])

    times, indices = given or _sidecar_times([entry]), list(range(image.volumes))
    if not partner and (magnitudes := _magnitudes_among_phases(image, times.values)):
        notes.append(f"half of the volumes are phase; the magnitudes are volumes {magnitudes[0]}, {magnitudes[1]}, …")
        if len(times.values) == image.volumes:
            times = times._replace(values=times.values[magnitudes])
        indices = magnitudes
    _require_a_time_each(times, len(indices), f"{image.path} has {image.volumes} volumes", given)
    return [Echo(Part(image, (i,)), 0, Part(partner, (i,)) if partner else None) for i in indices], times


def _about_a_lone_volume(image: Image, echoes: int) -> str:
    slices = image.shape[2]
    if echoes > 1 and slices % echoes == 0:
        return (
            f"{image.path} is 3-D, and its {slices} slices look like {echoes} echoes stacked along z; move the echoes "
            f"to axis 4, so that its shape is {(*image.shape[:2], slices // echoes, echoes)}, or convert it again"
        )
    return (
        f"{image.path} holds one 3-D volume; give a 4-D file, or every echo's file, or their folder. Echoes stacked "
        "along z must be moved to axis 4: a single slice needs the shape (x, y, 1, echoes)"
    )


def _magnitudes_among_phases(image: Image, times: np.ndarray) -> list[int]:
    """The volumes that are magnitudes, if the other half are their phases: after, before or between them."""
    count, half = image.volumes, image.volumes // 2
    if count % 2 or len(times) not in (half, count) or half < 2:
        return []
    indices = list(range(count))
    for one, other in ((indices[:half], indices[half:]), (indices[::2], indices[1::2])):
        if len(times) == count and (times[one] != times[other]).any():
            continue
        for magnitudes, phases in ((one, other), (other, one)):
            # Each half of an interleaved file holds both kinds, so every magnitude that is looked at must be one.
            if _is_phase(image, phases) and not _is_phase(image, magnitudes) and not _is_phase(image, magnitudes[:2]):
                return magnitudes
    return []


def _is_phase(image: Image, indices: list[int]) -> bool:
    return phase.is_phase(phase.samples([(image, index) for index in indices]))


def _one_to_a_file(
    listed: list[Entry], given: Times | None, volume: str | None, notes: list[str]
) -> tuple[list[Echo], Times]:
    _require_at_most(len(listed))
    entries = _in_echo_order(listed, given)
    if entries != listed:
        notes.append(f"the times were paired with the files in this order: {', '.join(e.path.name for e in entries)}")
    images = [entry.image for entry in entries]
    _require_equally_long([*images, *(entry.imaginary.image for entry in entries if entry.imaginary)])
    parts = None if entries[0].imaginary or volume not in (None, "mean") else _complex_parts(images, notes)
    volumes, imaginary_volumes = parts or (_from_time_series(volume, images[0].volumes, notes), None)

    gains = [entry.philips_gain for entry in entries]
    if np.allclose(gains, gains[0], rtol=1e-6, atol=0):
        gains = [1.0] * len(entries)
    else:
        notes.append("the files hold Philips display values on different scales; each was divided by its two slopes")

    echoes = []
    for entry, gain in zip(entries, gains, strict=True):
        imaginary = Part(entry.image, imaginary_volumes) if imaginary_volumes else None
        if entry.imaginary:
            imaginary = Part(entry.imaginary.image, volumes)
        number = entry.number("EchoNumber")
        echoes.append(Echo(Part(entry.image, volumes), 0, imaginary, gain, None if number is None else int(number)))
    times = given or _sidecar_times(entries)
    _require_a_time_each(times, len(echoes), f"there are {len(echoes)} echo files", given)
    return echoes, times


def _complex_parts(images: list[Image], notes: list[str]) -> tuple[tuple[int], tuple[int] | None] | None:
    """The magnitude's volume, or those of the real and the imaginary part, if that is what axis 4 holds."""
    count = images[0].volumes
    if count in (3, 4):
        for modulus, *parts in itertools.permutations(range(count), 3):
            if parts[0] < parts[1] and all(_is_modulus(image, modulus, *parts) for image in images):
                notes.append("axis 4 holds magnitude, real and imaginary parts; the magnitude is used")
                return (modulus,), None
    if count != 2:
        return None
    trains = [phase.samples([(image, index) for image in images]) for index in (0, 1)]
    if not any(map(phase.is_phase, trains)):
        return None
    for index in (0, 1):
        if not phase.is_phase(trains[index]) and not phase.has_negatives(trains[index]):
            notes.append(f"axis 4 holds magnitude and phase; the magnitude, volume {index}, is used")
            return (index,), None
    notes.append("axis 4 holds real and imaginary parts; their modulus is used")
    return (0,), (1,)


def _is_modulus(image: Image, *indices: int) -> bool:
    modulus, real, imaginary = (np.nan_to_num(volume.astype(float)) for volume in image.read(indices, verify=False))
    # A blank volume would make any two like volumes of a time series pass.
    has_both_parts = min(np.linalg.norm(real), np.linalg.norm(imaginary)) > 0 or indices == (0, 1, 2)
    return bool(
        has_both_parts and np.linalg.norm(modulus - np.hypot(real, imaginary)) <= 0.02 * np.linalg.norm(modulus)
    )


def _from_time_series(which: str | None, count: int, notes: list[str]) -> tuple[int, ...]:
    if which is None and count == 1:
        return (0,)
    volumes = chosen_volumes(which, count)
    if len(volumes) == 1:
        notes.append(f"volume {volumes[0]} of each file is used, counting from 0")
    elif len(volumes) == count:
        notes.append(f"axis 4 is time; the mean of its {count} volumes is used")
    else:
        notes.append(
            f"axis 4 is time; the mean of {len(volumes)} of its volumes, {volumes[0]} to {volumes[-1]}, is used"
        )
    return volumes


def _require_magnitudes(scan: Scan) -> None:
    train = [(echo.part.image, echo.part.volumes[0]) for echo in scan.echoes]
    if scan.echoes[0].imaginary or not phase.may_be_phase(*phase.samples(train[:1])):
        return
    if phase.is_phase(phase.samples(train)):
        raise InputError(
            f"{scan.grid.path} looks like phase, or one part of complex data, and not like a magnitude: its values "
            "swing about 0 or wrap round; give the magnitude images"
        )


def require_only_echoes(scan: Scan, signals: np.ndarray) -> None:
    """Refuse an image that swings about 0 between magnitudes, such as a field map that was given an echo time."""
    values = [phase.sample(echo) for echo in signals[:: 1 + len(signals) // 5000].T]
    for position, echo in enumerate(scan.echoes):
        others = values[:position] + values[position + 1 :]
        # Signed noise can make the last of a few echoes swing, though the others are still above it.
        may_be_noise = position == len(others) and values[position].std() < 0.1 * others[0].mean() and len(others) < 3
        if phase.swings(values[position]) and not may_be_noise and all(np.mean(own < 0) < 1e-3 for own in others):
            raise InputError(
                f"the echo at {1e3 * echo.te:g} ms, in {echo.part.image.path}, swings about 0 while the others are "
                "magnitudes; if it is a field map or phase, leave it out of the files or with --echoes"
            )


def _require_at_most(echoes: int) -> None:
    if echoes > MAX_ECHOES:
        raise InputError(f"there are {echoes:,} echoes, above the limit of {MAX_ECHOES:,} for images")


def _require_equally_long(images: list[Image]) -> None:
    for image in images:
        if image.volumes != images[0].volumes:
            raise InputError(f"{image.path} has {image.volumes} volumes, but {images[0].path} has {images[0].volumes}")


def _require_a_time_each(times: Times, echoes: int, holder: str, given: Times | None) -> None:
    if len(times.values) != echoes:
        cure = "" if given else "; if axis 4 is time, give every echo's file, and otherwise give the times with --te"
        raise InputError(f"{holder}, but {times.source} gives {counted(len(times.values), 'echo time')}{cure}")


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
    _require_one_unit(np.sort(values))
    return Times(np.array(values), None, "the sidecars" if len(entries) > 1 else "the sidecar")


def _require_one_unit(times: np.ndarray) -> None:
    for earlier, later in itertools.pairwise(times[times > 0]):
        if later > 200 * earlier and later >= 0.4:
            raise InputError(
                f"the sidecars' echo times jump from {earlier:g} to {later:g}, as if their units differed; give the "
                "true times with --te"
            )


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
    alike = len({re.sub(r"[_.-]?(echo|e)?[_-]?\d+(\.\d+)?", "", str(e.path.with_name(e.stem))) for e in entries}) == 1
    if alike and (names == sorted(names) or letters == sorted(letters)):
        return sorted(entries, key=lambda entry: natural_key(str(entry.path.with_name(entry.stem))))
    return entries
