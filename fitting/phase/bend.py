"""A bend of the phase that all voxels share: whether it is the scanner's or the tissue's, and how sure that is.

The phase alone cannot tell. The magnitudes say a little, and so do the differences between tissues. Beyond that, a
scanner whose phase hardly jitters from echo to echo is taken to add little bend.
"""

from typing import NamedTuple

import numpy as np

from ..planning.plan import Task
from .line import OUTLYING, Echoes, trend
from .linearised import Linearised
from .planes import Planes, Sample, curvature, descend

# Each voxel's fit has a bias, which does not average out. So a sample says as much of the bend as so many voxels.
_EFFECTIVE_VOXELS = 16
# In radians: the bend that any scanner may add, the jitter below which one counts as clean, that which is assumed if
# there are too few echoes to tell, and the most by which the tissue can bend the mean phase.
_LEAST_BEND, _CLEAN, _USUAL_JITTER, _MOST_BEND = 0.007, 0.004, 0.03, 0.5
# The tissue bends the phase if a complex decay lowers the AIC by so much, in so large a share of the voxels.
_CLEAR_GAIN, _BENT_SHARE = 6.0, 1 / 3
# For each further parameter, the most by which chance lowers an exponential tissue's mean χ².
_BY_CHANCE = 1.3
_DEVIATIONS = 2.5


class Bend(NamedTuple):
    """The planes to take out; how far their doubt could move each parameter, on its own scale; and whether a straight
    phase and a bent one both fit."""

    planes: Planes
    doubts: dict[str, float]
    is_open: bool = False


def jitter(offsets: Echoes, times: Echoes, strength: Echoes) -> float:
    """The deviation of the offsets from a smooth curve, without any stray echo."""
    degree, count = _degree(times), 1 / np.sum(strength**2)
    if count < degree + 4:
        degree = 1
    if count < degree + 2.5:
        return _USUAL_JITTER
    residuals = offsets - sum(trend(offsets, times, strength, degree))
    weights = strength / (1 + (residuals / (3 * OUTLYING)) ** 4)
    return float(np.sqrt(np.average(residuals**2, weights=weights) * count / (count - degree - 2)))


def doubt_of_the_frequency(planes: Planes, times: Echoes, strength: Echoes) -> float:
    """In Hz. By chance, the scanner's jitter has a slope, which stays in the field."""
    centred = times - strength @ times
    slope = np.linalg.norm(strength * centred) / (strength @ centred**2)
    typical = np.median([jitter(terms[:, 0], times, strength) for terms in planes.terms])
    return float(3 * typical * slope / (2 * np.pi))


def share_the_bend(straight: Planes, sample: Sample, task: Task, with_more_loss: Sample | None) -> Bend:
    """`straight` are the planes that leave no shared bend, and `task` is a model that can bend the phase. If there is
    a loss to the field gradient, the same sample `with_more_loss` shows what an error of that would do."""
    times, label = task.bounds.protocol.positions, task.label
    with_straight = sample.fitted(straight, label)
    strength, values = sample.strength(with_straight), 2 * len(times)
    is_bent = np.mean(with_straight.real_criterion - with_straight.criterion > _CLEAR_GAIN) > _BENT_SHARE
    by_chance = _BY_CHANCE * (task.model.dimensions() - 1) * values / max(values - task.free, 1)
    # An exponential has no bend, though a complex decay can imitate a small one.
    may_bend = is_bent or _mean_gain(with_straight.first_mse, with_straight.mse, values) > by_chance

    joint, found, is_open = straight, with_straight, False
    bend = trend(straight.terms[0, :, 0], times, strength, _degree(times))[0]
    if not straight.is_by_slice and np.sqrt(strength @ bend**2) < _MOST_BEND:
        joint, found = _joint(straight, sample, label, times, strength)
        gain = _EFFECTIVE_VOXELS * _mean_gain(with_straight.mse, found.mse, values)
        if gain < -(_DEVIATIONS**2) and not is_bent:
            joint, found = straight, with_straight
        is_open = may_bend and joint is not straight and gain < _DEVIATIONS**2 and not is_bent

    is_clean = jitter(joint.terms[0, :, 0], times, strength) < _CLEAN
    is_better = np.nansum(found.criterion) < np.nansum(with_straight.criterion)
    is_joint = may_bend and joint is not straight and (is_bent or is_better or is_clean)
    chosen, fit = (joint._replace(is_joint=True), found) if is_joint else (straight, with_straight)

    step = np.zeros(straight.terms.shape)
    step[..., 0] = _DEVIATIONS * _least_known(found, sample, times, strength, _deviation(joint, times, strength))
    others = [sample.fitted(joint._replace(terms=joint.terms + side * step), label) for side in (-1, 1)]
    names = [*task.model.declared, "frequency"]
    doubts = {f"{label}_{name}": max(_shift(task, name, fit, other) for other in others) for name in names}
    if with_more_loss:
        other = with_more_loss.fitted(chosen, label)
        doubts = {
            key: doubt + _shift(task, name, fit, other)
            for name, (key, doubt) in zip(names, doubts.items(), strict=True)
        }
    return Bend(chosen, doubts | {"frequency": doubt_of_the_frequency(chosen, times, strength)}, is_open)


def _mean_gain(before: np.ndarray, after: np.ndarray, values: int) -> float:
    """In χ², without the voxels that change most."""
    gains = values * np.log((before + 1e-300) / (after + 1e-300))
    return float(np.nanmean(gains.clip(*np.nanquantile(gains, [0.02, 0.98]))))


def _degree(times: Echoes) -> int:
    """That of a polynomial which follows a bend."""
    return min(3, len(times) // 3)


def _deviation(planes: Planes, times: Echoes, strength: Echoes) -> float:
    """That of the bend which this scanner may add."""
    return float(np.hypot(_LEAST_BEND, jitter(planes.terms[0, :, 0], times, strength) / 2))


def _joint(straight: Planes, sample: Sample, label: str, times: Echoes, strength: Echoes) -> tuple[Planes, Linearised]:
    """The planes that suit the model, under a prior that the offsets only alternate, but for any stray echo."""
    trends = [trend(column, times, strength, _degree(times)) for column in straight.terms[0].T]
    unbent = straight._replace(terms=straight.terms - np.column_stack([slow for slow, _ in trends]))
    plain = unbent._replace(terms=unbent.terms.copy())
    plain.terms[0, :, 0] = trends[0][1]
    start, found = sample.best_of([unbent, plain], label)

    expected = np.where(abs(start.terms - plain.terms) > 2 * OUTLYING, start.terms, plain.terms)
    precisions = len(sample.signals) / _EFFECTIVE_VOXELS * strength / _deviation(start, times, strength) ** 2
    return descend(start, found, sample, label, (expected, precisions))


def _least_known(found: Linearised, sample: Sample, times: Echoes, strength: Echoes, deviation: float) -> Echoes:
    """The offsets' least certain direction, other than a line, with the length of its standard deviation."""
    information = (
        curvature(found, sample.weights(found), np.ones((len(found.mse), 1))) * _EFFECTIVE_VOXELS / len(found.mse)
    )
    root = np.sqrt(strength)
    bends = np.linalg.svd(root[:, None] * np.polynomial.polynomial.polyvander(times, 1))[0][:, 2:] / root[:, None]
    # Beyond the signal's end, nothing is known and nothing matters.
    precisions, axes = np.linalg.eigh(
        bends.T @ (information + np.diag(1e-3 / deviation**2 * (strength < 1e-2 * strength.max()))) @ bends
    )
    return bends @ axes[:, 0] / np.sqrt(max(precisions[0], 0) + 1 / deviation**2)


def _shift(task: Task, name: str, one: Linearised, other: Linearised) -> float:
    """How far a parameter moves between two fits, in all but a quarter of the voxels on either side."""
    before, after = one.values[name], other.values[name]
    moves = np.log(after / before) if task.model.declaration(name).log else after - before
    return float(abs(np.nanquantile(moves, [0.25, 0.75])).max())
