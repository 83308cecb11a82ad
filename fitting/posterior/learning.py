"""Learning a prior from a scan's own voxels, by expectation–maximisation.

The prior is a mixture of normal laws, beside a fixed share of the wide one. A round draws from some voxels' posteriors,
fits the mixture to all the draws, reweights them to that mixture, and fits it again. Run to the end, this would shrink
each component to a point along directions that the data hardly see, and the intervals would lie. So the rounds are few,
and a component's width has a floor, which is higher the fewer voxels it has.
"""

import numpy as np
from jaxtyping import Float

from ..models.starts import evenly_chosen
from .mixture import Mixture, Priors

MOST_TRAINING_VOXELS = 1024
ROUNDS = 1
COMPONENTS = 24
WIDE_SHARE = 0.05
# The wide prior weighs as much as this many voxels, so that a handful of curves cannot teach it much.
WIDE_VOXELS = 20
# A component of n voxels keeps, in every direction, LEAST_VARIANCE + RARE_VARIANCE / n of the start's variance.
LEAST_VARIANCE, RARE_VARIANCE = 0.001, 0.1


def training_voxels(eligible: np.ndarray) -> np.ndarray:
    """The voxels to learn from, spread through the scan without following its rows."""
    return evenly_chosen(np.flatnonzero(eligible), MOST_TRAINING_VOXELS)


def learn(draws: Float[np.ndarray, "voxels draws axes"], priors: Priors) -> Priors:
    """One round, from each voxel's equally likely draws under `priors`."""
    voxels, each, axes = draws.shape
    z = np.ascontiguousarray(draws.reshape(-1, axes).T, np.float32)
    wide_share = max(WIDE_SHARE, WIDE_VOXELS / (WIDE_VOXELS + voxels))
    spreads = np.sqrt(np.diag(priors.start.covariances[0]))

    first = _fitted(z, _split(z, min(COMPONENTS, 1 + voxels // 20)) / each, spreads)
    densities = first.blended(priors.start, wide_share).densities(z) / priors.used.densities(z).sum(0)
    per_voxel = densities.sum(0).reshape(voxels, each).sum(1)
    memberships = densities[: len(first.shares)] / np.repeat(per_voxel, each)
    return priors._replace(used=_fitted(z, memberships, spreads).blended(priors.start, wide_share))


def _split(z: np.ndarray, count: int) -> Float[np.ndarray, "components points"]:
    """The first memberships: the group with the most scatter is halved across its longest axis, again and again."""
    groups = [np.arange(z.shape[1])]
    while len(groups) < count:
        group = groups.pop(int(np.argmax([len(members) * z[:, members].var(1).sum() for members in groups])))
        along = np.linalg.eigh(np.atleast_2d(np.cov(z[:, group])))[1][:, -1] @ z[:, group]
        order = group[np.argsort(along, kind="stable")]
        groups += np.split(order, [np.clip(np.count_nonzero(along < along.mean()), 2, len(order) - 2)])
    memberships = np.zeros((len(groups), z.shape[1]), z.dtype)
    for row, group in zip(memberships, groups, strict=True):
        row[group] = 1
    return memberships


def _fitted(z: np.ndarray, memberships: np.ndarray, spreads: np.ndarray) -> Mixture:
    """Each voxel's `memberships` add up to 1 at most. `spreads` are the start's."""
    masses = memberships.sum(1, dtype=float) + 1e-12
    means = (memberships @ z.T) / masses[:, None]
    scale, covariances = np.outer(spreads, spreads), []
    for weights, mass, mean in zip(memberships, masses, means, strict=True):
        centred = z - mean.astype(z.dtype)[:, None]
        variances, directions = np.linalg.eigh((centred * weights) @ centred.T / mass / scale)
        floor = min(LEAST_VARIANCE + RARE_VARIANCE / mass, 1)
        covariances.append((directions * variances.clip(floor)) @ directions.T * scale)
    return Mixture(masses / masses.sum(), means, np.array(covariances))
