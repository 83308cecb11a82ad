"""Importance sampling for a batch of voxels: the work on the host that joins `proposal` to `weights`."""

import dataclasses
import functools
import threading
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..common.arrays import Curves, Lanes, take, with_precision
from ..data.known import Level
from ..engine.objective import Projected, kernel_positions
from ..likelihoods import Gaussian, Likelihood
from ..runtime.shapes import pad_lanes, pad_samples
from .neighbourhoods import PriorDictionary, prior_dictionary
from .priors import Priors
from .proposal import Signals, propose
from .resampling import lattices
from .space import Space
from .weights import LANES, Observed, Proposed, Weighed, weigh

# In peaks. Under this noise level, a solver's rough form is not accurate enough.
LEAST_ROUGH_NOISE = 2e-3
_MOST_VALUES, _MOST_DICTIONARIES = 2**21, 96
_FEWEST_DRAWS, _DRAWS_IN_A_CALL = 128, 2**15
# A voxel's signal picks one of so many sets of random numbers, so that their errors average out over a map.
_SETS = 61


class Weighted(NamedTuple):
    """Weighted draws, with voxels as the first axis.

    Attributes:
        x: The model's coordinates.
        weighed: The linear part and the weights.
        decay_time: The 1/e time.
        entries: The effective number of the dictionary's entries that served.
        to_start: The evidence under the starting prior over that under the prior that was used.
    """

    x: Float[np.ndarray, "voxels coordinates draws"]
    weighed: Weighed
    decay_time: Float[np.ndarray, "voxels draws"]
    entries: Lanes
    to_start: Lanes


class ImportanceSampler:
    """For one model and one prior, on the current device. The 1/e times are estimated only if it `has_times`."""

    def __init__(self, space: Space, likelihood: Likelihood, priors: Priors, has_times: bool) -> None:
        self.space, self.likelihood, self.priors = space, likelihood, priors
        self.has_times = has_times and not space.model.decay_time_is
        self.linear_part = space.bounds.linear_part()
        self._objective = functools.cache(self._new_objective)
        self._dictionary = functools.lru_cache(_MOST_DICTIONARIES)(self._new_dictionary)
        self._locks: dict[Level, threading.Lock] = {}

    def __call__(self, observed: Observed, size: int, draws: int) -> Weighted:
        """So many `draws` from a dictionary of about `size` entries, for voxels that all lack the same samples and have
        one level of the known maps."""
        ((level, _),) = observed.voxels.known.groups()
        root_weights = self.likelihood.root_weights * ~np.isnan(observed.voxels.signal[:, :1])
        with self._locks.setdefault(level, threading.Lock()):  # other levels are made side by side
            dictionary = self._dictionary(tuple(root_weights[:, 0].tolist()), size, level)
        capacity = _DRAWS_IN_A_CALL // draws
        spans = (slice(start, start + capacity) for start in range(0, len(observed.voxels.sigma), capacity))
        parts = [self._one_call(dictionary, root_weights, take(observed, span), draws) for span in spans]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def arguments(self, observed: Observed) -> tuple[Projected, Likelihood, Observed]:
        """The objective that suits these voxels, and the likelihood and the voxels with its padding and precision."""
        objective = self._objective(bool(observed.voxels.sigma.min() >= LEAST_ROUGH_NOISE))
        times = objective.decay.kernel.times
        voxels = observed.voxels.padded(len(times))
        data = None if observed.data is None else pad_samples(observed.data, len(times))
        padded = self.likelihood.padded(len(times)), dataclasses.replace(observed, voxels=voxels, data=data, shift=None)
        return objective, *with_precision(padded, times.dtype)

    def _one_call(self, dictionary: PriorDictionary, root_weights: Curves, observed: Observed, draws: int) -> Weighted:
        count, capacity, dimensions = len(observed.voxels.sigma), _DRAWS_IN_A_CALL // draws, self.space.dimensions
        observed = jax.tree.map(lambda lanes: pad_lanes(lanes, capacity), observed)
        sets = np.float32(sum(np.nan_to_num(observed.voxels.signal.real))).view(np.uint32) % _SETS
        normals, for_offset, uniforms = (
            table[sets] for table in _random_numbers(draws, dimensions, len(self.linear_part.declared))
        )
        signals = self._signals(observed, root_weights, normals, for_offset)
        index, x, offset, log_weight, ratios, entries, to_start = propose(
            dictionary.neighbourhoods, signals, count, has_offset=bool(self.linear_part.offsets)
        )

        objective, likelihood, padded = self.arguments(observed)
        dtype = objective.decay.kernel.times.dtype

        def in_blocks(array: Float[np.ndarray, "voxels *rows draws"]) -> Float[np.ndarray, "blocks *rows lanes"]:
            rows = np.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1, LANES)
            return np.moveaxis(rows, -2, 0).astype(dtype, order="C", copy=False)

        # One program serves any number of draws, since it sees every voxel in runs of the fewest.
        voxels = np.arange(capacity, dtype=np.int32).repeat(draws // _FEWEST_DRAWS).reshape(-1, LANES // _FEWEST_DRAWS)
        padded = jax.tree.map(lambda lanes: pad_lanes(lanes, _DRAWS_IN_A_CALL // _FEWEST_DRAWS), padded)
        blocks = Proposed(voxels, *map(in_blocks, (x, offset, log_weight + np.log(ratios), uniforms)))
        found = weigh(objective, likelihood, padded, blocks, -(-count * draws // LANES))
        *leaves, times = (leaf.reshape(capacity, draws)[:count] for leaf in found)
        if self.has_times:
            # The interpolation errs about as it does at the entry's centre, where the exact time is known.
            times, centres = times * dictionary.decay_time_ratios[index[:count]], dictionary.decay_times[index[:count]]
            times = np.where((times > centres / 3) & (times < 3 * centres), times, centres)
        weighed = Weighed.from_leaves(leaves, self.linear_part)
        return Weighted(x[:count], weighed, times, entries[:count], to_start[:count])

    def _signals(self, observed: Observed, root_weights: Curves, normals: np.ndarray, uniforms: np.ndarray) -> Signals:
        voxels, linear, zero = observed.voxels, self.linear_part, 0 * observed.voxels.sigma
        signal = voxels.signal if observed.shift is None else voxels.signal + observed.shift
        rows = linear.dictionary_rows(np.nan_to_num(voxels.known.with_rounded_loss(signal)), root_weights)
        offset = np.resize(root_weights, (len(rows), 1))
        rows = rows * offset
        sums = sum(rows * rows), sum(rows * offset), zero + np.sum(offset**2), voxels.sigma**2
        amplitude, *_ = linear.declared
        limits = (
            voxels.linear_limits[amplitude],
            voxels.linear_limits[linear.offsets[0]] if linear.offsets else (zero, zero),
        )
        columns = jax.tree.map(
            lambda lanes: np.atleast_2d(lanes).T.astype(np.float32), (rows, *sums, *limits, observed.offset_scale)
        )
        return Signals(*columns, normals, uniforms)  # type: ignore[call-arg]

    def _new_objective(self, is_rough: bool) -> Projected:
        bounds = self.space.bounds
        solver, times = bounds.model.solvers["contour"], kernel_positions(bounds)
        guide = self.likelihood if self.likelihood.is_unbiased else Gaussian(root_weights=self.likelihood.root_weights)
        return Projected.of(bounds, (solver.rough if is_rough else solver.final)(times), guide)

    def _new_dictionary(self, root_weights: tuple[float, ...], size: int, level: Level) -> PriorDictionary:
        # Few dimensions need few entries, and a long train's dictionary must still fit in memory.
        size = {0: 2**8, 1: min(size // 8, 2**11), 2: size // 4}.get(int(self.space.is_free.sum()), size)
        size = max(2**6, min(size, 2 ** int(np.log2(_MOST_VALUES / len(root_weights)))))
        found = prior_dictionary(self.space, self.priors, np.array(root_weights)[:, None], size, self.has_times, level)
        return found._replace(neighbourhoods=jax.device_put(found.neighbourhoods))


@functools.cache
def _random_numbers(draws: int, dimensions: int, coefficients: int) -> tuple[np.ndarray, ...]:
    """For each set: normal numbers for the coordinates, and uniform ones for the offset and for the linear part."""
    numbers = lattices(draws, dimensions + 1 + coefficients, _SETS).astype(np.float32)
    return ndtri(numbers[:, :dimensions]), numbers[:, dimensions], numbers[:, dimensions + 1 :]
