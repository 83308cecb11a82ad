"""The images of a diffusion scan: their b-values and directions, and which of them belong together."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...common.messages import InputError
from ...data.protocol import Protocol
from ...data.shells import MOST_UNWEIGHTED
from ..nifti import require_same_grid
from ..readers.description import Description, Part, difference, natural_key
from ..tables.protocols import checked_protocol, parse_b_values, read_directions
from ..tables.text import read_table_text
from .trains import Group

# The b-values of a series that maps the distortions scatter by less than this.
_LEAST_RANGE = 20


def is_diffusion(image: Description) -> bool:
    """Whether b-values lie beside it, and are not all unweighted, as they are in a series that maps the distortions."""
    if not image.b_file or image.exclusion or image.part != Part.MAGNITUDE:
        return False
    try:
        b = _listed(image)
    except InputError:
        return True  # the fault is reported if this image is the one to fit
    # Values as small as 1 or 2 are in another unit, which is reported too.
    return bool(b.max() > MOST_UNWEIGHTED or np.ptp(b) > _LEAST_RANGE or 0 < b.max() < 5)


def _listed(image: Description) -> np.ndarray:
    """Converters write no b-values for a series that has only b = 0."""
    return (
        parse_b_values(read_table_text(image.b_file), image.b_file) if image.b_file else np.zeros(image.image.volumes)
    )


def b_values_of(images: Group, notes: list[str]) -> tuple[Protocol, str]:
    """Those of all their volumes, and where they were found."""
    files = [image.b_file for image in images if image.b_file]
    for image in images:
        if not image.b_file and not (files and _may_be_unweighted(image)):
            raise InputError(f"there is no {image.stem}.bval beside {image.path}; give the b-values with --bval")
        if not image.b_file:
            notes.append(f"{image.path.name} has no b-values, so it is taken to be at b = 0")
        elif len(images) > 1 and (count := len(_listed(image))) != image.image.volumes:
            raise InputError(f"{image.path} has {image.image.volumes} volumes, but {image.b_file.name} gives {count}")
    if len(images) > 1:
        notes.append(f"these were joined into one scan: {'; '.join(map(in_brief, images))}")
    source = "the header" if images[0].timing.source == "the header" else ", ".join(file.name for file in files)
    return checked_protocol({"b": np.concatenate(list(map(_listed, images)))}, files[0]), source


def _may_be_unweighted(image: Description) -> bool:
    """A 4-D NIfTI file more likely lost its b-values."""
    return image.timing.source == "the header" or not image.is_4d


def directions_of(images: Group, b_file: Path | None, warnings: list[str]) -> list[np.ndarray | None]:
    """Each volume's, from beside the user's `b_file`, or else from beside each image. They serve only to check the
    volumes, so a fault in them is no reason to stop."""
    count = sum(image.image.volumes for image in images)
    try:
        if b_file and (given := read_directions(b_file, count)) is not None:
            return list(given)
        found = [read_directions(one.b_file, one.image.volumes) if one.b_file else None for one in images]
        if len(known := [directions for directions in found if directions is not None]) == len(images):
            return list(np.concatenate(known))
    except InputError as error:
        warnings.append(f"{error}, so the directions were not used to check the volumes")
    return [None] * count


def parts_of_one_scan(images: Group, spare: Sequence[Description], by_name: bool) -> Group:
    """The images, if they were given `by_name`, or if each has other shells and their names differ only in numbers.
    Otherwise none.

    If no image has an unweighted volume, the `spare` images of such a name are the unweighted series.
    """
    if not all(image.b_file for image in images):
        return images if by_name else []
    if all(_listed(image).min() > MOST_UNWEIGHTED for image in images):
        alike = (one for one in spare if (by_name or _pattern(one) == _pattern(images[0])) and one.is_readable)
        images = [*images, *(one for one in alike if one.b_file or _may_be_unweighted(one))]
    if by_name:
        return images
    shells = [{round(b, -2) for b in _listed(image) if b > MOST_UNWEIGHTED} for image in images]
    if len(set(map(_pattern, images))) > 1 or len(set().union(*shells)) < sum(map(len, shells)):
        return []
    try:
        for image in images:
            require_same_grid(images[0].image, image.image)
    except InputError:
        return []
    return sorted(images, key=lambda image: natural_key(image.series_name))


def _pattern(image: Description) -> tuple[str, ...]:
    """What the parts of one scan share. Images of opposite phase encodings are distorted differently."""
    return re.sub(r"\d+", "#", image.settings.name or image.stem), image.phase_encoding, *image.origin[1:]


def require_comparable(images: Group, b: np.ndarray) -> None:
    """Images of unlike timing can be joined only if each is scaled by its own unweighted volumes."""
    owns = np.split(b, np.cumsum([image.image.volumes for image in images])[:-1])
    can_be_scaled = all(own.min() <= MOST_UNWEIGHTED < own.max() for own in owns)
    times = sorted({image.times[0] for image in images if image.times})
    reasons = [difference(images[0], image, by_origin_alone=can_be_scaled) for image in images]
    if times and times[-1] > 1.005 * times[0] and not can_be_scaled:
        reasons.append(f"their echo times differ, at {', '.join(f'{_in_ms(time):g}' for time in times)} ms")
    for reason in filter(None, reasons):
        cure = "" if can_be_scaled else ", and not every one has its own unweighted volume to be scaled by"
        raise InputError(f"the diffusion images cannot be joined, since {reason}{cure}")


def in_brief(image: Description) -> str:
    """Such as "dwi.nii, with b up to 1000 and an echo time of 80 ms"."""
    try:
        facts = [f"b up to {_listed(image).max():g}"] if image.b_file else []
    except InputError:
        facts = []
    facts += [f"an echo time of {_in_ms(time):g} ms" for time in image.times[:1]]
    return image.path.name + (f", with {' and '.join(facts)}" if facts else "")


def _in_ms(time: float) -> float:
    """No diffusion scan has an echo time of a second, or of under a millisecond."""
    return time if time >= 1 else 1e3 * time
