"""One model's posterior for a batch of voxels: from ever larger libraries, and by annealing where none will do."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from ..common.arrays import take
from ..engine.multistart import count_samples
from ..engine.objective import Decay, Projected, Voxels
from ..likelihoods import Gaussian
from ..linear.amplitude_and_offset import DataMoments
from ..models.coordinates import Parameters
from ..models.starts import evenly_spread
from ..noise.magnitude import log_likelihood
from ..planning.bounds import Bounds
from . import linear
from .anneal import anneal
from .library import Library, Picks, decays, reported_values
from .mixture import Priors
from .resampling import normalised, resample
from .space import Space

# Each size, and each number of picks, is a program to compile.
_LIBRARY_SIZES = (2**11, 2**14, 2**17)
_FEWEST_PICKS = 256
# In peaks. Under this, float32 cannot weigh the library's curves.
_LEAST_LIBRARY_NOISE = 0.002
_MOST_VALUES = 2**23
_PARTICLES_AT_ONCE = 2**14
_FEWEST_EFFECTIVE_DRAWS = 20


class Effort(NamedTuple):
    """The draws for each voxel, the effective curves that a library must give, and the particles to anneal if none
    does. Without particles, the noise is inflated until one does."""

    draws: int
    effective: int
    particles: int


class Observed(NamedTuple):
    """Voxels with a peak of 1, whose `sigma` is their noise level.

    Their signal has normal noise. If the data do not, `magnitudes` are the data, and the signal only guides the draws,
    with a `sigma` that is `widening` times the true one.
    `degrees_of_freedom` is the degrees of freedom with which σ is known.
    """

    voxels: Voxels
    magnitudes: np.ndarray | None = None
    channels: int = 1
    degrees_of_freedom: float = np.inf
    widening: float = 1.0

    def take(self, chosen: Any) -> "Observed":
        magnitudes = None if self.magnitudes is None else self.magnitudes[:, chosen]
        return self._replace(voxels=take(self.voxels, chosen), magnitudes=magnitudes)


class Draws(NamedTuple):
    """Equally likely draws, as (voxels, draws). `log_evidence` is under the starting prior.

    `values` has "A0" and "C", and whatever was asked for: the reported parameters, "z" or "curve".
    """

    values: Parameters
    log_evidence: np.ndarray
    resolved: np.ndarray


_libraries_lock = threading.Lock()


@functools.lru_cache(maxsize=24)
def _cache(bounds: Bounds, te: tuple[float, ...], weights: bytes, size: int) -> dict[Priors, Library]:
    """It holds one library, since those of a prior's earlier rounds are large and never needed again."""
    return {}


class Sampler:
    """`likelihood` has the weights of the samples, at the increasing `te`."""

    def __init__(self, bounds: Bounds, te: np.ndarray, likelihood: Gaussian, priors: Priors, effort: Effort) -> None:
        self.space, self.te, self.priors, self.effort = Space(bounds), te, priors, effort
        self.decay, self.likelihood = jax.device_put(Decay.exact(bounds, te, pad=False)), likelihood
        dimensions = self.space.free_dimensions
        sizes = {0: _LIBRARY_SIZES[:1], 1: _LIBRARY_SIZES[:2], 2: _LIBRARY_SIZES}.get(dimensions, _LIBRARY_SIZES[1:])
        # A long train's curves must still fit in memory.
        self.sizes = [size for size in sizes if size * len(te) <= _MOST_VALUES]
        self.sizes = self.sizes or [max(2**8, 2 ** int(np.log2(_MOST_VALUES / len(te))))]
        # In few dimensions, evenly spread curves are worth far more than as many random ones.
        self.enough = effort.effective / {0: 8, 1: 8, 2: 2}.get(dimensions, 1)

    def library(self, size: int) -> Library:
        with _libraries_lock:
            bounds, te = self.space.bounds, tuple(self.te.tolist())
            if self.priors not in (cache := _cache(bounds, te, self.likelihood.root_weights.tobytes(), size)):
                cache.clear()
                decay = Decay.exact(bounds, self.te, pad=False)
                cache[self.priors] = Library(self.space, decay, self.likelihood, self.priors, size)
            return cache[self.priors]

    def __call__(self, observed: Observed, wanted: str = "parameters") -> Draws:
        """`wanted` is "parameters", "z" or "curve"."""
        sigma, parts = observed.voxels.sigma, []
        pending = np.flatnonzero(sigma >= _LEAST_LIBRARY_NOISE)
        too_precise = np.flatnonzero(~(sigma >= _LEAST_LIBRARY_NOISE))
        for size in self.sizes:
            if len(pending):
                picks = self._pick(size, observed.take(pending), sigma[pending] ** -2, self.effort.draws)
                # Annealing costs as much as thirty of the largest library, so that one is held to less.
                done = picks.effective >= self.enough / (2 if size == self.sizes[-1] else 1)
                if done.any():
                    good = Picks(*(field[done] for field in picks))
                    parts.append((pending[done], self._from_library(size, good, observed.take(pending[done]), wanted)))
                pending = pending[~done]

        pending = np.concatenate([pending, too_precise])
        together = _PARTICLES_AT_ONCE // (self.effort.particles or 1)
        for start in range(0, len(pending), together):
            chosen = pending[start : start + together]
            parts.append((chosen, self._beyond_the_libraries(observed.take(chosen), wanted)))
        place = np.argsort(np.concatenate([chosen for chosen, _ in parts]))
        return jax.tree.map(lambda *fields: np.concatenate(fields)[place], *(draws for _, draws in parts))

    def _pick(self, size: int, observed: Observed, precision: np.ndarray, draws: int) -> Picks:
        signal = self._summed(observed.voxels)
        return self.library(size).pick(
            (observed.voxels.signal - signal.level).T, signal, precision, max(draws, _FEWEST_PICKS)
        )

    def _from_library(self, size: int, picks: Picks, observed: Observed, wanted: str) -> Draws:
        library = self.library(size)
        drawn = linear.Best(picks.amplitude, picks.offset, picks.squared_error)
        log_weights = picks.log_weights + _correction(
            observed, drawn, lambda voxel: library.curves[:, picks.index[voxel]]
        )
        kept, log_mean, resolved = self._keep(log_weights)
        index = picks.index.ravel()[kept]
        values = {"A0": picks.amplitude.ravel()[kept], "C": picks.offset.ravel()[kept]}
        if wanted == "parameters":
            with _libraries_lock:
                table = library.values
            values |= {name: column[index] for name, column in table.items()}
        else:
            values[wanted] = (library.z if wanted == "z" else library.curves).T[index]
        return Draws(values, picks.log_start_evidence + log_mean, resolved)

    def _keep(self, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat places of the draws to keep, the logarithm of the weights' mean, and if they are even enough."""
        weights, log_mean = normalised(log_weights)
        kept = resample(weights, self.effort.draws) + weights.shape[1] * np.arange(len(weights))[:, None]
        return kept, log_mean, 1 / (weights**2).sum(1) >= _FEWEST_EFFECTIVE_DRAWS

    def _beyond_the_libraries(self, observed: Observed, wanted: str) -> Draws:
        size, count = self.sizes[-1], self.effort.particles or self.effort.draws
        precision = np.maximum(observed.voxels.sigma, _LEAST_LIBRARY_NOISE) ** -2
        picks = self._pick(size, observed, precision, count)
        enough = min(max(self.enough, self.effort.particles / 4), size / 16)
        for _ in range(20):
            short = np.flatnonzero(~(picks.effective >= enough))
            if not len(short):
                break
            # The effective number grows about as the noise variance does.
            precision[short] *= np.nan_to_num(picks.effective[short] / enough / 1.5).clip(0.05, 0.5)
            for whole, part in zip(picks, self._pick(size, observed.take(short), precision[short], count), strict=True):
                whole[short] = part
        if not self.effort.particles:
            return self._from_library(size, picks, Observed(observed.voxels), wanted)

        signal = self._summed(observed.voxels)
        weights, log_start = normalised(picks.log_weights)
        z = self.library(size).z[:, np.take_along_axis(picks.index, resample(weights, count), axis=1)]
        objective = Projected(self.decay, self.likelihood)
        annealed = anneal(self.space, objective, self.priors.used, observed.voxels, signal, z, precision)
        columns = linear.Signal(*(field[:, None] for field in signal))
        uniforms = evenly_spread(count, 2, skip=1).T
        drawn, log_weights = linear.draw(annealed.shape, columns, annealed.precision[:, None], uniforms)
        at = linear.best(annealed.shape, columns)
        log_weights -= np.log(linear.share_of_box(annealed.shape, columns, at, annealed.precision[:, None]))
        log_weights += _correction(observed, drawn, lambda voxel: self.curves(annealed.z[:, voxel]))
        kept, log_mean, resolved = self._keep(log_weights)

        z = annealed.z.reshape(len(z), -1)[:, kept]
        to_start = normalised(self.priors.start.log_density(z) - self.priors.used.log_density(z))[1]
        values = {"A0": drawn.amplitude.ravel()[kept], "C": drawn.offset.ravel()[kept]} | self._at(z, wanted)
        values = {name: column.astype(np.float32) for name, column in values.items()}
        return Draws(
            values,
            picks.log_evidence + log_start + annealed.log_gain + log_mean + to_start,
            resolved & annealed.resolved,
        )

    def _at(self, z: np.ndarray, wanted: str) -> Parameters:
        if wanted == "z":
            return {"z": np.moveaxis(z, 0, -1)}
        flat = z.reshape(len(z), -1)
        curves = self.curves(flat)
        if wanted == "curve":
            return {"curve": curves.T.reshape(*z.shape[1:], -1)}
        return {
            name: column.reshape(z.shape[1:])
            for name, column in reported_values(self.space, flat, curves, self.te).items()
        }

    def curves(self, z: np.ndarray) -> np.ndarray:
        """The decays at these points."""
        return decays(self.decay, self.space.coordinates(z))

    def _summed(self, voxels: Voxels) -> linear.Signal:
        moments, limits = DataMoments.of(self.likelihood.weigh(voxels.signal)), voxels.linear_limits
        weight = np.broadcast_to(moments.weight, moments.mean.shape)
        return linear.Signal(weight, moments.mean, moments.variation, *limits["A0"], *limits["C"])


def _correction(observed: Observed, drawn: linear.Best, curves_of: Any) -> Any:
    """The logarithm of the true likelihood over the normal one by which the draws were made."""
    sigma = observed.voxels.sigma[:, None]
    chi_square = drawn.squared_error / sigma**2
    if observed.magnitudes is not None:
        true = np.empty(chi_square.shape)
        for voxel, magnitudes in enumerate(observed.magnitudes.T):
            signals = drawn.amplitude[voxel] * curves_of(voxel) + drawn.offset[voxel]
            terms = log_likelihood(magnitudes[:, None], signals, sigma[voxel, 0] / observed.widening, observed.channels)
            true[voxel] = terms[~np.isnan(magnitudes)].sum(0)
        return true + chi_square / 2
    if np.isinf(observed.degrees_of_freedom):
        return 0.0
    # Student's law, which averages over what σ may be.
    power = (observed.degrees_of_freedom + count_samples(observed.voxels)[:, None]) / 2
    return chi_square / 2 - power * np.log1p(chi_square.clip(0) / observed.degrees_of_freedom)
