"""The phase that the scanner adds to each echo: an offset, and a ramp along each axis of the image.

Bipolar readouts and eddy currents cause it. It cannot be fitted to the phase alone and then taken out, because a
curvature in time that the tissue gives all voxels would go with it. So the planes are fitted jointly with the curves
of a sample of voxels, by Gauss–Newton steps in which each voxel's parameters are eliminated (a Schur complement, as in
bundle adjustment).

A part of the planes that is constant or linear in time cannot be told from the voxels' φ and f, and stays with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..common.arrays import Lanes
from ..common.status import is_fitted, screen
from ..models.coordinates import evenly_chosen
from ..planning.plan import Plan
from .linearised import Linearised

FEWEST_VOXELS, MOST_ECHOES = 100, 256
SAMPLE_SIZE, _SAMPLE_IN_A_SLICE, _MOST_CANDIDATES = 1536, 256, 2**16
_MOST_STEPS = 12
# A step that lowers the sample's χ² by less than this is the last.
_TOLERANCE = 2
# In 1/rad². It keeps a step from moving what the data do not determine.
_DAMPING = 4.0
# Each slice gets planes of its own only if that lowers the typical MSE by this factor.
_GAIN_BY_SLICE = 1.3
# Joint planes miss the shared curvature by about 0.01 rad, which moves α and ω by up to 0.7 of a voxel's deviation.
# The posterior allows for that by taking the noise to be this much larger.
NOISE_ALLOWANCE = 1.25
# The tissue bends the phase if a complex decay lowers the AIC by so much, in so large a share of the voxels.
_CLEAR_GAIN, _BENT_SHARE = 6.0, 1 / 3
# In radians. The tissue cannot bend the mean phase by more.
_MOST_BEND = 0.5

Signals = Complex[np.ndarray, "voxels echoes"]
Places = Int[np.ndarray, "voxels 3"]
Linearise = Callable[[Signals], Linearised]

_MOST_VOXELS, _FEWEST_PAIRS = 5000, 20
# The length of the mean of some unit phasors, above which they count as agreeing.
_COHERENT = 0.5


class Planes(NamedTuple):
    """At the voxel with the indices r, an echo's phase is raised by  terms · (1, r − centre)  radians.

    There is one set of `terms` for the whole image, or one for each slice along the third axis. `is_joint` says
    that they were fitted with a model that bends the phase itself.
    """

    terms: Float[np.ndarray, "slices echoes 4"]
    centre: Float[np.ndarray, "3"]
    is_joint: bool = False

    @property
    def is_by_slice(self) -> bool:
        return len(self.terms) > 1

    def design(self, places: Places) -> Float[np.ndarray, "voxels 4"]:
        return np.column_stack([np.ones(len(places)), places - self.centre])

    def removed_from(self, signals: Signals, places: Places) -> Signals:
        terms = self.terms[places[:, 2]] if self.is_by_slice else self.terms
        angles = np.einsum("vet,vt->ve", terms, self.design(places)).astype(signals.real.dtype)
        return signals * (np.cos(angles) - 1j * np.sin(angles))

    def on_grid(self, shape: tuple[int, ...], echo: int) -> Float[np.ndarray, "x y z"]:
        """One echo's phase in every voxel of the image."""
        offset, *ramps = self.terms[np.arange(shape[2]).clip(max=len(self.terms) - 1), echo].T
        places = np.indices(shape, sparse=True)
        return offset + sum(ramp * (index - at) for ramp, index, at in zip(ramps, places, self.centre, strict=True))

    def rows(self, te: np.ndarray) -> list[dict[str, Any]]:
        """For a table. The ramps are in radians for each voxel along that axis."""
        names, centre = ("offset", "ramp_i", "ramp_j", "ramp_k"), dict(zip("ijk", self.centre, strict=True))
        return [
            {"slice": number if self.is_by_slice else "all", "te_s": time}
            | dict(zip(names, terms, strict=True))
            | {f"centre_{axis}": index for axis, index in centre.items()}
            for number, of_slice in enumerate(self.terms)
            for time, terms in zip(te, of_slice, strict=True)
        ]


def bright_voxels(signals: Signals) -> Int[np.ndarray, " voxels"]:
    """Up to some tens of thousands of those that can be fitted, without the faintest."""
    voxels = evenly_chosen(np.arange(len(signals)), _MOST_CANDIDATES)
    voxels = voxels[is_fitted(screen(signals[voxels].T))]
    strength = abs(signals[voxels]).sum(1)
    return voxels[strength >= np.quantile(strength, 0.3)] if len(voxels) else voxels


def estimate_planes(
    plan: Plan, signals: Signals, places: Places, linearise: Callable[[np.ndarray, Signals, str], Linearised]
) -> Planes | None:
    """The planes that let the plan's models fit best, or None if there are too few voxels or too many echoes.

    A model whose decay is real has a straight phase, so for it the planes are easy to find. One with a complex decay
    can trade their shared curvature for its own. Its planes are kept if they lower the sample's AIC, or if many voxels
    need that model even with the straight planes, since those have then taken some of the tissue's curvature.

    Args:
        plan: The models, and the echo times.
        signals: Those of all the voxels.
        places: Their indices in the image.
        linearise: Has the workers run `linearised` on some voxels, with these corrected signals.
    """
    bright, order, times = bright_voxels(signals), plan.protocol.order, plan.protocol.in_order.positions
    if len(bright) < FEWEST_VOXELS or not 3 <= len(times) <= MOST_ECHOES or not plan.protocol.is_echo_train:
        return None
    sample, as_given = evenly_chosen(bright, SAMPLE_SIZE), np.argsort(order)
    centre, strength = places[sample].mean(0).round(), np.median(abs(signals[sample]), axis=0)[order]

    def data(voxels: np.ndarray) -> tuple[Signals, Places]:
        return signals[voxels][:, order].astype(complex), places[voxels]

    def with_model(task: int, voxels: np.ndarray = sample) -> Linearise:
        return lambda corrected: linearise(voxels, corrected[:, as_given], plan.tasks[task].label)

    def log_error(planes: Planes) -> float:
        return float(np.nanmean(np.log(with_model(0)(planes.removed_from(*data(sample))).mse + 1e-300)))

    def finished(planes: Planes) -> Planes:
        return planes._replace(terms=_without_a_line(planes.terms, times, strength)[:, as_given])

    rough = Planes(rough_plane(signals, places, bright, centre, order, times)[None], centre)
    starts = (rough._replace(terms=rough.terms * kept) for kept in (0, [0, 1, 1, 1], 1))
    straight, _ = _descend(min(starts, key=log_error), *data(sample), with_model(0))

    if np.ptp(places[sample, 2]):
        slices = [bright[places[bright, 2] == number] for number in range(places[:, 2].max() + 1)]
        by_slice = Planes(np.array([rough_plane(signals, places, one, centre, order, times) for one in slices]), centre)
        if log_error(by_slice) < log_error(straight) - np.log(_GAIN_BY_SLICE):
            samples = np.concatenate([evenly_chosen(one, _SAMPLE_IN_A_SLICE) for one in slices])
            return finished(_descend(by_slice, *data(samples), with_model(0, samples))[0])

    complex_tasks = [place for place, task in enumerate(plan.tasks) if task.bounds.shape.is_complex]
    if not complex_tasks:
        return finished(straight)
    flexible = with_model(complex_tasks[-1])
    with_straight = flexible(straight.removed_from(*data(sample)))
    is_bent = np.mean(with_straight.real_criterion - with_straight.criterion > _CLEAR_GAIN) > _BENT_SHARE
    curved, found = _descend(_without_a_bend(straight, times, strength), *data(sample), flexible)
    is_better = np.nansum(found.criterion) < np.nansum(with_straight.criterion)
    return finished(curved._replace(is_joint=True) if is_bent or is_better else straight)


def _descend(planes: Planes, signals: Signals, places: Places, linearise: Linearise) -> tuple[Planes, Linearised]:
    """The voxels have Geman–McClure weights, so that those which the model cannot fit count for little."""
    extent = np.append(1, np.ptp(places, axis=0).clip(1) / 2)
    design, echoes = planes.design(places) / extent, signals.shape[1]
    slices = places[:, 2] * planes.is_by_slice
    earlier: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for _ in range(_MOST_STEPS):
        found = linearise(planes.removed_from(signals, places))
        typical = np.nanmedian(found.mse) + 1e-12 * abs(signals).max() ** 2
        weights = np.nan_to_num(4 * typical / (found.mse + typical) ** 2)
        gradient, curvature = (np.nan_to_num(part).reshape(len(design), -1) * weights[:, None] for part in found[:2])
        steps, decrease = np.zeros(planes.terms.shape), 0.0
        for number in np.unique(slices):
            inside = slices == number
            outer = np.einsum("va,vb->vab", design[inside], design[inside]).reshape(-1, 16)
            matrix = (curvature[inside].T @ outer).reshape(echoes, echoes, 4, 4).swapaxes(1, 2).reshape(4 * echoes, -1)
            pull = (gradient[inside].T @ design[inside]).ravel()
            matrix += _DAMPING * np.eye(len(matrix))
            if number in earlier:
                # Bounds make the loss flatter than it looks, so the last step's change of slope corrects the matrix.
                last, last_pull = earlier[number]
                along = matrix @ last
                flatness = 1 - np.clip(last @ (last_pull - pull) / (last @ along + 1e-300), 0.15, 1)
                matrix -= flatness * np.outer(along, along) / (last @ along + 1e-300)
            earlier[number] = (step := np.linalg.solve(matrix, pull)), pull
            steps[number], decrease = step.reshape(-1, 4) / extent, max(decrease, step @ pull)
        planes = planes._replace(terms=planes.terms + steps)
        if decrease < _TOLERANCE:
            break
    return planes, found


def _fitted_part(terms: np.ndarray, times: np.ndarray, strength: Lanes, degree: int) -> np.ndarray:
    """The polynomial in time that fits each term at the strong echoes, beside a bipolar readout's alternation."""
    polynomials = np.polynomial.legendre.legvander(np.interp(times, times[[0, -1]], (-1, 1)), degree)
    basis = np.column_stack([polynomials, (-1.0) ** np.arange(len(times))])
    weights = np.sqrt(strength / strength.max())
    return polynomials @ (np.linalg.pinv(weights[:, None] * basis) * weights)[:-1] @ terms


def _without_a_line(terms: np.ndarray, times: np.ndarray, strength: Lanes) -> np.ndarray:
    return terms - _fitted_part(terms, times, strength, 1)


def _without_a_bend(planes: Planes, times: np.ndarray, strength: Lanes) -> Planes:
    """Less the part that changes slowly with time, if that is small enough to be the tissue's."""
    terms = _without_a_line(planes.terms, times, strength)
    bend = _fitted_part(terms, times, strength, min(3, len(times) // 3))
    is_small = np.sqrt(np.average(bend[0, :, 0] ** 2, weights=strength)) < _MOST_BEND
    return planes._replace(terms=terms - is_small * bend)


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
