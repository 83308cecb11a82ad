"""Grouping the volumes of a diffusion scan into shells."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.messages import InputError
from .protocol import Protocol

# Up to this b-value, the direction matters so little that volumes count as unweighted.
MOST_UNWEIGHTED = 100.0
# A shell whose mean is this little above the highest wanted b-value is still meant.
_ROUNDING = 1.02


class Shells(NamedTuple):
    """`volumes` has the indices of each row of `protocol`. The `unweighted` volumes are those of the lowest shell, if
    that is low. `notes` say what was decided."""

    protocol: Protocol
    volumes: list[tuple[int, ...]]
    unweighted: tuple[int, ...]
    notes: list[str]


class Checked(NamedTuple):
    """What a look at the volumes found. Those that are `no_repeats` differ from the others by more than their noise."""

    left_out: frozenset[int] = frozenset()
    no_repeats: frozenset[int] = frozenset()
    is_scaled: bool = False
    has_outliers: bool = False


def find_shells(
    protocol: Protocol, max_b: float | None = None, left_out: Collection[int] = (), average: bool = True
) -> Shells:
    """Group the volumes whose b-values scatter round one value, and whose other columns agree.

    Args:
        protocol: With a row for each volume.
        max_b: Shells above this are left out.
        left_out: Volumes that belong to no shell.
        average: If not, each volume is a shell of its own.
    """
    values, notes = protocol["b"].copy(), []
    values[list(left_out)] = np.nan
    distinct = np.unique(values[np.isfinite(values)])
    low, high = np.split(distinct, [_in_the_lowest_shell(distinct)])
    ends = [(low[0], low[-1])] if len(low) else []
    groups = _between(values, ends + _clusters(high))
    # Many lone volumes show a sweep, in which the others lie close together only by chance.
    if sum(len(group) == 1 for group in groups[1:]) > max(2, len(groups) / 4):
        groups = _between(values, ends + [(value, value) for value in high])
    if len(low) > 1 and average:
        notes.append(f"the b-values from {low[0]:g} to {low[-1]:g} s/mm² are one shell; --no-shells keeps them apart")
    if max_b is not None:
        kept = [group for group in groups if values[group].mean() <= _ROUNDING * max_b]
        if len(kept) < 2:
            raise InputError(
                f"a highest b-value of {max_b:g} s/mm² leaves {len(kept)} of the {len(groups)} shells, and a fit "
                "needs at least 2"
            )
        if len(kept) < len(groups):
            notes.append(
                f"{len(groups) - len(kept)} of the {len(groups)} shells lie above {max_b:g} s/mm², and are left out"
            )
        groups = kept
    if others := [protocol[name] for name in protocol.varying if name != "b"]:
        setting = np.unique(others, axis=1, return_inverse=True)[1].ravel()
        groups = [group[setting[group] == one] for group in groups for one in np.unique(setting[group])]
        # As acquired, so that the samples are still the user's own if none are averaged.
        groups.sort(key=lambda group: group[0])
    if len(groups) < 2:
        raise InputError(f"the b-values are one shell, at {protocol['b'].mean():.0f} s/mm²; a fit needs at least 2")
    lowest = min(groups, key=lambda group: values[group].mean())
    unweighted = tuple(lowest.tolist()) if values[lowest].mean() <= MOST_UNWEIGHTED else ()
    if not average:
        groups = list(np.sort(np.concatenate(groups))[:, None])

    columns = dict(protocol.take([group[0] for group in groups]))
    columns["b"] = np.array([values[group].mean() if np.ptp(values[group]) else values[group[0]] for group in groups])
    shells = Protocol.of(columns, weights=[protocol.counts[group].sum() for group in groups])
    return Shells(shells, [tuple(group.tolist()) for group in groups], unweighted, notes)


def _between(values: np.ndarray, ends: list[tuple[float, float]]) -> list[np.ndarray]:
    return [np.flatnonzero((values >= low) & (values <= high)) for low, high in ends]


def _in_the_lowest_shell(distinct: Float[np.ndarray, " values"]) -> int:
    """How many of the increasing values are a scanner's ways of writing "no weighting", such as 0 and 5, or 55 to 65.
    They must lie far below the next, since perfusion studies measure at 0, 10 and 20 on purpose."""
    low, tops, nexts = distinct[:1], distinct[:-1], distinct[1:]
    widest = np.maximum(np.minimum(10, nexts / 50), np.minimum(low, nexts / 20))
    fitting = np.flatnonzero((tops <= MOST_UNWEIGHTED) & (tops - low <= widest) & (nexts > 3 * tops))
    return 1 + int(fitting[-1]) if len(fitting) else 0


def _clusters(distinct: Float[np.ndarray, " values"]) -> list[tuple[float, float]]:
    """The ends of each. The increasing values are cut at their widest gap until each part is narrow and stands apart.

    The scatter comes from cross terms with the imaging gradients, which grow as √b.
    """
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    clusters, pending = [], [(0, len(distinct))] if len(distinct) else []
    while pending:
        start, stop = pending.pop()
        low, high = distinct[start], distinct[stop - 1]
        is_narrow = high - low <= min(0.1 * low, 3 * math.sqrt(low))
        if is_narrow and high - low < 0.8 * min(gaps[start], gaps[stop]):
            clusters.append((low, high))
        else:
            cut = start + 1 + int(gaps[start + 1 : stop].argmax())
            pending += [(cut, stop), (start, cut)]
    return clusters
