"""The phase as the scanner left it: look for signs that it is spoilt, and take out what was added to each echo."""

import numpy as np

from ..phase.linearised import Linearised, linearised
from ..phase.planes import FEWEST_VOXELS, MOST_ECHOES, Signals, bright_voxels, estimate_planes
from .run import Run

_NO_PLANES = (
    f"the scanner's phase was left in: that needs {FEWEST_VOXELS} bright voxels, and 3 to {MOST_ECHOES} echoes "
    "of one train"
)
_VOXELS_AT_ONCE = 2**15
# Filtered phase stays this close to 0, as the mean of its cosine, at every echo.
_FILTERED = 0.9
# Phase singularities for each thousand bright voxels, at the same places in the first two echoes.
_SINGULAR = 0.25


def remove_planes(run: Run) -> Run:
    """The planes are found together with the curves of a sample of voxels, which the workers fit."""
    if run.places is None or not run.choices.phase_planes:
        return run
    signals, all_voxels = run.data.signals, run.voxels()
    with run.workers() as workers:

        def linearise(voxels: np.ndarray, corrected: Signals, label: str) -> Linearised:
            return workers.joined(linearised, [all_voxels.rows(voxels)._replace(signals=corrected)], label)

        planes = estimate_planes(run.plan, signals, run.places, linearise)
    if not planes:
        return run.noting(_NO_PLANES)
    corrected = np.empty_like(signals)
    for block in (slice(start, start + _VOXELS_AT_ONCE) for start in range(0, len(signals), _VOXELS_AT_ONCE)):
        corrected[block] = planes.removed_from(signals[block], run.places[block])
    return run.replace(planes=planes).with_data(signals=corrected)


def check_phase(run: Run) -> Run:
    """Warn of an image whose phase has been spoilt."""
    signals, places = run.data.signals, run.places
    if places is None or not run.data.grid or len(bright := bright_voxels(signals)) < FEWEST_VOXELS:
        return run
    sample = signals[bright]
    if (sample.real.sum(0) / abs(sample).sum(0) > _FILTERED)[: max(2, len(sample.T) // 2)].all():
        return run.warning(
            "the phase is near 0 everywhere, as if it had been high-pass filtered, as for SWI; that removes the field "
            "and much of the precession, so export the unfiltered phase"
        )
    if (count := _singularities(signals[:, :2], places)) > max(1, _SINGULAR * len(signals) / 1000):
        return run.warning(
            f"the phase has {count} singularities in bright tissue, where fringes end, as if the coils had been badly "
            "combined; ask for adaptive combination, or for phase-preserving reconstruction"
        )
    return run


def _singularities(signals: Signals, places: np.ndarray) -> int:
    """Squares of four bright voxels round which the phase makes a whole turn, in both of two echoes."""
    count, threshold = 0, 0.6 * np.nanquantile(abs(signals), 0.75, axis=0)
    for number in np.unique(places[:, 2]):
        inside = places[:, 2] == number
        image = np.zeros((*places[:, :2].max(0) + 1, 2), signals.dtype)
        image[tuple(places[inside, :2].T)] = np.nan_to_num(signals[inside])
        corners = [image[:-1, :-1], image[1:, :-1], image[1:, 1:], image[:-1, 1:]]
        is_bright = (abs(np.array(corners)) > threshold).all((0, 3))
        corners = [corner[is_bright] for corner in corners]
        turn = sum(np.angle(b * a.conj()) for a, b in zip(corners, [*corners[1:], corners[0]], strict=True))
        count += int(np.count_nonzero(np.all(abs(turn) > np.pi, axis=1)))
    return count
