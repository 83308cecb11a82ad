"""The phase that the scanner adds to each echo: an offset, and a ramp along each axis of the image.

Bipolar readouts and eddy currents cause it. It cannot be fitted to the phase alone and then taken out, because a
curvature in time that the tissue gives all voxels would go with it. So the planes are fitted jointly with the curves
of a sample of voxels, by Gauss–Newton steps in which each voxel's parameters are eliminated (a Schur complement, as in
bundle adjustment).

A part of the planes that is constant or linear in time cannot be told from the voxels' φ and f, and stays with them.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from ..common.arrays import Lanes, phasors
from ..common.status import is_fitted, screen
from ..data.protocol import Protocol
from ..models.coordinates import evenly_chosen
from .linearised import Linearised
from .rough import rough_plane

FEWEST_VOXELS, MOST_ECHOES = 100, 256
SAMPLE_SIZE, _SAMPLE_IN_A_SLICE, _MOST_CANDIDATES = 1536, 256, 2**16
_MOST_STEPS = 12
# A step that lowers the sample's χ² by less than this is the last.
_TOLERANCE = 2
# In 1/rad². It keeps a step from moving what the data do not determine.
_DAMPING = 4.0
# Each slice gets planes of its own only if that lowers the typical MSE by this factor.
_GAIN_BY_SLICE = 1.3

Signals = Complex[np.ndarray, "voxels echoes"]
Places = Int[np.ndarray, "voxels 3"]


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

    def at_echoes(self, echoes: np.ndarray) -> "Planes":
        return self._replace(terms=self.terms[:, echoes])

    def design(self, places: Places) -> Float[np.ndarray, "voxels 4"]:
        return np.column_stack([np.ones(len(places)), places - self.centre])

    def removed_from(self, signals: Signals, places: Places) -> Signals:
        terms = self.terms[places[:, 2]] if self.is_by_slice else self.terms
        angles = np.einsum("vet,vt->ve", terms, self.design(places)).astype(signals.real.dtype)
        return signals * phasors(-angles)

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


class Sample(NamedTuple):
    """Some bright voxels, from which planes are estimated. `linearise` fits them, given their corrected signals and a
    model's label. All have their echoes in order of time."""

    signals: Signals
    places: Places
    linearise: Callable[[Signals, str], Linearised]

    def fitted(self, planes: Planes, label: str) -> Linearised:
        return self.linearise(planes.removed_from(self.signals, self.places), label)

    def best_of(self, candidates: list[Planes], label: str) -> tuple[Planes, Linearised]:
        """With its fit."""
        return min(((planes, self.fitted(planes, label)) for planes in candidates), key=lambda one: one[1].log_error)

    def weights(self, found: Linearised) -> Lanes:
        """Geman and McClure's, so that voxels which the model cannot fit count for little. A typical one is 1/σ²."""
        typical = np.nanmedian(found.mse) + 1e-12 * abs(self.signals).max() ** 2
        return np.nan_to_num(4 * typical / (found.mse + typical) ** 2)

    def strength(self, found: Linearised) -> Float[np.ndarray, " echoes"]:
        """The typical signal at each echo, with a sum of 1. It is next to 0 where there is only noise."""
        power, noise = np.median(abs(self.signals) ** 2, axis=0), np.nanmedian(found.mse)
        strength = np.sqrt((power - 3 * noise).clip(1e-6 * power.max()))
        return strength / strength.sum()


def curvature(found: Linearised, weights: Lanes, design: Float[np.ndarray, "voxels terms"]) -> np.ndarray:
    """That of half the weighted error, by the terms of every echo."""
    echoes, terms = found.stiffness.shape[1], design.shape[1]
    blocks = np.zeros((echoes, terms, echoes, terms))
    np.einsum("eaeb->eab", blocks)[:] = np.einsum(
        "v,ve,va,vb->eab", weights, found.stiffness, design, design, optimize=True
    )
    matrix = blocks.reshape(echoes * terms, -1)
    for absorbed in np.moveaxis(found.absorbed, 2, 0):
        rows = (absorbed[:, :, None] * (np.sqrt(weights)[:, None] * design)[:, None]).reshape(len(design), -1)
        matrix -= rows.T @ rows
    return matrix


def descend(
    planes: Planes, found: Linearised, sample: Sample, label: str, prior: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[Planes, Linearised]:
    """From these planes and their fit to those with which the model `label` fits best. A `prior` is the terms to which
    they are drawn, and its precision at each echo."""
    extent = np.append(1, np.ptp(sample.places, axis=0).clip(1) / 2)
    design, slices = planes.design(sample.places) / extent, sample.places[:, 2] * planes.is_by_slice
    centre, precisions = prior or (planes.terms, np.zeros(planes.terms.shape[1]))
    earlier: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for turn in range(_MOST_STEPS):
        found = sample.fitted(planes, label) if turn else found
        weights, steps, decrease = sample.weights(found), np.zeros(planes.terms.shape), 0.0
        for number in np.unique(slices):
            inside = slices == number
            part = jax.tree.map(operator.itemgetter(inside), found)
            matrix = curvature(part, weights[inside], design[inside]) + np.diag(_DAMPING + precisions.repeat(4))
            pull = (weights[inside] * part.gradient.T) @ design[inside]
            pull = (pull + precisions[:, None] * (centre - planes.terms)[number] * extent).ravel()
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


def straight_planes(
    signals: Signals, places: Places, protocol: Protocol, sample_of: Callable[[np.ndarray], Sample], label: str
) -> tuple[Planes, Sample, Linearised]:
    """The planes with which the model `label` fits best, with their sample and its fit. They may still hold a line in
    time. If that model's phase is straight, they also hold any bend that the tissue gives all voxels."""
    bright, order, times = bright_voxels(signals), protocol.order, protocol.in_order.positions
    sample = sample_of(evenly_chosen(bright, SAMPLE_SIZE))
    centre = sample.places.mean(0).round()
    rough = Planes(rough_plane(signals, places, bright, centre, order, times)[None], centre)
    starts = [rough._replace(terms=rough.terms * kept) for kept in (0, [0, 1, 1, 1], 1)]
    planes, found = descend(*sample.best_of(starts, label), sample, label)

    if np.ptp(sample.places[:, 2]):
        slices = [bright[places[bright, 2] == number] for number in range(places[:, 2].max() + 1)]
        by_slice = Planes(np.array([rough_plane(signals, places, one, centre, order, times) for one in slices]), centre)
        if sample.fitted(by_slice, label).log_error < found.log_error - np.log(_GAIN_BY_SLICE):
            sample = sample_of(np.concatenate([evenly_chosen(one, _SAMPLE_IN_A_SLICE) for one in slices]))
            planes, found = descend(by_slice, sample.fitted(by_slice, label), sample, label)
    return planes, sample, found
