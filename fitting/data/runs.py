"""Runs of a diffusion scan that were joined, though their gains or their echo times differ."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .agreement import UNWEIGHTED_TOLERANCE, Levels
from .data import Stack, volumes_of
from .shells import Shells

# Runs in files of their own are scaled if they differ by more than this.
_LEAST_DIFFERENCE = 0.01
# Below this share of the tissue's mean, a voxel takes its run's one gain.
_FAINT = 0.05


class Runs(NamedTuple):
    """Each run's `volumes`, its `unweighted` ones, and their mean over that of the `brightest` run.

    A gain scales all voxels alike, but an echo time scales each by its T2. Then the runs differ `by_voxel`.
    """

    volumes: list[range]
    unweighted: list[list[int]]
    gains: Float[np.ndarray, " runs"]
    by_voxel: bool

    @property
    def brightest(self) -> int:
        return int(self.gains.argmax())

    def scaled(self, signals: np.ndarray | Stack, tissue: float) -> Stack:
        """As if all were the brightest run, in which the tissue has this mean."""
        factors: list = list(1 / self.gains)
        if self.by_voxel:
            means = [
                sum(np.float32(abs(volume)) for volume in volumes_of(signals, indices)) / (len(indices) * tissue * gain)
                for indices, gain in zip(self.unweighted, self.gains, strict=True)
            ]
            for run, own in enumerate(means):
                factors[run] = factors[run] * (means[self.brightest] * own + _FAINT**2) / (own**2 + _FAINT**2)
        factor_of = {i: np.float32(one) for run, one in zip(self.volumes, factors, strict=True) for i in run}

        def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
            return (volume * factor_of[i] for i, volume in zip(indices, volumes_of(signals, indices), strict=True))

        return Stack(signals.shape, read)

    def weights(self, shells: Shells, means: Float[np.ndarray, " volumes"]) -> Float[np.ndarray, " volumes"]:
        """Scaling by voxel magnifies a volume's noise, and adds that of its run's unweighted volumes."""
        weights = np.ones(len(means))
        for run, unweighted, gain in zip(self.volumes, self.unweighted, self.gains, strict=True):
            for shell in shells.volumes:
                if self.by_voxel and (own := sorted(set(shell).intersection(run) - set(unweighted))):
                    ratio = means[own].mean() / means[unweighted].mean()
                    weights[own] = gain**2 / (1 + len(own) * ratio**2 / len(unweighted))
        return weights


def find_runs(tissue: Levels, shells: Shells, files: Sequence[str]) -> Runs | None:
    """Those that each have their own unweighted volumes, if these differ. `files` has each volume's file."""
    unweighted, count = np.array(shells.unweighted, int), len(tissue.means)
    if len(unweighted) < 2 or shells.protocol.varying != ("b",):
        return None
    noise = 5 * tissue.error(unweighted)
    by_file = _runs(tissue, shells, [i for i in range(1, len(files)) if files[i] != files[i - 1]])
    if by_file:
        return by_file if by_file.by_voxel or by_file.gains.min() < 1 - _LEAST_DIFFERENCE else None

    steps = np.flatnonzero(abs(np.diff(tissue.levels[unweighted])) > UNWEIGHTED_TOLERANCE + noise)
    before, after = unweighted[steps], unweighted[steps + 1]
    # If the scan begins with an unweighted volume, so does each run, and likewise if it ends with one.
    if unweighted[0] and unweighted[-1] < count - 1:
        return None
    runs = _runs(tissue, shells, (before + 1 if unweighted[0] else after).tolist())
    return runs if runs and _are_unambiguous(runs, tissue, shells) else None


def _runs(tissue: Levels, shells: Shells, starts: list[int]) -> Runs | None:
    """None unless each has both unweighted and weighted volumes."""
    volumes = [range(*ends) for ends in itertools.pairwise([0, *starts, len(tissue.means)])]
    unweighted = [[i for i in shells.unweighted if i in run] for run in volumes]
    if not starts or not all(0 < len(own) < len(run) for own, run in zip(unweighted, volumes, strict=True)):
        return None
    means = np.array([tissue.means[own].mean() for own in unweighted])
    if not (means > 0).all():
        return None
    gains = means / means.max()
    images = [tissue.values[:, own] / gain for own, gain in zip(unweighted, gains, strict=True)]
    between = np.var([image.mean(1) for image in images], axis=0, ddof=1).mean()
    within = [image.var(1, ddof=1).mean() / image.shape[1] for image in images if image.shape[1] > 1]
    by_voxel = between > 1.5 * np.mean(within) + (1e-4 * means.max()) ** 2 if within else True
    return Runs(volumes, unweighted, gains, bool(by_voxel and gains.min() < 1 - _LEAST_DIFFERENCE))


def _are_unambiguous(runs: Runs, tissue: Levels, shells: Shells) -> bool:
    """One spoilt unweighted volume looks like the start of a run, so the weighted ones must bear the gains out."""
    gains = np.repeat(runs.gains, list(map(len, runs.volumes)))
    weighted = shells._replace(volumes=[shell for shell in shells.volumes if shell[0] not in shells.unweighted])
    is_shared = any(np.ptp(gains[list(shell)]) for shell in weighted.volumes)
    return not is_shared or Levels(tissue.values / gains).scatter_in(weighted) < tissue.scatter_in(weighted)
