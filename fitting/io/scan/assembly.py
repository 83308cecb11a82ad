"""From the images of one train to its echoes: which volume of which file each is, and when."""

import itertools
import re

import numpy as np

from ...common.messages import InputError, counted
from ...data import appearance
from ..nifti import MAX_ECHOES, Image, require_same_grid
from ..readers.base import Wanted
from ..readers.description import Description, Part, natural_key
from ..tables.echo_times import Times, in_seconds
from . import parts
from .scan import Row, Scan, Volumes, chosen_volumes, places_in_train
from .trains import Train

# The images of one echo, or of all the echoes if they lie along axis 4, by the part that they show.
Images = dict[Part, Image]


def assemble(train: Train, wanted: Wanted) -> Scan:
    """Every header is checked here, before any large read. The user's echo times replace those of the images."""
    given, te_unit, volume = wanted.times, wanted.te_unit, wanted.volume
    first, notes = train.echoes[0], []
    _require_at_most(len(train.echoes))
    _require_every_slice(train.echoes)
    images = {echo: _images(train, echo) for echo in train.echoes}
    for image in (image for by_part in images.values() for image in by_part.values()):
        require_same_grid(first.image, image)
        _require_equally_long(first.image, image)
    if first.part == Part.REAL:
        notes.append("the modulus of the real and imaginary parts is used")
    if len(images) == 1:
        echoes, times = _along_axis_4(first, images[first], given, volume, notes)
    else:
        echoes, times = _one_to_a_file(images, given, volume, notes)

    if len(set(times.values)) == 1:
        raise InputError(f"every echo time in {times.source} is {times.values[0]:g}; give the true times with --te")
    seconds, how = in_seconds(times, te_unit, usual=None if given else first.timing.usual_unit)
    constant = {name: wanted.protocol[name][0] for name in wanted.protocol.names[1:]} if wanted.protocol else {}
    echoes = [
        echoes[i]._replace(columns={"te": float(seconds[i])} | constant) for i in np.argsort(seconds, kind="stable")
    ]
    scan = Scan(echoes, f"taken from {times.source} and {how}", train.name or None, notes, first.settings)
    places = places_in_train(sorted(seconds))
    if missing := sorted(set(range(1, places[-1])) - set(places)):
        notes.append(f"the times are evenly spaced but for a gap at echo {', '.join(map(str, missing[:8]))}")
    return scan


def _images(train: Train, echo: Description) -> Images:
    if echo.part != Part.REAL:
        return {Part.MAGNITUDE: echo.image}
    return {Part.REAL: echo.image, Part.IMAGINARY: train.companion(echo, Part.IMAGINARY).image}


def _require_every_slice(echoes: list[Description]) -> None:
    fullest = max((echo.image.shape for echo in echoes), key=lambda shape: shape[2])
    for number, echo in enumerate(sorted(echoes, key=lambda echo: echo.times), 1):
        if echo.image.shape[:2] == fullest[:2] and (lacking := fullest[2] - echo.image.shape[2]):
            raise InputError(
                f"echo {number} ({echo.path}) lacks {'a slice' if lacking == 1 else f'{lacking} slices'}: it has "
                f"{echo.image.shape[2]} of {fullest[2]}; files are missing, so copy or export the series again"
            )


def _along_axis_4(
    echo: Description, images: Images, given: Times | None, volume: str | None, notes: list[str]
) -> tuple[list[Row], Times]:
    image = echo.image
    if image.volumes == 1:
        raise InputError(_about_a_lone_volume(image, len(given.values) if given else len(echo.times)))
    if volume is not None:
        raise InputError("--volume chooses from a time series in each echo's file, but here axis 4 is the echoes")
    _require_at_most(image.volumes)

    times = given or _stated_times([echo])
    echoes = [{part: Volumes(stack, (i,)) for part, stack in images.items()} for i in range(image.volumes)]
    if len(images) == 1 and (pairs := _magnitudes_among_phases(image, times.values)):
        magnitudes = [magnitude for magnitude, _ in pairs]
        notes.append(f"half of the volumes are phase; the magnitudes are volumes {magnitudes[0]}, {magnitudes[1]}, …")
        if len(times.values) == image.volumes:
            times = times._replace(values=times.values[magnitudes])
        echoes = [{Part.MAGNITUDE: Volumes(image, (i,)), Part.PHASE: Volumes(image, (j,))} for i, j in pairs]
    _require_a_time_each(times, len(echoes), f"{image.path} has {image.volumes} volumes", given)
    return [Row(by_part) for by_part in echoes], times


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


def _magnitudes_among_phases(image: Image, times: np.ndarray) -> list[tuple[int, int]]:
    """Each magnitude's volume and its phase's, if half are phases: after, before or between the magnitudes."""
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
                return list(zip(magnitudes, phases, strict=True))
    return []


def _is_phase(image: Image, indices: list[int]) -> bool:
    return appearance.is_phase(parts.samples([(image, index) for index in indices]))


def _one_to_a_file(
    images: dict[Description, Images], given: Times | None, volume: str | None, notes: list[str]
) -> tuple[list[Row], Times]:
    ordered = _in_echo_order(list(images), given)
    if ordered != list(images):
        notes.append(f"the times were paired with the files in this order: {', '.join(e.path.name for e in ordered)}")
    if ordered[0].part == Part.REAL:
        chosen = _from_time_series(volume, ordered[0].image.volumes, notes)
        layout = {Part.REAL: chosen, Part.IMAGINARY: chosen}
    else:
        layout = _layout_of_axis_4(
            [echo.image for echo in sorted(ordered, key=lambda description: description.times)], volume, notes
        )

    gains = [echo.gain for echo in ordered]
    if np.allclose(gains, gains[0], rtol=1e-6, atol=0):
        gains = [1.0] * len(ordered)
    else:
        notes.append("the files hold Philips display values on different scales; each was divided by its two slopes")

    echoes = []
    for echo, gain in zip(ordered, gains, strict=True):
        by_part = {part: Volumes(images[echo].get(part, echo.image), indices) for part, indices in layout.items()}
        echoes.append(Row(by_part, {}, gain, echo.echo_number))
    times = given or _stated_times(ordered)
    _require_a_time_each(times, len(echoes), f"there are {len(echoes)} echo files", given)
    return echoes, times


def _layout_of_axis_4(images: list[Image], volume: str | None, notes: list[str]) -> dict[Part, tuple[int, ...]]:
    """The volumes of each part in an echo's file. Unlike parts are never averaged, whatever `volume` says."""
    count = images[0].volumes
    told = parts.tell_apart([[(image, index) for image in images] for index in range(min(count, 5))])
    if told:
        *others, last = sorted(told, key=told.__getitem__)
        held = f"axis 4 holds the {', the '.join(others)} and the {last}"
        if volume not in (None, "mean") and chosen_volumes(volume, count) != (told.get(Part.MAGNITUDE),):
            raise InputError(f"{held}, and not a time series; leave out --volume")
        used = f"the magnitude, volume {told[Part.MAGNITUDE]}," if Part.MAGNITUDE in told else "their modulus"
        notes.append(f"{held}; {used} is used")
        return {part: (index,) for part, index in told.items()}

    # A real part may be positive at the first echo, and noise may be signed at the last.
    magnitudes = parts.magnitudes_in(images[len(images) // 2]) if count > 1 else [0]
    if len(magnitudes) < count and not (volume and set(chosen_volumes(volume, count)) <= set(magnitudes)):
        raise InputError(
            f"axis 4 of {images[0].path} mixes magnitudes with phase or signed parts, which must not be averaged; "
            f"choose the magnitudes with --volume {','.join(map(str, magnitudes))}"
        )
    return {Part.MAGNITUDE: _from_time_series(volume, count, notes)}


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


def _require_at_most(echoes: int) -> None:
    if echoes > MAX_ECHOES:
        raise InputError(f"there are {echoes:,} echoes, above the limit of {MAX_ECHOES:,} for images")


def _require_equally_long(first: Image, other: Image) -> None:
    if other.volumes != first.volumes:
        raise InputError(f"{other.path} has {other.volumes} volumes, but {first.path} has {first.volumes}")


def _require_a_time_each(times: Times, echoes: int, holder: str, given: Times | None) -> None:
    if len(times.values) != echoes:
        cure = "" if given else "; if axis 4 is time, give every echo's file, and otherwise give the times with --te"
        cure += "" if given else ", the b-values of a diffusion scan with --bval, or other settings with --protocol"
        raise InputError(f"{holder}, but {times.source} gives {counted(len(times.values), 'echo time')}{cure}")


def _stated_times(echoes: list[Description]) -> Times:
    seen: dict[float, Description] = {}
    for echo in echoes:
        if not echo.times:
            lacking = "sidecar with an EchoTime" if echo.timing.source == "the sidecar" else "EchoTime"
            or_diffusion = ", or if it is a diffusion scan, its b-values with --bval" if len(echoes) == 1 else ""
            or_diffusion += ", or if something else varies, a table with --protocol"
            raise InputError(f"{echo.path} has no {lacking}; give the echo times with --te{or_diffusion}")
        if len(echoes) > 1 and len(echo.times) > 1:
            raise InputError(f"the sidecar of {echo.path} lists several echo times; fit one 4-D file at a time")
        twin = seen.setdefault(echo.times[0], echo)
        if twin is not echo:
            raise InputError(
                f"{twin.path.name} and {echo.path.name} have the same EchoTime, {echo.times[0]:g}; if they are "
                "different echoes, give the true times with --te"
            )
    values, (source, unit, _) = [time for echo in echoes for time in echo.times], echoes[0].timing
    if echoes[0].timing.usual_unit:
        _require_one_unit(np.sort(values))
    return Times(np.array(values), unit, f"{source}s" if len(echoes) > 1 else source)


def _require_one_unit(times: np.ndarray) -> None:
    for earlier, later in itertools.pairwise(times[times > 0]):
        if later > 200 * earlier and later >= 0.4:
            raise InputError(
                f"the sidecars' echo times jump from {earlier:g} to {later:g}, as if their units differed; give the "
                "true times with --te"
            )


def _in_echo_order(echoes: list[Description], given: Times | None) -> list[Description]:
    """The order in which the files are paired with the times of --te."""
    if given is None or (np.diff(given.values) < 0).any():
        return echoes
    times = [echo.times for echo in echoes]
    if all(times) and len(set(times)) == len(times):
        return sorted(echoes, key=lambda echo: echo.times)
    numbers = [echo.echo_number or 1 for echo in echoes]
    if len(set(numbers)) == len(numbers):
        return sorted(echoes, key=lambda echo: echo.echo_number or 1)
    return in_natural_order(echoes)


def in_natural_order(echoes: list[Description]) -> list[Description]:
    """A wildcard lists 10 before 2, with or without regard to punctuation. Any other order is the user's own."""
    names = [str(echo.path) for echo in echoes]
    letters = [re.sub(r"[\W_]", "", name).lower() for name in names]
    alike = len({re.sub(r"[_.-]?(echo|e)?[_-]?\d+(\.\d+)?", "", str(e.path.with_name(e.stem))) for e in echoes}) == 1
    if alike and (names == sorted(names) or letters == sorted(letters)):
        return sorted(echoes, key=lambda echo: natural_key(str(echo.path.with_name(echo.stem))))
    return echoes
