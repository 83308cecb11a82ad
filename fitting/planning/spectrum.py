"""The spectrum's grid and angle, from the echo times and the user's choices, and what its user should be told."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ..common.messages import InputError
from ..models.builtin.epg import echo_train
from ..models.builtin.spectrum import FEWEST_ECHOES
from .bounds import Bounds

# The usual grid for tissue: 40 times from 10 ms to 2 s, which for the usual 32 echoes is 6.25 times the last.
_SHORTEST, _LONGEST, _COUNT, _BEYOND_THE_LAST = 0.01, 2.0, 40, 6.25
_MOST_COUNT = 256
# A scanner's refocusing pulse needs this time. A bench-top instrument's is shorter, but is also nearly exact.
CLOSEST_SPIN_ECHOES = 0.003
# With fewer, the myelin water fraction is mostly noise.
_ENOUGH_ECHOES = 16


def with_grid(bounds: Bounds, is_table: bool) -> Bounds:
    """Images get the usual grid, so that their maps can be compared with others'. Tables get one that suits their
    times, with as many points to a decade, and so do images whose times are far from the usual."""
    given, te = bounds.model.constants, np.unique(bounds.protocol.positions)
    for name in ("T2_min", "T2_max", "cutoff", "T1", "spacing"):
        if given[name] is not None and not 0 < given[name] < math.inf:
            raise InputError(f"spectrum needs {name} to be positive, in seconds; got {given[name]:g}")
    if given["weight"] is not None and not 0 <= given["weight"] < math.inf:
        raise InputError(f"the weight of spectrum must be 0 or more; got {given['weight']:g}")
    if given["cutoff"] > 10:
        raise InputError(f"the cutoff of spectrum is in seconds, such as 0.04; got {given['cutoff']:g}")
    if len(te) < FEWEST_ECHOES:
        raise InputError(
            f"spectrum needs at least {FEWEST_ECHOES} echoes, but there are {len(te)}; mono can still give one T2"
        )

    first, last = te[te > 0][[0, -1]]
    is_usual = not is_table and first >= CLOSEST_SPIN_ECHOES and last <= _LONGEST
    shortest = given["T2_min"] or (_SHORTEST if is_usual else first)
    longest = given["T2_max"] or (_LONGEST if is_usual else _BEYOND_THE_LAST * last)
    if shortest >= longest:
        raise InputError(f"the grid of spectrum must rise, but T2_min is {shortest:g} s and T2_max is {longest:g} s")
    if shortest > last or longest < first:
        raise InputError(f"T2_min and T2_max are in seconds; a grid of {shortest:g} to {longest:g} s misses the echoes")
    as_dense = 1 + round((_COUNT - 1) * math.log(longest / shortest) / math.log(_LONGEST / _SHORTEST))
    count = (
        (_COUNT if is_usual else min(max(as_dense, 2), _MOST_COUNT)) if given["T2_count"] is None else given["T2_count"]
    )
    if count not in range(2, _MOST_COUNT + 1):
        raise InputError(f"T2_count must be a whole number from 2 to {_MOST_COUNT}; got {count:g}")
    model = bounds.model.given(T2_min=float(f"{shortest:.6g}"), T2_max=float(f"{longest:.6g}"), T2_count=int(count))
    return Bounds(model, bounds.ranges, bounds.protocol)


def with_angle(bounds: Bounds, known: Collection[str], sequence: str | None) -> tuple[Bounds, list[str]]:
    """The angle is 180° where there are no stimulated echoes to model, or no way to model them. A note says why."""
    model, te, perfect = bounds.model, np.unique(bounds.protocol.positions), (180.0, 180.0)
    if "angle" in known and "angle" in bounds.ranges:
        raise InputError("angle is both bounded and a known map; choose one")
    if "angle" in known or bounds.ranges.get("angle", perfect) != perfect:
        try:
            echo_train(te, model.constants)
        except InputError as error:
            raise InputError(f"spectrum models the refocusing angle by epg, and {error}") from None
        return bounds, []

    if "angle" in bounds.ranges:
        reasons = []
    elif sequence == "gradient echo":
        reasons = ["these are gradient echoes, whose spectrum is one of T2*"]
    elif not model.constants["count"]:
        reasons = ["the echoes are uneven" if _are_uneven(te) else "the phase graph cannot describe this train"]
    elif np.median(np.diff(te)) < CLOSEST_SPIN_ECHOES:
        reasons = ["the echoes are closer than a scanner's spin echoes; --bounds angle=50:180 would fit an angle"]
    else:
        return bounds, []
    plain = Bounds(model.given(spacing=None, first=None, count=None), {"angle": perfect}, bounds.protocol)
    return plain, [f"spectrum fits plain exponentials, as at an angle of 180°, because {reason}" for reason in reasons]


def _are_uneven(te: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(te)) > 0.2 * np.median(np.diff(te)))


def doubts(bounds: Bounds) -> list[str]:
    """What cannot be had from these echoes, and what still can."""
    model: Any = bounds.model
    te, cutoff, found = np.unique(bounds.protocol.positions), 1e3 * model.constants["cutoff"], []
    if not model.sees_myelin(te[0]):
        cause = f"the first echo, at {1e3 * te[0]:g} ms, is later than"
        cause = cause if 1e3 * te[0] > cutoff else "the grid of T2 lies on one side of"
        found.append(
            f"{cause} the cut-off of {cutoff:g} ms, so spectrum gives no mwf; its amplitudes and T2 still describe the "
            "water that the echoes see, and --fix cutoff=SECONDS divides that elsewhere"
        )
    elif len(te) < _ENOUGH_ECHOES:
        found.append(
            f"with only {len(te)} echoes, the mwf of spectrum is imprecise in a single voxel (see its mwf_sd); its T2, "
            "and the mwf of a region's mean curve, can still be used"
        )
    if _are_uneven(te) and not model.constants["count"]:
        found.append(
            "the echoes are uneven, so spectrum cannot allow for stimulated echoes; its results still hold if the "
            "refocusing was good, and if these are some of the echoes of an even train, --fix spacing=SECONDS helps"
        )
    return found
