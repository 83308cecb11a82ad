"""Grouping the volumes of a diffusion scan into shells."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..common.messages import InputError
from .protocol import Protocol

# A scanner writes up to this for "no diffusion weighting". It counts as 0 only if the next b-value is far above it,
# since perfusion studies measure at 10 and 20 on purpose.
_MOST_FOR_ZERO, _LEAST_AFTER_ZERO = 20.0, 200.0
# A shell whose mean is this little above the highest wanted b-value is still meant.
_ROUNDING = 1.02


class Shells(NamedTuple):
    """`volumes` has the indices of each row of `protocol`, and `notes` say what was decided."""

    protocol: Protocol
    volumes: list[tuple[int, ...]]
    notes: list[str]


def find_shells(protocol: Protocol, max_b: float | None = None) -> Shells:
    """Group the volumes whose b-values scatter round one value, and whose other columns agree.

    Args:
        protocol: With a row for each volume.
        max_b: Shells above this are left out.
    """
    values, notes = protocol["b"], []
    is_low = values <= _MOST_FOR_ZERO
    if values[is_low].any() and values[~is_low].min() >= _LEAST_AFTER_ZERO:
        notes.append(f"b-values of up to {values[is_low].max():g} s/mm² are taken as 0")
        values = np.where(is_low, 0, values)

    groups = [np.flatnonzero((values >= low) & (values <= high)) for low, high in _clusters(np.unique(values))]
    # Many lone volumes show a sweep, in which the others lie close together only by chance.
    if sum(len(group) == 1 for group in groups[1:]) > max(2, len(groups) / 4):
        groups = [np.flatnonzero(values == value) for value in np.unique(values)]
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
        raise InputError(f"the b-values are one shell, at {values.mean():.0f} s/mm²; a fit needs at least 2")

    columns = dict(protocol.take([group[0] for group in groups]))
    columns["b"] = np.array([values[group].mean() if np.ptp(values[group]) else values[group[0]] for group in groups])
    shells = Protocol.of(columns, weights=[protocol.counts[group].sum() for group in groups])
    return Shells(shells, [tuple(group.tolist()) for group in groups], notes)


def _clusters(distinct: Float[np.ndarray, " values"]) -> list[tuple[float, float]]:
    """The ends of each. The increasing values are cut at their widest gap until each part is narrow and stands apart.

    The scatter comes from cross terms with the imaging gradients, which grow as √b.
    """
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    clusters, pending = [], [(0, len(distinct))]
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
