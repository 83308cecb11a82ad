"""One model's posterior for a batch of voxels.

Importance sampling comes first: `proposal` draws from a dictionary of the prior, and `weights` corrects the draws. A
voxel whose effective sample size (ESS) is too small tries again with more draws from a larger dictionary. If the
largest will not do, it goes to `smc`.
"""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ..common.arrays import Curves, Lanes, take, with_precision
from ..engine.decay_time import decay_times
from ..engine.multistart import count_samples
from ..engine.objective import Decay, Projected, kernel_positions
from ..likelihoods import Gaussian, Likelihood
from ..models.starts import evenly_spread
from ..planning.bounds import Bounds
from ..runtime.shapes import Batch, pad_lanes, pad_samples
from .mixture import Priors
from .neighbourhoods import PriorDictionary, prior_dictionary
from .proposal import Signals, propose
from .resampling import effective_size, normalised, resample
from .smc import random_numbers, tempered_smc
from .space import Space
from .weights import LANES, Observed, Weighed, weigh

# In peaks. Under this noise level, a solver's rough form is not accurate enough.
_LEAST_ROUGH_NOISE = 2e-3
_MOST_VALUES, _DRAWS_IN_A_CALL = 2**21, 2**15
_LEAST_RESOLVED_ESS = 20


class Effort(NamedTuple):
    """How hard to try.

    Attributes:
        draws: How many equally likely draws each voxel gets. It is a multiple of 128.
        attempts: For each attempt at importance sampling, the dictionary's entries and the weighted draws.
        target_ess: What an attempt must reach.
        particles: For SMC. Without any, the noise level is raised until an attempt succeeds.
    """

    draws: int
    attempts: tuple[tuple[int, int], ...]
    target_ess: int
    particles: int


class Draws(NamedTuple):
    """Equally likely draws, with voxels as the last axis. `log_evidence` is under the starting prior."""

    x: Float[np.ndarray, "coordinates draws voxels"]
    coefficients: dict[str, Float[np.ndarray, "draws voxels"]]
    decay_time: Float[np.ndarray, "draws voxels"]
    log_evidence: Lanes
    is_resolved: Bool[np.ndarray, " voxels"]


class _Weighted(NamedTuple):
    """Weighted draws, with voxels as the first axis. `entries` is the effective number of the dictionary's that served,
    and `to_start` is the evidence under the starting prior over that under the prior that was used."""

    x: Float[np.ndarray, "voxels coordinates draws"]
    weighed: Weighed
    decay_time: Float[np.ndarray, "voxels draws"]
    entries: Lanes
    to_start: Lanes


_dictionaries_lock = threading.Lock()


@functools.lru_cache(maxsize=48)
def _dictionary(bounds: Bounds, priors: Priors, root_weights: tuple[float, ...], size: int, has_times: bool) -> Any:
    found = prior_dictionary(Space(bounds), priors, np.array(root_weights)[:, None], size, has_times)
    return found, {}


class Sampler:
    """`likelihood` is the true one. The noise level is known with so many `degrees_of_freedom`."""

    def __init__(self, bounds: Bounds, likelihood: Likelihood, priors: Priors, degrees_of_freedom: float) -> None:
        self.bounds, self.space, self.priors, self.degrees_of_freedom = (
            bounds,
            Space(bounds),
            priors,
            degrees_of_freedom,
        )
        self.likelihood, self.positions = likelihood, np.sort(bounds.positions)
        self.linear_part, self.block = (
            bounds.linear_part(self.positions),
            Batch.sized_for("cpu", len(self.positions)).block,
        )
        self._objective = functools.cache(self._new_objective)

    def __call__(self, observed: Observed, effort: Effort) -> Draws:
        """A dictionary is made for one set of samples, so voxels that lack different ones are taken in turn."""
        is_missing = np.isnan(observed.voxels.signal)
        keys = np.vstack([is_missing, observed.voxels.sigma < _LEAST_ROUGH_NOISE])
        groups = np.unique(keys, axis=1, return_inverse=True)[1].ravel() if keys.any() else np.zeros(keys.shape[1], int)
        parts = []
        for group in range(groups.max() + 1):
            pending = np.flatnonzero(groups == group)
            for attempt in effort.attempts[: 1 if is_missing[:, pending[0]].any() else None]:
                if len(pending):
                    found = self._importance(these := take(observed, pending), *attempt, has_times=effort.particles > 0)
                    weights, log_mean = self._weights(found, these)
                    done = self._suffices(found, weights, effort.target_ess)
                    parts.append((pending[done], take(self._resampled(found, weights, log_mean, effort.draws), done)))
                    pending = pending[~done]
            if len(pending):
                parts.append((pending, self._from_higher_noise(take(observed, pending), effort, attempt)))
        if len(parts) == 1:
            return parts[0][1]
        place = np.argsort(np.concatenate([voxels for voxels, _ in parts]))
        return jax.tree.map(lambda *fields: np.concatenate(fields, -1)[..., place], *(draws for _, draws in parts))

    def signals(self, draws: Draws) -> Float[np.ndarray, "samples draws voxels"]:
        """The noise-free signal of each draw."""
        curves = self.curves(draws.x.reshape(len(draws.x), -1))
        coefficients = {name: values.ravel() for name, values in draws.coefficients.items()}
        return self.linear_part.signal(coefficients, curves).reshape(-1, *draws.x.shape[1:])

    def curves(self, x: np.ndarray) -> Curves:
        """The exact decays at these points."""
        return Decay.exact(self.bounds, self.positions).curves(x.astype(float), self.block)[: len(self.positions)]

    def decay_times(self, x: np.ndarray) -> Lanes:
        """The exact 1/e times at these points."""
        values = self.bounds.coordinates.decode(x.astype(float))
        return decay_times(self.bounds, values, self.curves(x), self.positions, self.block)

    def _suffices(self, found: _Weighted, weights: np.ndarray, target_ess: float) -> Bool[np.ndarray, " voxels"]:
        # Few entries make a lumpy prior. In few dimensions they lie so evenly that fewer will do.
        entries = {0: 0, 1: 1.5, 2: target_ess / 20}.get(int(self.space.is_free.sum()), target_ess / 8)
        return (effective_size(weights) >= target_ess) & (found.entries >= entries)

    def _new_objective(self, is_rough: bool) -> Projected:
        solver, times = self.bounds.model.solvers["contour"], kernel_positions(self.bounds, self.positions)
        guide = self.likelihood if self.likelihood.is_unbiased else Gaussian(self.likelihood.root_weights)
        return Projected.of(self.bounds, (solver.rough if is_rough else solver.final)(times), guide)

    def _arguments(self, observed: Observed) -> tuple[Projected, Likelihood, Observed]:
        """The objective that suits these voxels, and the likelihood and the voxels with its padding and precision."""
        objective = self._objective(bool(observed.voxels.sigma.min() >= _LEAST_ROUGH_NOISE))
        times = objective.decay.kernel.times
        voxels = dataclasses.replace(observed.voxels, signal=pad_samples(observed.voxels.signal, len(times)))
        padded = Observed(
            voxels, None if observed.data is None else pad_samples(observed.data, len(times)), observed.sigma
        )
        return objective, *with_precision((self.likelihood.padded(len(times)), padded), times.dtype)

    def _dictionary(self, root_weights: Curves, size: int, has_times: bool) -> PriorDictionary:
        # A long train's dictionary must still fit in memory, and few dimensions need few entries.
        most = {0: 2**8, 1: 2**8 * (1 + 7 * (size > 2**10)), 2: size // 2}.get(int(self.space.is_free.sum()), size)
        size = max(2**6, min(most, 2 ** int(np.log2(_MOST_VALUES / len(root_weights)))))
        with _dictionaries_lock:
            found, placed = _dictionary(self.bounds, self.priors, tuple(root_weights[:, 0].tolist()), size, has_times)
            if (device := jax.default_device.value) not in placed:
                placed[device] = found._replace(neighbourhoods=jax.device_put(found.neighbourhoods))
            return placed[device]

    def _importance(self, observed: Observed, size: int, draws: int, has_times: bool) -> _Weighted:
        """For voxels that lack the same samples."""
        voxels, linear = observed.voxels, self.linear_part
        root_weights = self.likelihood.root_weights * ~np.isnan(voxels.signal[:, :1])
        dictionary = self._dictionary(root_weights, size, has_times)
        rows = linear.dictionary_rows(np.nan_to_num(voxels.signal), root_weights)
        offset = np.resize(root_weights, (len(rows), 1))
        rows, zero = rows * offset, 0 * voxels.sigma
        amplitude, *_ = linear.declared
        offset_limits = voxels.linear_limits[linear.offsets[0]] if linear.offsets else (zero, zero)
        sums = [sum(rows * rows), sum(rows * offset), zero + np.sum(offset**2)]
        signals = Signals(rows, *sums, voxels.sigma**2, voxels.linear_limits[amplitude], offset_limits)

        objective, likelihood, padded = self._arguments(observed)
        dtype, dimensions = objective.decay.kernel.times.dtype, self.space.dimensions
        numbers = evenly_spread(draws, dimensions + 1 + len(linear.declared), skip=7).T
        normals, uniforms = ndtri(numbers[:dimensions]).astype(np.float32), numbers[dimensions].astype(np.float32)
        patterns = numbers[dimensions + 1 :].reshape(-1, draws // LANES, LANES).swapaxes(0, 1).astype(dtype)
        capacity, parts = _DRAWS_IN_A_CALL // draws, []
        for start in range(0, len(zero), capacity):
            span, count = slice(start, start + capacity), min(capacity, len(zero) - start)
            block = jax.tree.map(
                lambda lanes: np.atleast_2d(pad_lanes(np.float32(lanes), capacity)).T, take(signals, span)
            )
            index, x, offsets, log_weights, *others = propose(
                dictionary.neighbourhoods, block, count, normals, uniforms, has_offset=bool(linear.offsets)
            )
            points = x.reshape(capacity, dimensions, -1, LANES).swapaxes(1, 2).reshape(-1, dimensions, LANES)
            these = jax.tree.map(lambda lanes: pad_lanes(lanes, capacity), take(padded, span))
            blocks = points.astype(dtype), offsets.reshape(-1, LANES).astype(dtype), patterns, count * len(patterns)
            *leaves, times = (
                leaf.reshape(capacity, draws)[:count] for leaf in weigh(objective, likelihood, these, *blocks)
            )

            found, x, index = self._as_weighed(leaves), x[:count], index[:count]
            lower, upper = (corner[None, :, None] for corner in self.bounds.corners)
            is_inside = (((x >= lower) & (x <= upper)) | ~self.space.is_free[None, :, None]).all(1)
            found = dataclasses.replace(
                found, log_weight=np.where(is_inside, found.log_weight + log_weights[:count], -np.inf)
            )
            if has_times and not self.bounds.model.decay_time_is:
                # The interpolation errs about as it does at the entry's centre, where the exact time is known.
                times, centres = times * dictionary.decay_time_ratios[index], dictionary.decay_times[index]
                times = np.where((times > centres / 3) & (times < 3 * centres), times, centres)
            parts.append(_Weighted(x, found, times, *(other[:count] for other in others)))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def _as_weighed(self, leaves: list[np.ndarray]) -> Weighed:
        return jax.tree.structure(Weighed(dict.fromkeys(self.linear_part.declared, 0), 0, 0, 0)).unflatten(leaves)

    def _weights(self, found: _Weighted, observed: Observed) -> tuple[np.ndarray, Lanes]:
        """The normalised weights under the true likelihood, and the logarithm of the evidence."""
        log_weights = found.weighed.log_weight + found.weighed.log_correction
        if np.isfinite(self.degrees_of_freedom):  # Student's law, which averages over what σ may be
            chi_square = found.weighed.squared_error / observed.voxels.sigma[:, None] ** 2
            power = (self.degrees_of_freedom + count_samples(observed.voxels)[:, None]) / 2
            log_weights = log_weights + chi_square / 2 - power * np.log1p(chi_square / self.degrees_of_freedom)
        return normalised(log_weights)

    def _resampled(self, found: _Weighted, weights: np.ndarray, log_mean: Lanes, draws: int) -> Draws:
        kept = resample(weights, draws) + weights.shape[1] * np.arange(len(weights), dtype=np.int32)[:, None]
        x, *others = found.x.swapaxes(0, 1), found.weighed.coefficients, found.decay_time
        x = np.stack([row.ravel().take(kept) for row in x]).astype(np.float32).swapaxes(1, 2)
        others = jax.tree.map(lambda values: values.ravel().take(kept).astype(np.float32).T, others)
        return Draws(x, *others, log_mean + np.log(found.to_start), effective_size(weights) >= _LEAST_RESOLVED_ESS)

    def _from_higher_noise(self, observed: Observed, effort: Effort, attempt: tuple[int, int]) -> Draws:
        """Importance sampling at a noise level that is raised until it succeeds, and then SMC down to the true one."""
        sigma, pending, found = np.maximum(1.5 * observed.voxels.sigma, 2 * _LEAST_ROUGH_NOISE), slice(None), None
        for _ in range(12):
            guide = Observed(take(dataclasses.replace(observed.voxels, sigma=sigma), pending))
            new = self._importance(guide, *attempt, has_times=effort.particles > 0)
            found = found or jax.tree.map(np.array, new)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(new), strict=True):
                whole[pending] = part
            weights, log_mean = normalised(found.weighed.log_weight)
            if not len(pending := np.flatnonzero(~self._suffices(found, weights, effort.target_ess / 2))):
                break
            used, sigma = sigma, sigma.copy()
            sigma[pending] *= 2
        else:
            sigma = used
        starts = self._resampled(found, weights, log_mean, effort.particles or effort.draws)
        if not effort.particles:
            return starts

        objective, likelihood, padded = self._arguments(observed)
        numbers = random_numbers(self.space.dimensions, len(self.linear_part.declared), effort.particles)
        prior = self.space.density(self.priors.used)
        dtype = objective.decay.kernel.times.dtype
        numbers, prior = jax.device_put(
            (with_precision(numbers, dtype), dataclasses.replace(with_precision(prior, dtype), is_free=prior.is_free))
        )
        runs = []
        for voxel, level in enumerate(sigma):
            start = starts.x[..., voxel].astype(dtype), dtype.type(level**-2)
            runs.append(tempered_smc(objective, likelihood, prior, take(padded, [voxel]), *start, numbers))
        x, *leaves, log_gain, is_resolved = map(np.stack, zip(*runs, strict=True))

        flat = x.swapaxes(0, 1).reshape(x.shape[1], -1)
        z, shape = self.space.positions(flat.astype(float)), (len(x), -1)
        to_start = np.exp(self.priors.start.log_density(z) - self.priors.used.log_density(z)).reshape(shape).mean(1)
        particles = dataclasses.replace(self._as_weighed(leaves), log_weight=np.zeros(leaves[0].shape))
        ends = _Weighted(x, particles, self.decay_times(flat).reshape(shape), found.entries, to_start)
        weights, log_correction = self._weights(ends, observed)
        draws = self._resampled(ends, weights, log_mean + log_gain + log_correction, effort.draws)
        return draws._replace(is_resolved=draws.is_resolved & is_resolved)
