"""The prior as a dictionary: a mixture of small normal neighbourhoods, in each of which the model is nearly linear.

This is Gaussian locally linear mapping (Deleforge, Forbes and Horaud, 2015). A dictionary of bare points runs out when
the data are precise, since few of its curves then fit a voxel. A neighbourhood fills the space between the points.
Within one,  x = centre + steps · δ,  where δ is standard normal, and the curve moves by  Σ extent_j δ_j tangent_j.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..common.arrays import Curves, Lanes, Points, moduli, real_rows, take, with_precision
from ..data.known import Level
from ..dictionary import Dictionary
from ..engine.objective import Decay
from ..engine.prediction import decay_times, interpolated_decay_time
from ..models.coordinates import evenly_spread
from ..runtime.module import Module
from ..runtime.shapes import Batch, Table
from .priors import Mixture, Priors, portions
from .resampling import sign_patterns
from .space import Positions, Space

# The centres are drawn with this many times the prior's variance, because a posterior may lie far in its tail.
_WIDENING = 1.3
# About how many neighbourhoods overlap at a point, and their least and most deviation over their component's.
_OVERLAP, _NARROWEST, _WIDEST = 6, 0.04, 0.25
# No neighbourhood changes its curve by more than this share of its length, since it would not be linear.
_MOST_EXTENT = 0.05
# Entries are drawn in the order that they have when they are laid out in so many rows, and read by columns.
ENTRIES_IN_A_GROUP = 16


class Entries(Module):
    """What a proposal needs to know of each entry, besides its curve and tangents. Curves are scaled to length 1.

    Attributes:
        weight: Its share of the prior.
        length: That of its curve before the scaling.
        length_variance: The variance of that within the neighbourhood, over its square.
        extents: How far the curve moves along each tangent, for a δ of 1.
        variances: The squares of those, plus the mean square by which the true curve departs from the linear one.
        offsets: The products of a constant offset with each of the entry's directions.
        centre: In the model's coordinates.
        steps: The matrix from δ to the coordinates, row by row.
    """

    weight: Lanes
    length: Lanes
    length_variance: Lanes
    extents: Float[Any, "directions entries"]
    variances: Float[Any, "directions entries"]
    offsets: Float[Any, "all_directions entries"]
    centre: Points
    steps: Float[Any, "coordinates*directions entries"]


class Neighbourhoods(Module):
    """`directions` holds each entry's curve, then its tangents, and then any directions in which the linear part moves
    it freely, such as the frequency's. `table` is `entries` again, for fetching the chosen ones. `to_start` turns the
    weights into those of the starting prior."""

    directions: list[Float[Any, "rows entries"]]
    entries: Entries
    table: Table[Entries]
    to_start: Lanes


class PriorDictionary(NamedTuple):
    """With each centre's exact 1/e time, and that over the time which is interpolated from its samples."""

    neighbourhoods: Neighbourhoods
    decay_times: Lanes
    decay_time_ratios: Lanes


def prior_dictionary(
    space: Space, priors: Priors, root_weights: Curves, size: int, has_times: bool, level: Level
) -> PriorDictionary:
    """Of `size` entries, at this `level` of the known maps. Samples with no weight are left out. The 1/e times are
    worked out only if it `has_times`."""
    bounds, positions = space.bounds, space.bounds.protocol.positions
    decay, linear, known = Decay.exact(bounds), bounds.linear_part(), level.known(size)
    block = Batch.sized_for("cpu", len(positions)).block

    def linearised(x: Points, steps: np.ndarray) -> tuple[Curves, Dictionary, np.ndarray]:
        curves, jacobian = decay.evaluate(x, block, known)
        curves, columns = np.nan_to_num(curves[: len(positions)]), np.nan_to_num(jacobian)[:, : len(positions)]
        curves, changes = level.attenuated((curves, np.einsum("cse,cae->ase", columns, steps)))
        return curves, *linear.dictionary(curves, root_weights, list(changes), fits_offsets=False)

    # A first pass finds the directions in which a neighbourhood must be narrower.
    centres = _centres(priors.used, size, int(space.is_free.sum()))
    order = _side_by_side(centres[0] + _times(*centres[1:3]))
    means, factors, normal, widths, weights = take(centres, order.reshape(-1, ENTRIES_IN_A_GROUP).T.ravel())
    z = means + _times(factors, normal)
    _, first, axes = linearised(*_in_coordinates(space, z, widths * factors))
    kept = widths / np.sqrt(1 + first.extents**2 / first.squared_norms / _MOST_EXTENT**2)
    # The centres are drawn in by as much as the neighbourhoods add to the variance.
    normal = _times(axes, np.sqrt(1 - kept**2) * _times(axes.swapaxes(0, 1), normal))
    z = means + _times(factors, normal)
    x, steps = _in_coordinates(space, z, np.einsum("abe,bce->ace", factors, axes * kept))
    curves, dictionary, axes = linearised(x, steps)
    steps = np.einsum("abe,bce->ace", steps, axes)

    length = np.sqrt(dictionary.squared_norms[0])
    _, *free = linear.directions(linear.standard_form(curves, root_weights), curves, root_weights, with_offsets=False)
    directions = _orthonormal([dictionary.curves / length, *dictionary.tangents, *free])
    extents = dictionary.extents / length
    departures, length_changes = [], []
    for delta in 1.2 * sign_patterns(len(x)):  # where the departure from linearity is measured
        point = (x + np.einsum("abe,b->ae", steps, delta)).T.clip(*bounds.corners).T
        moved = level.attenuated(np.nan_to_num(decay.curves(point, block, known)[: len(positions)]))
        rows = real_rows(root_weights * linear.signal(linear.standard_form(moved, root_weights), moved))
        along, *across = np.einsum("dre,re->de", directions[: 1 + len(x)], rows)
        departures.append(np.array(across) / along.clip(1e-12) - extents * delta[:, None])
        length_changes.append(along / length - 1)

    weights = weights * space.is_allowed(x)
    to_start = np.exp(priors.start.log_density(z) - priors.used.log_density(z))
    entries = Entries(
        weight=weights / weights.sum(),
        length=length,
        length_variance=np.mean(np.square(length_changes), 0).clip(max=1),
        extents=extents,
        variances=extents**2 + np.mean(np.square(departures), 0).clip(max=1),
        offsets=np.einsum("dre,r->de", directions, np.resize(root_weights, len(dictionary.curves))),
        centre=x,
        steps=steps.reshape(-1, size),
    )
    to_start /= entries.weight @ to_start
    found = Neighbourhoods(list(directions), entries, Table.of(entries, size, np.float32), to_start)
    times = ratios = np.ones(size)
    if has_times and not space.model.decay_time_is:
        curves = decay.curves(x, block, known)[: len(positions)] if level.loss else curves
        times = decay_times(bounds, bounds.coordinates.decode(x) | known, curves, block)
        ratios = times / interpolated_decay_time(moduli(curves), positions[:, None])
    return PriorDictionary(with_precision(found, np.float32), times, ratios)


def _orthonormal(directions: list[Curves]) -> Float[np.ndarray, "all_directions rows entries"]:
    """Where a curve has all but vanished, its tangents are rounding errors, and may repeat it. The data's component
    would then count twice, and that entry would seem to fit any voxel. Such a tangent is set to 0."""
    found: list[Curves] = []
    for direction in directions:
        overlap = sum(np.einsum("re,re->e", direction, other) ** 2 for other in found)
        found.append(direction * (np.asarray(overlap) < 1e-8))
    return np.array(found)


def _centres(prior: Mixture, size: int, dimensions: int) -> tuple[Positions, np.ndarray, Positions, Lanes, Lanes]:
    """For each entry: its component's mean and Cholesky factor, its standard normal place in that component, the width
    of its neighbourhood there, and its weight."""
    counts = portions(prior.shares**0.75, size)
    component = np.repeat(np.arange(len(counts)), counts)
    normal = np.sqrt(_WIDENING) * ndtri(evenly_spread(size, prior.means.shape[1], skip=1)).T
    weights = np.exp(-(normal**2).sum(0) * (1 - 1 / _WIDENING) / 2)
    weights *= prior.shares[component] / np.bincount(component, weights)[component]
    widths = (0.8 * (_OVERLAP / counts[component]) ** (1 / max(dimensions, 1))).clip(_NARROWEST, _WIDEST)
    factors = np.linalg.cholesky(prior.covariances).transpose(1, 2, 0).take(component, 2)
    return prior.means.T.take(component, 1), factors, normal, widths, weights


def _side_by_side(z: Positions) -> np.ndarray:
    """The order of a k-d tree, in which neighbours are mostly near each other, so that evenly spaced draws are evenly
    spread (Gerber and Chopin, 2015). The number of points is a power of 2."""
    order = np.arange(z.shape[1])[None]
    while order.shape[1] > 1:
        cells = z[:, order]
        along_widest = cells[cells.var(2).argmax(0), np.arange(len(order))]
        order = np.take_along_axis(order, along_widest.argsort(1), 1).reshape(2 * len(order), -1)
    return order.ravel()


def _in_coordinates(space: Space, z: Positions, factors: np.ndarray) -> tuple[Points, np.ndarray]:
    """Normal laws in z as normal laws in the model's coordinates, each of which follows one axis of z."""
    deviations = np.linalg.norm(factors, axis=1)
    above, below = space.coordinates(z + deviations), space.coordinates(z - deviations)
    return (above + below) / 2, ((above - below) / (2 * deviations))[:, None] * factors


def _times(matrices: Float[np.ndarray, "a b entries"], vectors: Float[np.ndarray, "b entries"]) -> np.ndarray:
    return np.einsum("abe,be->ae", matrices, vectors)
