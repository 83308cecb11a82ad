"""Choosing the train that the user means, and saying what else there was."""

import dataclasses
from collections.abc import Sequence

from ...common.messages import InputError
from ...data import appearance
from ..readers.base import NoTrain
from ..readers.description import FIELD_MAP, Description, Part, listed, natural_key
from . import parts
from .trains import (
    ALONE,
    NO_TIME,
    Group,
    LeftOut,
    Train,
    find_trains,
    first_difference,
    have_a_time_each,
    require_alike,
)


def choose_train(
    images: Group, series: str | None = None, by_name: bool = False, echoes: int | None = None
) -> tuple[Train, list[str]]:
    """The train to fit, and notes on the images that it leaves out.

    Args:
        images: Descriptions from any reader.
        series: The value of `--series`: a train's name, or the numbers of several series, with commas.
        by_name: Whether the user listed these files one by one. They may then have any names and series numbers.
        echoes: How many echo times the user gave.
    """
    if series and "," in series:
        return choose_train(_of_series(images, series.split(",")), by_name=True, echoes=echoes)
    by_name = by_name and series is None
    trains, left_out = find_trains(images, join_series=not by_name)
    notes: list[str] = []
    if not trains and not _strays(left_out) and (unmarked := _without_exclusions(images, by_name)):
        train, notes = choose_train(unmarked, series, by_name, echoes)
        return train, [f"the images are marked as {images[0].exclusion}, but there is nothing else to fit", *notes]
    if by_name and (together := _listed_together(images, trains, left_out, echoes)):
        trains = [together]
    elif not trains and not _strays(left_out):
        trains, left_out = [_mislabelled(images, left_out, by_name, notes)], {}
    if not trains:
        raise _no_train(left_out)

    train = _choose(trains, series)
    used = {*train.echoes, *(train.companions[Part.IMAGINARY] if train.echoes[0].part == Part.REAL else [])}
    unused = dict(left_out)
    for part, companions in train.companions.items():
        unused[part] = [*companions, *unused.get(part, [])]
    for other in trains if series is None else []:
        unused[f"another train, which --series {other.name} would fit"] = other.echoes
    for reason, group in unused.items():
        if skipped := [image for image in group if image not in used]:
            notes.append(f"skipped {listed(skipped)}: {reason}")
    return train, notes


def _of_series(images: Group, numbers: Sequence[str]) -> Group:
    wanted = [number.strip().lstrip("0") for number in numbers]
    if absent := [number for number in wanted if all(image.origin.series.lstrip("0") != number for image in images)]:
        raise InputError(f"there is no series {absent[0] or 0}")
    return [image for image in images if image.origin.series.lstrip("0") in wanted]


def _without_exclusions(images: Group, by_name: bool) -> Group:
    """A whole train may bear a mark, as water images do. Field maps are judged by their values instead."""
    all_marked = all(image.exclusion not in (None, FIELD_MAP) and image.is_readable for image in images)
    is_train = by_name or len({time for image in images for time in image.times}) > 1
    return [dataclasses.replace(image, exclusion=None) for image in images] if all_marked and is_train else []


def _strays(left_out: LeftOut) -> Group:
    """Magnitudes that belong to no train."""
    return [image for reason, group in left_out.items() if reason.startswith((ALONE, NO_TIME)) for image in group]


def _listed_together(images: Group, trains: list[Train], left_out: LeftOut, echoes: int | None) -> Train | None:
    """All the magnitudes as one train, unless they are plainly several."""
    strays = _strays(left_out)
    main = [train for train in trains if train.echoes[0].part == Part.MAGNITUDE]
    members = {*strays, *(echo for train in main for echo in train.echoes)}
    magnitudes = [image for image in images if image in members]
    companions: dict[Part, Group] = {part: left_out[part] for part in Part if left_out.get(part)}
    if not magnitudes and not trains and {Part.REAL, Part.IMAGINARY} <= companions.keys():
        require_alike(companions[Part.REAL])
        return Train("", companions.pop(Part.REAL), companions)
    if have_a_time_each(magnitudes):
        require_alike(magnitudes)
    if not strays or len(main) > 1 or (trains and len(magnitudes) != echoes and not have_a_time_each(magnitudes)):
        return None
    if trains and not main and len(magnitudes) == 1:
        return None
    require_alike(magnitudes)
    for part in companions:
        del left_out[part]
    for part, group in main[0].companions.items() if main else ():
        companions[part] = group + companions.get(part, [])
    return Train("", magnitudes, companions)


def _mislabelled(images: Group, left_out: LeftOut, by_name: bool, notes: list[str]) -> Train:
    """There is no magnitude by the labels. Some converters mislabel them, which shows in their values."""
    reasons = [reason for reason, group in left_out.items() if group]
    problem = f"there is no magnitude image to fit, only: {', '.join(reasons)}"
    if reasons not in ([Part.PHASE], [FIELD_MAP]):
        raise NoTrain(problem)
    in_order = sorted(images, key=lambda image: (image.times, natural_key(image.stem)))
    stack = [
        (image.image, index) for image in in_order for index in range(image.image.volumes if len(images) == 1 else 1)
    ]
    if not appearance.decays(parts.samples(stack)):
        raise NoTrain(problem)
    if not by_name:
        raise InputError(
            f"{problem}; yet their values decay like magnitudes, and if they are, list the files by name, as NIfTI"
        )
    notes.append(f"the files are marked as {reasons[0]}, but their values decay, so they are taken as magnitudes")
    return Train("", [dataclasses.replace(image, stated_part=Part.MAGNITUDE) for image in images])


def _no_train(left_out: LeftOut) -> InputError:
    """Advice is given only where following it could give a train."""
    strays = _strays(left_out)
    problem = "the input holds no readable multi-echo series"
    if damaged := next((image for image in strays if image.fault), None):
        return NoTrain(f"{problem}: {damaged.fault}")
    timed = [image for image in strays if image.times]
    if len(timed) > 1 and (clash := first_difference(timed)):
        return NoTrain(f"{problem}: {clash}")
    if len(timed) > 1 and have_a_time_each(timed) and all(image.origin.series for image in timed):
        numbers = ",".join(image.origin.series for image in timed)
        return NoTrain(f"{problem}; if these series are the echoes of one scan, join them with --series {numbers}")
    if strays[0].timing.source != "the sidecar":
        return NoTrain(f"{problem}, only images of one echo")
    return NoTrain(
        f"{problem}; if its files are echoes after all, perhaps named as runs, list them by name, and if one holds "
        "echoes stacked along z, move those to axis 4"
    )


def _choose(trains: list[Train], wanted: str | None) -> Train:
    if wanted is None:
        matches = [train for train in trains if not train.is_minor] or trains
    else:
        matches = [train for train in trains if train.name.lstrip("0") == wanted.lstrip("0")]
        matches = matches or [train for train in trains if wanted.lstrip("0") in train.series]
    if len(matches) == 1:
        return matches[0]

    studies = list(dict.fromkeys(_study(train.echoes[0]) for train in trains))
    problem = f"there is no magnitude series {wanted}" if not matches else f"there are {len(trains)} magnitude series"
    if len(studies) > 1:
        problem = f"the input holds {'two' if len(studies) == 2 else len(studies)} studies or patients, and {problem}"
    lines = []
    for train in trains:
        first, settings = train.echoes[0], train.echoes[0].settings
        facts = [f"--series {train.name}", listed(train.echoes), " ".join(first.image_type), settings.sequence]
        facts.append(f"TR {1e3 * settings.repetition_time:.5g} ms" if settings.repetition_time else "")
        facts.append(f"flip angle {settings.flip_angle:g}" if settings.flip_angle else "")
        facts.append(f"study {1 + studies.index(_study(first))}" if len(studies) > 1 else "")
        lines.append("   ".join(filter(None, facts)))
    raise (InputError if matches else NoTrain)("\n  ".join([f"{problem}; choose one with --series:", *lines]))


def _study(image: Description) -> tuple[str, ...]:
    return image.origin.study, image.origin.patient_id, image.origin.patient_name
