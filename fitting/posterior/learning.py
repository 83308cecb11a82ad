"""Learning a prior from a scan's own voxels, by one step of expectation–maximisation.

The learned prior is the mean of some voxels' posteriors under the starting prior, smoothed into a mixture of normal
laws. It keeps the start's width along every direction that the data do not see. Each further step would multiply
any small bias of the likelihood, such as a noise floor's, and slide the prior along those directions: on 40 simulated
brains, a second step lowered the worst coverage of ρ from 98% to 71%.
"""

import numpy as np
from jaxtyping import Float

from ..models.starts import evenly_chosen
from .mixture import Mixture, Priors

MOST_TRAINING_VOXELS = 1024
COMPONENTS = 24
WIDE_SHARE = 0.05
# The wide prior weighs as much as this many voxels, so that a handful of curves cannot teach it much.
WIDE_VOXELS = 20
# A component of n voxels keeps, in every direction, LEAST_VARIANCE + RARE_VARIANCE / n of the start's variance.
LEAST_VARIANCE, RARE_VARIANCE = 0.001, 0.1


def training_voxels(eligible: np.ndarray) -> np.ndarray:
    """The voxels to learn from, spread through the scan without following its rows."""
    return evenly_chosen(np.flatnonzero(eligible), MOST_TRAINING_VOXELS)


def learn(draws: Float[np.ndarray, "voxels draws axes"], start: Mixture) -> Priors:
    """From each voxel's equally likely draws under the prior `start`."""
    voxels, each, axes = draws.shape
    z = np.ascontiguousarray(draws.reshape(-1, axes).T)
    spreads = np.sqrt(np.diag(start.covariances[0]))
    groups = _split(z, min(COMPONENTS, 1 + voxels // 20))
    counts = np.array([len(group) / each for group in groups])
    means = np.array([z[:, group].mean(1) for group in groups])
    covariances = [_covariance(z[:, group], count, spreads) for group, count in zip(groups, counts, strict=True)]
    learned = Mixture(counts / voxels, means, np.array(covariances))
    return Priors(start, learned.blended(start, max(WIDE_SHARE, WIDE_VOXELS / (WIDE_VOXELS + voxels))))


def _split(z: Float[np.ndarray, "axes points"], count: int) -> list[np.ndarray]:
    """Groups of points. The one with the most scatter is cut across its longest axis, again and again."""
    groups = [np.arange(z.shape[1])]
    while len(groups) < count:
        group = groups.pop(int(np.argmax([len(members) * z[:, members].var(1).sum() for members in groups])))
        along = np.linalg.eigh(np.atleast_2d(np.cov(z[:, group])))[1][:, -1] @ z[:, group]
        order = group[np.argsort(along, kind="stable")]
        groups += np.split(order, [np.clip(np.count_nonzero(along < along.mean()), 2, len(order) - 2)])
    return groups


def _covariance(z: Float[np.ndarray, "axes points"], voxels: float, spreads: np.ndarray) -> np.ndarray:
    """With a floor in every direction, which is higher for fewer `voxels`. `spreads` are the start's."""
    scale = np.outer(spreads, spreads)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(z, bias=True)) / scale)
    floor = min(LEAST_VARIANCE + RARE_VARIANCE / voxels, 1)
    return (directions * variances.clip(floor)) @ directions.T * scale
