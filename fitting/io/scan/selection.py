"""The echoes and the volumes that the user chose."""

import re
from collections.abc import Sequence

import numpy as np

from ...common.messages import InputError
from ...data.protocol import Protocol


def chosen_rows(protocol: Protocol, skip: int, which: str | None, numbers: Sequence[int | None] = ()) -> list[int]:
    """Those that --skip-echoes and --echoes leave. An echo train's come in order of time."""
    if protocol.is_echo_train:
        return protocol.order[chosen_echoes(protocol.in_order.values[0], skip, which, numbers)].tolist()
    if skip or which:
        these = "diffusion data; use --max-b" if "b" in protocol.varying else "data that are not one echo train"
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
    elif listed := _listed(which, 1, len(te)):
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
    listed = range(count) if which == "mean" else _listed(which or "", 0, count - 1)
    if not listed:
        raise InputError(
            f"each echo's file holds {count} volumes, so axis 4 is time and not echoes; fit their mean with --volume "
            f"mean, or choose from 0 to {count - 1}: one with --volume N, or the mean of some with --volume FIRST-LAST"
        )
    return tuple(listed)


def _listed(text: str, first: int, last: int) -> list[int]:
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
