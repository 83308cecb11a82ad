"""The figures behind the report's first screen. They go into the summary, so that a reader can check each."""

from typing import Any

import numpy as np

from ..common.status import Status, is_fitted
from ..planning.maps import MOST_PROBABLE
from .comparison import Regions
from .fits import FitResult, ModelFit

_WORTH_PLACING, _FEWEST_IN_A_GROUP = 0.05, 20
_DECISIVE = 0.95


def findings_of(result: FitResult, regions: Regions | None) -> dict[str, Any]:
    """`shares` are those of the fitted voxels that each model wins, in the map that `map` names."""
    statuses = np.array([fit.status for fit in result.values()])
    fitted, (name, winners) = is_fitted(statuses[0]), _winners(result)
    found: dict[str, Any] = {
        "fitted": np.count_nonzero(is_fitted(statuses).all(0)),
        "converged": np.count_nonzero((statuses == Status.CONVERGED).all(0)),
        "misfit_share": None if result.misfit is None else result.misfit.mean(),
        "map": name,
        "shares": {},
    }
    if not fitted.any():
        return found
    codes = _competing(result)
    shares = {label: np.mean(winners[fitted] == code) for label, code in codes.items()}
    found["shares"] = dict(sorted(shares.items(), key=lambda item: -item[1]))
    if name == MOST_PROBABLE.name:
        highest = np.fmax.reduce([result.maps[f"{label}_probability"] for label in codes])
        found |= {"decisive_above": _DECISIVE, "decisive_share": np.mean(highest[fitted] > _DECISIVE)}
    for label in [label for label, share in found["shares"].items() if share >= _WORTH_PLACING][1:2]:
        found["runner_up"] = _where(label, winners == codes[label], _groups(result, fitted, regions))
    if regions:
        of_regions = _winners(regions.fit)[1]
        found["regions_won"] = {label: np.count_nonzero(of_regions == code) for label, code in codes.items()}
    return found


def _competing(result: FitResult) -> dict[str, int]:
    """With a posterior, only the models that have a probability."""
    with_odds = {label: code for label, code in result.codes.items() if result[label].probability is not None}
    return with_odds or result.codes


def _winners(result: FitResult) -> tuple[str, np.ndarray]:
    name = MOST_PROBABLE.name if MOST_PROBABLE.name in result.maps else "best_model"
    return name, result.maps[name]


def _groups(result: FitResult, fitted: np.ndarray, regions: Regions | None) -> list[tuple[dict[str, Any], np.ndarray]]:
    """Each one's description and voxels: the regions, or else the thirds of the headline quantity."""
    if regions and len(regions.members) > 1:
        return [({"region": regions.title(label)}, voxels[fitted[voxels]]) for label, voxels in regions.members.items()]
    first: ModelFit = next(iter(result.values()))
    values = first.quantities[result.headline]
    known = np.flatnonzero(fitted & np.isfinite(values))
    thirds = np.array_split(known[np.argsort(values[known])], 3)
    return [
        ({"quantity": result.headline, "third": name}, voxels)
        for name, voxels in zip(("lowest", "middle", "highest"), thirds, strict=True)
    ]


def _where(label: str, wins: np.ndarray, groups: list[tuple[dict[str, Any], np.ndarray]]) -> dict[str, Any] | None:
    shares = [(wins[voxels].mean(), place) for place, voxels in groups if len(voxels) >= _FEWEST_IN_A_GROUP]
    if len(shares) < 2:
        return None
    (least, _), *_, (most, place) = sorted(shares, key=lambda pair: pair[0])
    return {"model": label, "most": most, "least": least, **place}
