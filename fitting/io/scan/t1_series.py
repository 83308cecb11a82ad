"""Scans that were filed as one series for each inversion time, or for each flip angle."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from ...common.messages import InputError, counted
from ...data.protocol import COLUMNS, FLIP, T1_COLUMNS, TI, Column
from ..nifti import require_same_grid
from ..readers import Wanted
from ..readers.base import NoTrain
from ..readers.description import Description, Part, difference, listed, natural_key
from .by_protocol import kept_volumes, stated
from .scan import Row, Scan, Volumes
from .trains import Group, Train, is_survey


class Series(NamedTuple):
    """`images` are the magnitudes, or else the real parts, in order of the `column` that varies."""

    column: Column
    images: Group

    @property
    def name(self) -> str:
        """What `--series` calls it."""
        return ",".join(image.series_name for image in self.images)

    def __str__(self) -> str:
        values = ", ".join(f"{self.column.display_factor * stated(one, self.column.name):g}" for one in self.images)
        return f"{self.column.contrast}, at {values} {self.column.display_unit}"


def find_series(images: Group) -> list[Series]:
    """Those that the single volumes among the images could make up."""
    single = [
        one for one in images if not (one.exclusion or one.is_4d or one.times[1:] or one.b_file or is_survey(one))
    ]
    for part in (Part.MAGNITUDE, Part.REAL):
        groups: dict[tuple[Column, Hashable], Group] = defaultdict(list)
        for image in (image for image in single if image.part == part):
            likeness = image.origin._replace(series=""), image.image_type, image.plane, _size(image)
            if stated(image, "ti"):
                groups[TI, likeness].append(image)
            elif stated(image, "flip") and image.settings.sequence != "spin echo":
                groups[FLIP, likeness].append(image)
        found = [in_order(column, group) for (column, _), group in groups.items()]
        if found := [one for one in found if len({stated(image, one.column.name) for image in one.images}) > 1]:
            return found
    return []


def in_order(column: Column, images: Group) -> Series:
    return Series(column, sorted(images, key=lambda image: (stated(image, column.name), natural_key(image.stem))))


def _size(image: Description) -> Hashable:
    """Without the slices, so that a stack which has lost one is reported, and is not left out."""
    return image.image.shape[:2] if image.is_readable else None


def assemble_series(images: Group, wanted: Wanted, by_name: bool) -> tuple[Scan, Train]:
    """The one scan among the images. Unless the user named them, nothing but the column may vary, or an inversion
    recovery's repetition time with it."""
    names = {name.strip().lstrip("0") for name in wanted.series.split(",")} if wanted.series else None
    named = [image for image in images if names is None or image.series_name.lstrip("0") in names]
    for name in (names or set()) - {image.series_name.lstrip("0") for image in named}:
        raise InputError(f"there is no series {name or 0}")
    found = [one for one in find_series(named) if wanted.along not in T1_COLUMNS or wanted.along == one.column.name]
    if not found:
        quantity = COLUMNS[wanted.along].quantity if wanted.along in T1_COLUMNS else "inversion time or flip angle"
        raise NoTrain(f"the headers do not give each volume's {quantity}, or it does not vary; give it with --protocol")
    if len(found) > 1:
        lines = [f"--series {one.name}   {one}" for one in found]
        raise InputError("\n  ".join([f"the input holds {len(found)} scans for T1; choose one:", *lines]))

    (series,) = found
    is_chosen = by_name or names is not None
    unused = [image for image in named if image not in series.images and image.part == series.images[0].part]
    for image in (image for image in unused if image.fault and stated(image, series.column.name)):
        raise InputError(str(image.fault))
    if unused and is_chosen:
        raise InputError(f"{listed(unused)} cannot be part of the {series}: {_why_not(unused[0], series)}")
    if not is_chosen:
        _require_evident(series)
    scan, train = as_scan(series, images, wanted)
    scan.notes += [f"skipped {listed(unused)}: not part of the {series.column.contrast}"] if unused else []
    return scan, train


def _why_not(image: Description, series: Series) -> str:
    return image.exclusion or difference(series.images[0], image) or "its type, its grid or its sequence differs"


def _require_evident(series: Series) -> None:
    """Images that repeat a value, or gradient echoes of unlike timing, may well be weighted by something else."""
    values = [stated(image, series.column.name) for image in series.images]
    if len(set(values)) < len(values):
        doubt = f"two images have the same {series.column.quantity}"
    elif series.column is FLIP and _differ([stated(image, "tr") for image in series.images]):
        doubt = "their repetition times differ"
    else:
        return
    _require_one_contrast(series)
    raise InputError(
        f"these may be a scan for T1 ({series}), but {doubt}; list those that belong together, as in "
        f"--series {series.name}"
    )


def _require_one_contrast(series: Series) -> None:
    settings = {"echo times": [image.times[0] for image in series.images if image.times]}
    settings["flip angles"] = [stated(image, "flip") for image in series.images if series.column is TI]
    for quantity in (quantity for quantity, values in settings.items() if _differ(values)):
        raise InputError(
            f"the images mix contrasts, since both their {quantity} and their {series.column.quantity}s differ; choose "
            f"from --series {series.name} those in which only one does, or give --protocol and a model of your own"
        )


def _differ(values: list[float]) -> bool:
    known = [value for value in values if value]
    return bool(known) and not math.isclose(min(known), max(known), rel_tol=0.005)


def as_scan(series: Series, others: Group, wanted: Wanted) -> tuple[Scan, Train]:
    """With the protocol that the headers state. The phase, or the other parts, may be among the `others`."""
    column, images, notes = series.column, series.images, list[str]()
    if wanted.te_unit:
        raise InputError(f"--te-unit belongs to echo trains, and this is a scan at several {column.quantity}s")
    _require_one_contrast(series)
    for image in images:
        if image.image.volumes > 1 or not stated(image, column.name):
            fault = f"holds {counted(image.image.volumes, 'volume')}" if image.is_4d else f"has no {column.bids_key}"
            raise InputError(f"{image.path.name} {fault}; give each volume's {column.quantity} with --protocol")
        require_same_grid(images[0].image, image.image)

    periods = [stated(image, "tr") for image in images]
    if any(periods) and not all(periods):
        raise InputError(f"{images[periods.index(0)].path.name} states no repetition time, though the others do")
    periods = periods if _differ(periods) else periods[:1] * len(periods)
    companions: dict[Part, Group] = defaultdict(list)
    rows = []
    for place in kept_volumes(wanted.volume, len(images), notes):
        image, parts = images[place], {images[place].part: images[place]} | _other_parts(images[place], others, column)
        for part, one in parts.items():
            require_same_grid(image.image, one.image)
            companions[part] += [one] * (one is not image)
        if parts.keys() == {Part.REAL}:  # a phase-sensitive reconstruction
            parts = {Part.MAGNITUDE: image}
        columns = {column.name: stated(image, column.name)} | ({"tr": periods[place]} if periods[place] else {})
        volumes = {part: Volumes(one.image, (0,)) for part, one in parts.items()}
        rows.append(Row(volumes, columns, image.gain / images[0].gain, place))
    shared = set.intersection(*(set(row.parts) for row in rows))
    if not shared & {Part.MAGNITUDE, Part.REAL}:
        raise InputError(f"only some of the real parts of the {series} have an imaginary part")
    rows = [row._replace(parts={part: one for part, one in row.parts.items() if part in shared}) for row in rows]

    numbers = ",".join(filter(None, (image.origin.series for image in images)))
    source = images[0].timing.source.replace("header", "headers").replace("sidecar", "sidecars")
    scan = Scan(rows, f"from {source}", numbers or None, notes, images[0].settings)
    return scan, Train("", images, {part: group for part, group in companions.items() if group and part in shared})


def _other_parts(image: Description, others: Group, column: Column) -> dict[Part, Description]:
    """Those with the same settings. Of several, the one that was filed next."""
    parts = {}
    for part in (Part.PHASE, Part.REAL, Part.IMAGINARY) if image.part == Part.MAGNITUDE else (Part.IMAGINARY,):
        alike = [
            one
            for one in others
            if one.part == part and not one.exclusion and one.is_readable and one.times == image.times
            if stated(one, column.name) and not difference(image, one)
        ]
        later = [one for one in alike if natural_key(one.series_name) >= natural_key(image.series_name)]
        if alike:
            parts[part] = min(later or alike, key=lambda one: natural_key(one.series_name))
    # A real part alone is no complex signal.
    return {part: one for part, one in parts.items() if part != Part.REAL or Part.IMAGINARY in parts}
