"""A first guess at the scanner's planes, from differences of phase."""

import numpy as np
from jaxtyping import Complex, Float, Int

_MOST_VOXELS, _FEWEST_PAIRS = 5000, 20
# The length of the mean of some unit phasors, above which they count as agreeing.
_COHERENT = 0.5


def rough_plane(
    signals: Complex[np.ndarray, "voxels echoes"],
    places: Int[np.ndarray, "voxels 3"],
    chosen: Int[np.ndarray, " chosen"],
    centre: Float[np.ndarray, "3"],
    order: Int[np.ndarray, " echoes"],
    times: Float[np.ndarray, " echoes"],
) -> Float[np.ndarray, "echoes 4"]:
    """A first guess, since planes that wrap round many times would trap a descent from 0. It gives each echo's offset
    and ramps, from the `chosen` voxels. `order` sorts the echoes into the increasing `times`.

    Both come from differences of phase, which need no unwrapping. A ramp is the difference between neighbours, less
    the straight line in time that the field explains. An offset follows from the differences between echoes.
    """
    terms, some = np.zeros((len(times), 4)), chosen[:: 1 + len(chosen) // _MOST_VOXELS]
    if len(some) < _FEWEST_PAIRS:
        return terms
    here, line = signals[some][:, order].astype(complex), np.polynomial.polynomial.polyvander(times, 1)
    # Only the chosen voxels' slices are searched for their neighbours.
    near = np.flatnonzero((places[:, 2] >= places[some, 2].min()) & (places[:, 2] <= places[some, 2].max()))
    sizes = places[near].max(0) + 2
    keys = np.ravel_multi_index(places[near].T, sizes)
    by_key = np.argsort(keys)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        wanted = np.ravel_multi_index((places[some] + step).T, sizes)
        found = by_key[np.searchsorted(keys, wanted, sorter=by_key).clip(max=len(keys) - 1)]
        is_pair = keys[found] == wanted
        across = np.nan_to_num(signals[near[found[is_pair]]][:, order]) * here[is_pair].conj()
        increments, coherence = _mean_angles(_between_echoes(across))
        # Across thick slices the field changes too much for the differences to agree.
        if is_pair.sum() >= _FEWEST_PAIRS and np.median(coherence) > _COHERENT:
            ramp = np.append(0, np.cumsum(increments))
            terms[:, 1 + axis] = ramp - line @ np.linalg.lstsq(line, ramp)[0]

    turns = _between_echoes(here * np.exp(-1j * (places[some] - centre) @ terms[:, 1:].T))
    if np.ptp(np.diff(times)) < 0.02 * np.diff(times).mean():
        # With even echoes, the second differences are free of the field too.
        increments = np.append(0, np.cumsum(_mean_angles(_between_echoes(turns))[0]))
    else:
        increments = _mean_angles(turns)[0]
    terms[1:, 0] = np.cumsum(increments)
    return terms


def _between_echoes(phasors: Complex[np.ndarray, "voxels echoes"]) -> Complex[np.ndarray, "voxels echoes-1"]:
    """Their phases are the differences, and their sizes the geometric means."""
    products = phasors[:, 1:] * phasors[:, :-1].conj()
    return products / np.sqrt(abs(products)).clip(1e-300)


def _mean_angles(phasors: Complex[np.ndarray, "voxels echoes"]) -> tuple[np.ndarray, np.ndarray]:
    """For each echo, and how well the voxels agree on it."""
    total = phasors.sum(0)
    return np.angle(total), abs(total) / abs(phasors).sum(0).clip(1e-300)
