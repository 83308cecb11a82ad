"""One model's posterior for a batch of voxels.

Importance sampling comes first. A voxel whose effective sample size (ESS) is too small tries again, with more draws
from a larger dictionary. If the largest will not do, it goes to sequential Monte Carlo (SMC).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..common.arrays import Curves, Lanes, Points, assign, take, with_precision
from ..data.known import Known, Values
from ..engine.multistart import count_samples
from ..engine.objective import Decay
from ..engine.prediction import decay_times
from ..likelihoods import Likelihood
from ..planning.bounds import Bounds
from ..runtime.shapes import Batch
from .importance import LEAST_ROUGH_NOISE, ImportanceSampler, Weighted
from .priors import Priors
from .resampling import effective_size, normalised, resample
from .smc import random_numbers, tempered_smc
from .space import Space
from .weights import Observed, Weighed

_LEAST_RESOLVED_ESS = 20
_MOST_DOUBLINGS = 12


class Effort(NamedTuple):
    """How hard to try.

    Attributes:
        draws: How many equally likely draws each voxel gets.
        attempts: For each attempt at importance sampling, the dictionary's entries and the weighted draws.
        target_ess: What an attempt must reach.
        least_ess: What will do at the last attempt.
        particles: For SMC. Without any, the noise level is raised until an attempt succeeds.
        least_entries: In three dimensions or more, the effective number of entries that even the last attempt needs.
    """

    draws: int
    attempts: tuple[tuple[int, int], ...]
    target_ess: int
    least_ess: int
    particles: int
    least_entries: int = 0


class Draws(NamedTuple):
    """Equally likely draws, with voxels as the last axis. `log_evidence` is under the starting prior."""

    x: Float[np.ndarray, "coordinates draws voxels"]
    coefficients: dict[str, Float[np.ndarray, "draws voxels"]]
    decay_time: Float[np.ndarray, "draws voxels"]
    log_evidence: Lanes
    is_resolved: Bool[np.ndarray, " voxels"]


class Sampler:
    """For one model and one prior, on the current device.

    Args:
        bounds: The model and its bounds.
        likelihood: The true one.
        priors: That which is used, and that under which the evidence is wanted.
        degrees_of_freedom: With which the noise level is known.
        has_times: Whether the draws' 1/e times are wanted.
    """

    def __init__(
        self, bounds: Bounds, likelihood: Likelihood, priors: Priors, degrees_of_freedom: float, has_times: bool
    ) -> None:
        self.bounds, self.space, self.priors = bounds, Space(bounds), priors
        self.degrees_of_freedom, self.has_times = degrees_of_freedom, has_times
        self.importance = ImportanceSampler(self.space, likelihood, priors, has_times)
        self.samples, self.linear_part = len(bounds.protocol), self.importance.linear_part
        self._block = Batch.sized_for("cpu", self.samples).block

    def __call__(self, observed: Observed, effort: Effort) -> Draws:
        """A dictionary is made for one set of samples and one level of the known maps, so voxels that differ in those
        are taken in turn."""
        is_missing = np.isnan(observed.voxels.signal)
        kinds = np.vstack([is_missing, observed.voxels.sigma < LEAST_ROUGH_NOISE])
        keys = np.ascontiguousarray(np.packbits(kinds, axis=0).T)
        groups = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_inverse=True)[1]
        for number, (_, voxels) in enumerate(observed.voxels.known.groups()):
            groups[voxels] += number * len(groups)
        draws: Any = None

        def keep(voxels: np.ndarray, part: Draws) -> None:
            """In place of those of any earlier attempt."""
            nonlocal draws
            draws = draws or jax.tree.map(lambda one: np.empty_like(one, shape=(*one.shape[:-1], len(groups))), part)
            assign(draws, voxels, part)

        for group in np.unique(groups):
            pending = np.flatnonzero(groups == group)
            # There may be many patterns of gaps, so they get only the smallest dictionary.
            attempts = effort.attempts[: 1 if is_missing[:, pending[0]].any() else None]
            for attempt in attempts:
                if len(pending):
                    found = self.importance(these := take(observed, pending), *attempt)
                    weights, log_evidence = self._weights(found, these)
                    ess = effort.least_ess if attempt == effort.attempts[-1] else effort.target_ess
                    done = self._suffices(found, weights, ess, effort.least_entries)
                    keep(pending, _resampled(found, weights, log_evidence, effort.draws))
                    pending = pending[~done]
            if len(pending):
                keep(pending, self._from_higher_noise(take(observed, pending), effort, attempts[-1]))
        return draws

    def signals(self, draws: Draws, known: Known) -> Float[np.ndarray, "samples draws voxels"]:
        """The noise-free signal of each draw."""
        for_each_draw = jax.tree.map(lambda lanes: np.tile(lanes, draws.x.shape[1]), known)
        curves = for_each_draw.attenuated(self.curves(draws.x.reshape(len(draws.x), -1), for_each_draw.values))
        coefficients = {name: values.ravel() for name, values in draws.coefficients.items()}
        return self.linear_part.signal(coefficients, curves).reshape(-1, *draws.x.shape[1:])

    def curves(self, x: Points, known: Values) -> Curves:
        """The exact decays at these points."""
        return Decay.exact(self.bounds).curves(x.astype(float), self._block, known)[: self.samples]

    def decay_times(self, x: Points, known: Values) -> Lanes:
        """The exact 1/e times at these points."""
        values = self.bounds.coordinates.decode(x.astype(float)) | known
        return decay_times(self.bounds, values, self.curves(x, known), self._block)

    def _weights(self, found: Weighted, observed: Observed) -> tuple[np.ndarray, Lanes]:
        """The normalised weights under the true likelihood, and the logarithm of the evidence."""
        log_weights = found.weighed.log_weight + found.weighed.log_correction
        if np.isfinite(self.degrees_of_freedom):
            chi_square = found.weighed.squared_error / observed.voxels.sigma[:, None] ** 2
            samples = count_samples(observed.voxels)[:, None]
            log_weights = log_weights + chi_square / 2 + log_likelihood(chi_square, samples, self.degrees_of_freedom)
        return normalised(log_weights)

    def _suffices(self, found: Weighted, weights: np.ndarray, ess: int, entries: int) -> Bool[np.ndarray, " voxels"]:
        # Few entries make a lumpy prior. In few dimensions they lie so evenly that fewer will do.
        needed = {0: 0, 1: 1.5, 2: ess / 20}.get(int(self.space.is_free.sum()), max(ess / 8, entries))
        return (effective_size(weights) >= ess) & (found.entries >= needed)

    def _from_higher_noise(self, observed: Observed, effort: Effort, attempt: tuple[int, int]) -> Draws:
        """Importance sampling at a noise level that is raised until it succeeds, and then SMC down to the true one."""
        sigma = np.maximum(1.5 * observed.voxels.sigma, 2 * LEAST_ROUGH_NOISE)
        guide = Observed(dataclasses.replace(observed.voxels, sigma=sigma), observed.offset_scale, shift=observed.shift)
        found = jax.tree.map(np.array, self.importance(guide, *attempt))
        for _ in range(_MOST_DOUBLINGS):
            weights = normalised(found.weighed.log_weight)[0]
            is_short = ~self._suffices(found, weights, effort.least_ess, effort.least_entries)
            if not is_short.any():
                break
            sigma[is_short] *= 2
            again = self.importance(take(guide, is_short), *attempt)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                whole[is_short] = part
        weights, log_evidence = normalised(found.weighed.log_weight)
        starts = _resampled(found, weights, log_evidence, effort.particles or effort.draws)
        if not effort.particles:
            return starts

        ends, log_gain, is_resolved = self._smc(observed, starts.x, sigma)
        weights, log_correction = self._weights(ends, observed)
        draws = _resampled(ends, weights, log_evidence + log_gain + log_correction, effort.draws)
        return draws._replace(is_resolved=draws.is_resolved & is_resolved)

    def _smc(self, observed: Observed, starts: np.ndarray, sigma: Lanes) -> tuple[Weighted, Lanes, np.ndarray]:
        """From `starts` at the noise level `sigma`: the particles, the gain in log-evidence, and which resolved."""
        objective, likelihood, padded = self.importance.arguments(observed)
        dtype, (dimensions, particles, voxels) = objective.decay.kernel.times.dtype, starts.shape
        shared = (
            self.space.density(self.priors.used),
            random_numbers(dimensions, len(self.linear_part.declared), particles),
        )
        prior, numbers = with_precision(shared, dtype)
        runs = []
        for voxel, level in enumerate(sigma):
            start = starts[..., voxel].astype(dtype), dtype.type(level**-2)
            runs.append(tempered_smc(objective, likelihood, prior, take(padded, [voxel]), *start, numbers))
        x, *leaves, log_gain, is_resolved = map(np.stack, zip(*runs, strict=True))

        points = x.swapaxes(0, 1).reshape(dimensions, -1)
        z = self.space.positions(points.astype(float))
        ratios = np.exp(self.priors.start.log_density(z) - self.priors.used.log_density(z)).reshape(voxels, -1)
        found = dataclasses.replace(Weighed.from_leaves(leaves, self.linear_part), log_weight=np.zeros(leaves[0].shape))
        known = {name: values.repeat(particles) for name, values in observed.voxels.known.values.items()}
        times = self.decay_times(points, known).reshape(voxels, -1) if self.importance.has_times else found.log_weight
        return Weighted(x, found, times, np.full(voxels, particles), ratios.mean(1)), log_gain, is_resolved


def log_likelihood(chi_square: np.ndarray, samples: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """But for a constant. If σ is known only with some `degrees_of_freedom`, the law is Student's."""
    if np.isinf(degrees_of_freedom):
        return -chi_square / 2
    return -(degrees_of_freedom + samples) / 2 * np.log1p(chi_square / degrees_of_freedom)


def _resampled(found: Weighted, weights: np.ndarray, log_evidence: Lanes, count: int) -> Draws:
    kept = resample(weights, count) + weights.shape[1] * np.arange(len(weights))[:, None]

    def chosen(values: Float[np.ndarray, "voxels draws"]) -> np.ndarray:
        return values.astype(np.float32, copy=False).ravel().take(kept)

    # Each voxel's draws of one quantity stay next to each other in memory, where they are summarised fastest.
    x = np.stack([chosen(row) for row in found.x.swapaxes(0, 1)]).swapaxes(1, 2)
    others = found.weighed.coefficients, found.decay_time
    coefficients, times = jax.tree.map(lambda values: chosen(values).T, others)
    is_resolved = effective_size(weights) >= _LEAST_RESOLVED_ESS
    return Draws(x, coefficients, times, (log_evidence + np.log(found.to_start)).astype(float), is_resolved)
