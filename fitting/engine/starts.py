"""Starts for the local descents: each voxel's best entries in a dictionary of the model's curves.

The model divides its candidate points into groups, each likely to hold at most one minimum. A start is the best entry
of a group. `Candidates` explains `always`, `best`, `within`, `reach` and `share`.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..common.arrays import Curves, Lanes, moduli, namespace, take, with_precision
from ..data.known import Level, Values
from ..dictionary import Dictionary
from ..likelihoods import Gaussian
from ..linear import LinearLimits, LinearPart
from ..models.coordinates import Candidates
from ..models.vetting import require_finite
from ..planning.bounds import Bounds
from ..planning.plan import Plan
from ..runtime.compiled import compiled
from ..runtime.fusion import index_in, least_with_index
from ..runtime.shapes import Batch, pad_lanes, pad_samples, padded_length
from .descent import Starts
from .objective import Decay, Voxels

# How many bins hold each curve, on average. With fewer, a voxel could lie near its bin's edge.
_OVERLAP = 4
# A signal with less of its variance in the plane than this is mostly noise, or of another shape. Its angle misleads.
_LEAST_IN_PLANE = 0.85
# So does that of one with more than this in its first sample: what is left to fit is the noise in its tail.
_MOST_IN_FIRST_SAMPLE = 2 / 3

_MOST_SAMPLES = 96
# Added to every error, so that rounding leaves none negative.
_LEAST_ERROR = 1e-5

# For each voxel and group, the error of the group's best entry, with that entry's index in its last bits.
Errors = Float[Array | np.ndarray, "voxels groups"]


class RateBins:
    """Compares each voxel only with the curves whose decay rate is close to its own.

    Take a curve, less its mean, and project it onto the dictionary's first two principal components. Its angle in that
    plane turns steadily with its decay rate, and hardly with its ringing or its noise. So the curves are put into
    overlapping bins by that angle, and a voxel is scored against one bin. With a quarter of the tempered model's curves
    in each bin, this saves 6 to 60% of a fit.

    `members[bin, group]` are the indices of the `share` of that group's curves that are in that bin.

    The last few bins are not by angle. Between them they hold the whole dictionary.
    """

    def __init__(self, curves: Float[np.ndarray, "samples entries"], groups: int, share: float) -> None:
        centred = curves - curves.mean(0)
        directions = centred / (np.linalg.norm(centred, axis=0) + 1e-12)
        _, components = np.linalg.eigh(directions @ directions.T)
        self._plane = components[:, [-1, -2]].T
        # The angle jumps on the side that no curve points to.
        self._plane[0] *= np.sign(self._plane[0] @ directions.sum(1)) or 1

        along, across = self._plane @ directions
        angles = np.arctan2(across, along).reshape(groups, -1)
        size, self._by_angle = angles.shape[1], 0 if share == 1 else round(_OVERLAP / share)
        centres = np.quantile(angles, (np.arange(self._by_angle) + 0.5) / max(self._by_angle, 1))
        self._edges = (centres[:-1] + centres[1:]) / 2

        in_a_bin = math.ceil(share * size)
        nearest = np.sort(np.argpartition(abs(angles[None] - centres[:, None, None]), in_a_bin - 1)[..., :in_a_bin])
        parts = np.resize(np.arange(size), (math.ceil(size / in_a_bin), 1, in_a_bin))
        self.members = np.concatenate([nearest, parts.repeat(groups, axis=1)])

    def of(self, signals: Float[np.ndarray, "samples voxels"]) -> Bool[np.ndarray, "bins voxels"]:
        """Each voxel's bins. One that has no clear angle, or has a NaN, gets those that hold the whole dictionary."""
        wanted = np.ones((len(self.members), signals.shape[1]), bool)
        if self._by_angle:
            along, across = np.einsum("cs,sv->cv", self._plane, signals)
            variation, first = len(signals) * signals.var(0), (signals[0] - signals.mean(0)) ** 2
            is_clear = along**2 + across**2 > _LEAST_IN_PLANE * variation
            is_clear &= first < _MOST_IN_FIRST_SAMPLE * variation
            bins = np.searchsorted(self._edges, np.arctan2(across, along))
            wanted[: self._by_angle] = is_clear & (bins == np.arange(self._by_angle)[:, None])
            wanted[self._by_angle :] = ~is_clear
        return wanted


class DictionarySearch:
    """The dictionary of one model's `candidates` at one `level` of its known maps, and the choice of starts from it.

    The levels of a loss have the same curves before it, which are kept in `shared`.
    """

    def __init__(
        self, plan: Plan, bounds: Bounds, candidates: Candidates, batch: Batch, shared: dict, level: Level
    ) -> None:
        model, count = bounds.model, len(bounds.protocol)
        self.candidates, self.batch = candidates, batch
        self.groups, self.members, _ = candidates.groups.shape
        self.points = candidates.groups.clip(*bounds.corners).reshape(-1, model.dimensions()).T

        # A long signal is thinned, more towards its end, where the curves change slowly.
        kept = np.arange(count)
        if count > _MOST_SAMPLES:
            kept = np.unique((np.linspace(0, 1, _MOST_SAMPLES) ** 2 * (count - 1)).round().astype(int))
        self.kept, self.linear_part = kept, bounds.linear_part(kept)
        self.root_weights = plan.weighted_likelihood.root_weights[kept]
        known = level.known(self.points.shape[1])
        self._decay = Decay.exact(bounds, kept)
        found = shared.get(level.values) or self._decay.evaluate(self.points, max(batch.block, 256), known)
        if plan.has_loss and not level.values:
            shared[level.values] = found
        curves, jacobian = level.attenuated(jax.tree.map(lambda rows: rows[: len(kept)], found), kept)
        if level.values:  # a value that the formula cannot take must fail only the voxels that have it
            curves, jacobian = jax.tree.map(lambda rows: np.where(np.isfinite(rows), rows, 0), (curves, jacobian))
        require_finite(model, bounds.coordinates, self.points, curves)

        steps = []
        if candidates.reach is not None:
            reach = np.broadcast_to(candidates.reach, candidates.groups.shape).reshape(-1, model.dimensions()).T
            steps = [column * distance for column, distance in zip(jacobian, reach, strict=True) if distance.any()]
        parts = self.linear_part, curves, self.root_weights, steps
        # Each level of the loss needs one, and float32 takes half the time.
        linear_part, entries, root_weights, steps = with_precision(parts, np.float32) if level.loss else parts
        dictionary, _ = linear_part.dictionary(entries, root_weights, steps)
        rows, weights = len(dictionary.curves), np.resize(self.root_weights, (len(dictionary.curves), 1))
        padding = (0, padded_length(rows) - rows), (0, 0)
        first_tangent = {
            "tangents": np.pad(dictionary.tangents[:1], ((0, 0), *padding)),
            "extents": dictionary.extents[:1],
        }
        dictionary = dataclasses.replace(dictionary, curves=np.pad(dictionary.curves, padding), **first_tangent)
        self.dictionary, self.likelihood = with_precision(
            (dictionary, Gaussian(root_weights=np.pad(weights, padding))), np.float32
        )
        self.bins = RateBins(moduli(curves), self.groups, candidates.share)
        self._bin = functools.cache(self._entries_of_bin)

    def starts(self, voxels: Voxels, incumbent_error: Lanes = np.inf, use_tangents: bool = True) -> Starts:
        """A start whose error is far above the others', or above `incumbent_error`, is left out as NaN. That saves up
        to 10% of a fit."""
        voxels = dataclasses.replace(voxels, signal=voxels.known.with_rounded_loss(voxels.signal))
        errors, entries = self._best_of_each_group(voxels, use_tangents)
        starts, chosen_errors = self._choose(errors, entries)
        lowest = np.minimum(errors.min(1), incumbent_error + _LEAST_ERROR).clip(_LEAST_ERROR)
        is_hopeless = chosen_errors > self.candidates.within * lowest[:, None]
        is_hopeless[:, : self.candidates.always] = False
        return np.where(is_hopeless, np.nan, starts)

    def traced_starts(self, voxels: Voxels) -> Starts:
        """The same inside a JAX transformation, for signals without gaps."""
        signal, limits = jax.tree.map(jnp.float32, (self._thinned(voxels), voxels.linear_limits))

        def errors(dictionary: Dictionary, signal: Curves, limits: LinearLimits) -> Errors:
            arguments = dictionary, self.likelihood, signal, limits, signal.shape[1]
            kind = type(self.linear_part)
            return _best_entries.traceable(*arguments, linear_part=kind, groups=self.groups, lanes=1, has_gaps=False)

        def with_own_dictionary(voxel: tuple[Curves, LinearLimits, Values]) -> Errors:
            """Traced values cannot be sorted into levels."""
            known = {name: jnp.full(self.points.shape[1], value) for name, value in voxel[2].items()}
            curves = self._decay(self.points, known)[0][: len(self.kept)]
            dictionary = self.linear_part.dictionary(curves, self.root_weights, [])[0]
            curves = pad_samples(dictionary.curves, len(self.dictionary.curves), 0)
            dictionary = with_precision(dataclasses.replace(dictionary, curves=curves), np.float32)
            return errors(dictionary, *take(voxel[:2], None))[0]

        if voxels.known.values:
            found = lax.map(with_own_dictionary, (signal.T, limits, voxels.known.values))
        else:
            found = errors(self.dictionary, signal, limits)
        entries = self.members * np.arange(self.groups)[None] + index_in(found, self.members)
        return self._choose(found, entries)[0]

    def _thinned(self, voxels: Voxels) -> Curves:
        rows = self.linear_part.dictionary_rows(voxels.signal[self.kept], self.root_weights)
        return pad_samples(rows, len(self.dictionary.curves))

    def _best_of_each_group(
        self, voxels: Voxels, use_tangents: bool
    ) -> tuple[Errors, Int[np.ndarray, "voxels groups"]]:
        signal = self._thinned(voxels)
        measured = moduli(voxels.signal[self.kept])
        is_gapped = np.isnan(measured).any(0)
        errors = np.full((len(is_gapped), self.groups), np.inf, np.float32)
        entries = np.zeros(errors.shape, np.int32)
        # Samples that do not count cost two more matrix products, which the other voxels are spared.
        for (number, in_bin), has_gaps in itertools.product(enumerate(self.bins.of(measured)), (False, True)):
            if not len(chosen := np.flatnonzero(in_bin & (is_gapped == has_gaps))):
                continue
            members, dictionary = self._bin(number, use_tangents)
            found = self._score(dictionary, *take((signal, voxels.linear_limits), chosen), has_gaps)
            best = members[np.arange(self.groups), index_in(found, members.shape[1])]
            entries[chosen] = np.where(found <= errors[chosen], best, entries[chosen])
            errors[chosen] = np.fmin(found, errors[chosen])
        return errors, entries

    def _entries_of_bin(self, number: int, use_tangents: bool) -> tuple[Int[np.ndarray, "groups members"], Dictionary]:
        members = self.members * np.arange(self.groups)[:, None] + self.bins.members[number]
        dictionary = take(self.dictionary, members.ravel())
        dictionary.extents[:] *= use_tangents
        return members, jax.device_put(dictionary)

    def _score(self, dictionary: Dictionary, signal: Curves, limits: LinearLimits, has_gaps: bool) -> Errors:
        # As many voxels at a time as keep the scores in cache: all the lanes for under 512 entries.
        lanes = min(self.batch.lanes, max(32, self.batch.lanes * 512 // 2 ** dictionary.means.size.bit_length()))
        program = functools.partial(
            _best_entries, linear_part=type(self.linear_part), groups=self.groups, lanes=lanes, has_gaps=has_gaps
        )
        # With one bin, every voxel comes here at once, and a call for each block would cost more than its work.
        size, count = self.batch.voxels if len(self.bins.members) == 1 else self.batch.block, signal.shape[1]
        padded = jax.tree.map(
            lambda array: pad_lanes(array.astype(np.float32), -(-count // size) * size), (signal, limits)
        )
        errors = []
        for start in range(0, count, size):
            block, block_limits = take(padded, slice(start, start + size))
            errors.append(program(dictionary, self.likelihood, block, block_limits, min(size, count - start)))
        return np.concatenate(errors)[:count]

    def _choose(self, errors: Errors, entries: Int[np.ndarray, "voxels groups"]) -> tuple[Starts, Errors]:
        """The starts of the groups that always give one and of the best other groups, and their errors."""
        xp, always = namespace(errors), self.candidates.always
        ranked = always + xp.argsort(errors[:, always:], axis=1, stable=True)[:, : self.candidates.best]
        groups = xp.hstack([xp.broadcast_to(xp.arange(always), (len(errors), always)), ranked])
        starts = xp.asarray(self.points)[:, xp.take_along_axis(entries, groups, axis=1)]
        return starts, xp.take_along_axis(errors, groups, axis=1)


@compiled
def _best_entries(
    dictionary: Dictionary,
    likelihood: Gaussian,
    signal: Curves,
    limits: LinearLimits,
    count: int,
    *,
    linear_part: type[LinearPart],
    groups: int,
    lanes: int,
    has_gaps: bool,
) -> Errors:
    """For the first `count` voxels, `lanes` at a time."""

    def score(step: Array, errors: Array) -> Array:
        block = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, step * lanes, lanes, -1), (signal, limits))
        found = linear_part().match(dictionary, likelihood.weigh(block[0]), block[1], has_gaps) + _LEAST_ERROR
        return lax.dynamic_update_slice_in_dim(errors, least_with_index(found, groups), step * lanes, 0)

    return lax.fori_loop(0, -(-count // lanes), score, jnp.zeros((signal.shape[1], groups), jnp.float32))
