"""Grouping images into echo trains. This is the only place that decides what belongs together."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from ...common.messages import InputError
from ..readers.description import COMPUTED, LOCALIZER, Description, Part, difference, natural_key
from . import parts

NO_TIME = "no EchoTime, so not an echo (such as the scanner's own map)"
ALONE = "not part of a multi-echo series"

_ECHO_IN_NAME = re.compile(r"[_.-]?(?<![a-z])(?:echo|e|te)[_-]?\d+(?:\.\d+)?(?:ms)?", re.IGNORECASE)
_SURVEY = re.compile(r"locali[sz]er|scout|survey", re.IGNORECASE)

Item = TypeVar("Item")
Group = list[Description]
LeftOut = dict[str, Group]  # the images that were left out for each reason


@dataclass(eq=False)
class Train:
    """The images of one acquisition.

    Attributes:
        name: What `--series` calls it.
        echoes: Its magnitude images, or its real parts if it has no magnitudes.
        companions: The images of its other parts, such as the phase.
        is_minor: Whether it is fitted only if it is asked for, or if there is nothing else.
    """

    name: str
    echoes: Group
    companions: dict[Part, Group] = field(default_factory=dict)
    is_minor: bool = False

    @property
    def series(self) -> list[str]:
        return list(dict.fromkeys(echo.origin.series for echo in self.echoes if echo.origin.series))

    def companion(self, echo: Description, part: Part) -> Description:
        """The image of that part that has the echo's name, or else its time."""
        others = self.companions.get(part, [])
        matches = [other for other in others if _bare(other.stem) == _bare(echo.stem)]
        if len(matches) != 1 or matches[0].times != echo.times:
            matches = [other for other in others if echo.times and other.times == echo.times] or matches
        if len(matches) != 1:
            raise InputError(f"{echo.path} is a {echo.part}, but {len(matches)} files could be its {part}")
        return matches[0]


def find_trains(images: Group, join_series: bool = True) -> tuple[list[Train], LeftOut]:
    """The trains among `images`, and the other images by the reason for which they were left out.

    Args:
        images: Descriptions from any reader.
        join_series: Whether to look for trains that were filed as one series for each echo.
    """
    left_out: LeftOut = defaultdict(list)
    for image in images:
        if image.exclusion:
            left_out[image.exclusion].append(image)

    found: dict[Part, list[Train]] = {}
    for part in Part:
        of_part = [image for image in images if image.part == part and not image.exclusion]
        groups = [group for series in _by_series(of_part) for group in _divide(series, left_out)]
        found[part] = _as_trains(groups, join_series, left_out)
    _sort_unmarked(found)

    trains = found[Part.MAGNITUDE]
    for train in trains:
        _find_companions(train, found)
    for real in found[Part.REAL]:
        _find_companions(real, {Part.IMAGINARY: found[Part.IMAGINARY]})
        if real.companions and not any(train.companions.get(Part.REAL) is real.echoes for train in trains):
            real.is_minor = True
            trains.append(real)

    kept = [group for train in trains for group in (train.echoes, *train.companions.values())]
    for part, others in found.items():
        for other in others:
            if other.echoes not in kept:
                left_out[part] += other.echoes
    _name_apart(trains)
    return trains, left_out


def require_alike(echoes: Group) -> None:
    """Refuse images that were asked for as one train, and cannot be one."""
    if clash := first_difference(echoes):
        raise InputError(clash)


def first_difference(echoes: Group) -> str | None:
    """A sentence on the first two images that cannot be echoes of one train."""
    first, *others = _alike(echoes) or [[]]
    for other in others[0] if others else []:
        for one in first:
            if reason := difference(one, other):
                return f"{one.path.name} and {other.path.name} are not echoes of one train: {reason}"
    return None


def are_namesakes(one: Description, other: Description) -> bool:
    """Whether their names differ only in the echo and the part."""
    return _bare(_pattern(one)) == _bare(_pattern(other)) or _bare(one.stem) == _bare(other.stem)


def is_survey(image: Description) -> bool:
    """Whether its name calls it a localizer."""
    return bool(_SURVEY.search(image.settings.name))


def have_a_time_each(images: Group) -> bool:
    return len({image.times for image in images if len(image.times) == 1}) == len(images)


def _by_series(images: Group) -> list[Group]:
    """An echo that lost its sidecar stays with its namesakes, so that it is never silently dropped."""
    patterns = _patterns(images)
    numbers = {patterns[image]: image.origin.series for image in images if image.origin.series}
    return _by(images, lambda image: image.origin.series or numbers.get(patterns[image], ""))


def _divide(series: Group, left_out: LeftOut) -> list[Group]:
    """The images of one series number, or those with none, as groups that may each be a train."""
    patterns = _patterns(series)
    is_numbered = any(image.origin.series for image in series)
    filed_together = [series] if is_numbered else _by(series, lambda image: _bare(patterns[image]))
    reasons = {image: reason for group in filed_together for image, reason in _intruders(group).items()}
    timed = [image for image in series if image.times and image not in reasons]
    if len(timed) > 1:
        for image in series:
            if not image.times and (image.has_metadata or patterns[image] != patterns[timed[0]]):
                reasons.setdefault(image, NO_TIME)
    for image, reason in reasons.items():
        left_out[reason if image.part == Part.MAGNITUDE else image.part].append(image)

    groups = []
    for members in _alike([image for image in series if image not in reasons]):
        by_name = _by(members, patterns.__getitem__)
        trains = sum(len(_times(group)) > 1 or len(group) > 1 for group in by_name)
        if (trains < 2 and have_a_time_each(members)) or (is_numbered and not trains):
            by_name = [members]
        groups += [subgroup for group in by_name for subgroup in _without_repeats(group)]
    return groups


def _without_repeats(group: Group) -> list[Group]:
    """One series may hold the same echoes twice: with and without a filter, or in several planes, as a localizer."""
    if have_a_time_each(group) or not all(image.times and image.is_readable for image in group):
        return [group]
    return _by(group, lambda image: (image.image_type, _place(image)))


def _place(image: Description) -> Hashable:
    return (image.image.affine.round(2) + 0.0).tobytes()


def _intruders(series: Group) -> dict[Description, str]:
    """Images that were filed among the echoes, but are of another type or in another plane, each with the reason."""

    def rank(kind: Group) -> tuple[bool, int, bool]:
        count, is_original = len(_times(kind)), not kind[0].is_derived
        return is_original and count > 1, count, is_original

    kinds = _by(series, lambda image: (image.image_type, image.plane))
    main = max(kinds, key=rank)
    reasons: dict[Description, str] = {}
    for kind in (kind for kind in kinds if kind is not main):
        is_lone = len(_times(kind)) == 1 < len(_times(main))
        if kind[0].is_derived and not main[0].is_derived:
            reasons |= dict.fromkeys(kind, COMPUTED)
        elif is_lone and kind[0].plane and main[0].plane and _is_across(kind[0].plane, main[0].plane):
            reasons |= dict.fromkeys(kind, LOCALIZER)
        elif is_lone and kind[0].image_type not in ((), main[0].image_type) and main[0].image_type:
            reasons |= dict.fromkeys(kind, COMPUTED)
    return reasons


def _is_across(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return max(abs(a - b) for a, b in zip(one, other, strict=True)) > 0.25


def _as_trains(groups: list[Group], join_series: bool, left_out: LeftOut) -> list[Train]:
    single = [group[0] for group in groups if len(group) == 1 and len(group[0].times) == 1 and group[0].origin.series]
    runs = _one_series_each(single) if join_series else []
    # Two single echoes are more often a field map, or a pair in and out of phase, than a train.
    trains = [Train(run[0].origin.series, run, is_minor=len(run) == 2) for run in runs]
    joined = {image for run in runs for image in run}
    for group in (group for group in groups if group[0] not in joined):
        if len(group) > 1 or group[0].is_4d or len(group[0].times) > 1:
            number = next(filter(None, (image.origin.series for image in group)), "")
            is_minor = is_survey(group[0]) or len(_times(group)) == 1 < len(group)
            trains.append(Train(number or _patterns(group)[group[0]], group, is_minor=is_minor))
        else:
            left_out[_why_alone(group[0], groups)] += group
    return sorted(trains, key=lambda train: natural_key(train.name))


def _one_series_each(images: Group) -> list[Group]:
    """Trains that were filed as one series for each echo. A time that comes again begins the next train."""

    def likeness(image: Description) -> Hashable:
        # A stack that has lost a slice must still join, to be reported. dcm2niix puts the study's date in names.
        place = _place(image) if image.image.shape[2] == 1 == slices else image.plane
        dates = tuple(re.findall(r"(?<!\d)(?:19|20)\d{12}(?!\d)", image.stem))
        return _label(image), dates, image.settings.sequence, image.image_type, place, image.image.shape[:2]

    slices = max((image.image.shape[2] for image in images if image.is_readable), default=0)
    ordered = sorted(images, key=lambda image: natural_key(image.origin.series))
    candidates = _by([image for image in ordered if image.is_readable], likeness)
    # A damaged echo joins its namesakes, so that it is reported.
    for image in (image for image in ordered if not image.is_readable):
        next((group for group in candidates if _label(group[0]) == _label(image)), []).append(image)

    runs: list[Group] = []
    for group in (group for similar in candidates for group in _alike(similar)):
        runs.append([])
        for image in group:
            if not have_a_time_each([*runs[-1], image]):
                runs.append([])
            runs[-1].append(image)
    return [run for run in runs if len(run) > 1]


def _why_alone(image: Description, groups: list[Group]) -> str:
    if image.part != Part.MAGNITUDE:
        return image.part
    if is_survey(image):
        return LOCALIZER
    namesakes = [first for first, *_ in groups if _label(first) == _label(image) and first.times != image.times]
    reason = next(filter(None, (difference(image, other) for other in namesakes)), None)
    return f"{ALONE}, and not joined to its namesakes since {reason}" if reason else ALONE


def _sort_unmarked(found: dict[Part, list[Train]]) -> None:
    """Tell by their values the parts of one acquisition that lost the tags which told them apart."""
    unmarked = [
        train
        for train in found[Part.MAGNITUDE]
        if len(_times(train.echoes)) > 1
        and all(not echo.stated_part and echo.is_readable and not echo.is_4d for echo in train.echoes)
    ]
    for same in _by(unmarked, lambda train: (frozenset(_times(train.echoes)), train.echoes[0].image.shape)):
        if len(same) == 1 or first_difference([train.echoes[0] for train in same]):
            continue
        stacks = [[(echo.image, 0) for echo in sorted(train.echoes, key=lambda echo: echo.times)] for train in same]
        told = parts.tell_apart(stacks)
        # Without a magnitude, nothing would mark the real part as one.
        for part, position in told.items() if Part.MAGNITUDE in told else ():
            found[Part.MAGNITUDE].remove(same[position])
            found[part].append(same[position])


def _find_companions(train: Train, found: dict[Part, list[Train]]) -> None:
    """Each other part is in the same series, or has the same name, or else is the next series with the same times."""
    first = train.echoes[0]

    def closeness(other: Train) -> tuple[bool, bool, bool, bool]:
        its_first = other.echoes[0]
        return (
            bool(first.origin.series) and its_first.origin.series == first.origin.series,
            _bare(_pattern(its_first)) == _bare(_pattern(first)),
            bool(first.times) and _times(other.echoes) == _times(train.echoes),
            natural_key(its_first.origin.series) >= natural_key(first.origin.series),
        )

    for part, others in found.items():
        candidates = [other for other in others if any(closeness(other)[:3]) and not difference(first, other.echoes[0])]
        if part != Part.MAGNITUDE and candidates:
            train.companions[part] = max(candidates, key=closeness).echoes


def _name_apart(trains: list[Train]) -> None:
    """Trains that share a series number are told apart by their files' names, or else are counted."""
    for same in _by(trains, lambda train: train.name):
        patterns = [_patterns(train.echoes)[train.echoes[0]] for train in same]
        for count, (train, pattern) in enumerate(zip(same, patterns, strict=True), 1):
            if len(same) > 1:
                train.name += f":{pattern if len(set(patterns)) == len(same) else count}"


def _alike(images: Group) -> list[Group]:
    """Groups within which no two images differ in study, patient or protocol."""
    groups: list[Group] = []
    # Comparing one image of each distinct header keeps this quick for thousands of echoes.
    for same in _by(images, lambda image: (image.origin._replace(series=""), image.settings._replace(name=""))):
        home = next((group for group in groups if not any(difference(same[0], member) for member in group)), None)
        if home is None:
            groups.append(same)
        else:
            home += same
    return [[image for image in images if image in members] for members in map(set, groups)]


def _patterns(images: Group) -> dict[Description, str]:
    """The first echo may have no number of its own, and a 4-D file is a series by itself."""
    siblings = {_pattern(image) for image in images}
    return {
        image: image.stem if image.stem in siblings or len(image.times) > 1 else _pattern(image) for image in images
    }


def _pattern(image: Description) -> str:
    """The name without its echo number."""
    name, found = _ECHO_IN_NAME.subn("", image.stem)
    return (name if found else re.sub(r"[_.-]?\d+(\.\d+)?$", "", name)) or "echo"


def _bare(stem: str) -> str:
    """The name without a word that calls it a magnitude."""
    return re.sub(r"_?part-mag|(^|_)mag(nitude)?(?![a-z])", "", stem, flags=re.IGNORECASE) or "echo"


def _label(image: Description) -> str:
    """What the protocol is called, without its numbers."""
    return re.sub(r"(?<!\b[tr])(?<![_.-][tr])\d+|[\W_]+", "", (image.settings.name or _pattern(image)).lower())


def _times(images: Group) -> set[float]:
    return {time for image in images for time in image.times}


def _by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
