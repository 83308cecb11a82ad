"""Finding the ceiling at which a scanner clipped its samples."""

import numpy as np
from jaxtyping import Float

_FULL_SCALES = [2**bits - 1 for bits in range(8, 17)]
_PILE_UP = 5


def find_ceilings(signals: Float[np.ndarray, "voxels echoes"], rises: bool = False) -> tuple[float, ...] | None:
    """Each echo's ceiling, which is infinite if it has none, or None if nothing is clipped.

    The scan's largest value is a ceiling if it is the top of a converter's range, or if several decays start with a
    plateau there. Files with scalings of their own have ceilings of their own, which show as values piling up.
    A signal that `rises` ends in a plateau by its nature.
    """
    echoes = signals.T
    tops = np.array([echo.max(initial=0, where=np.isfinite(echo)) for echo in echoes], float)
    touches = np.zeros(len(signals), np.int32)
    for echo in echoes:
        touches += echo == tops.max()
    at_full_scale = tops.max() in _FULL_SCALES and touches.sum() > 1
    plateaus = np.count_nonzero((touches > 1) & (touches < len(echoes)))
    # Data that were divided by their own peak touch 1 once in every voxel.
    is_normalised = np.mean(touches == 1) > 0.9 if len(touches) else True

    ceilings = np.full(len(echoes), tops.max() if at_full_scale or (plateaus > 2 and not rises) else np.inf)
    for position, top in enumerate(tops):
        if top < ceilings[position] and not is_normalised and _piles_up(signals, position, top):
            ceilings[position] = top
    return tuple(ceilings.tolist()) if tops.max() > 0 and np.isfinite(ceilings).any() else None


def _piles_up(signals: np.ndarray, position: int, top: float) -> bool:
    """Many more voxels are at `top` than at the values just under it, and they are not copies of one curve."""
    echo = signals[:, position]
    at_top = np.flatnonzero(echo == top)
    if len(at_top) < _PILE_UP or (signals[at_top] == signals[at_top[0]]).all():
        return False
    _, counts = np.unique(echo[(echo > 0.9 * top) & (echo < top)], return_counts=True)
    return len(counts) >= _PILE_UP and len(at_top) > _PILE_UP * float(counts[-_PILE_UP:].mean())


def is_clipped(signals: Float[np.ndarray, "voxels echoes"], ceilings: tuple[float, ...]) -> np.ndarray:
    """Which samples are at their echo's ceiling. A ceiling that was typed or stored may have been rounded."""
    values, rounding = (abs(signals), 1e-6) if np.iscomplexobj(signals) else (signals, 1e-7)
    return (values >= (1 - rounding) * np.array(ceilings)) & np.isfinite(signals)


def clipped_counts(signals: Float[np.ndarray, "voxels echoes"], ceilings: tuple[float, ...] | None) -> np.ndarray:
    """How many of each voxel's samples are."""
    counts = np.zeros(len(signals), np.int32)
    if ceilings:
        for start in range(0, len(signals), 4096):
            counts[start : start + 4096] = is_clipped(signals[start : start + 4096], ceilings).sum(1)
    return counts
