"""A reference posterior under the flat prior, by brute force. It shares nothing with the sampler but the curves.

Where too few points of the quadrature count, they start an ensemble of chains with differential-evolution moves.
"""

import numpy as np
from scipy import special, stats

from fitting import Protocol
from fitting.engine.objective import Decay
from fitting.engine.prediction import evaluate
from fitting.planning.bounds import Bounds


def _values(model, te, unit_cube):
    values = {}
    for (name, (low, high)), u in zip(
        Bounds(model, {}, Protocol(("te",), (tuple(te),))).limits.items(), unit_cube.T, strict=True
    ):
        values[name] = low * (high / low) ** u if model.declared[name].log else low + (high - low) * u
    return values


def flat_draws(model, te, unit_cube):
    """The nonlinear parameters at these points of the default bounds, and their decays."""
    values = _values(model, te, unit_cube)
    complete = model.with_all_forms(values) | {"A0": 1.0, "C": 0.0}
    return values, evaluate(model(*(complete[name] for name in model.parameters())), te)


def log_likelihoods(signal, curves, sigma, amplitudes, offsets):
    """Averaged over A0 exactly, and over C by the midpoint rule, between the given bounds."""
    count = 1 + int(min(1.5 * np.sqrt(len(signal)) * (offsets[1] - offsets[0]) / sigma, 400))
    offset = offsets[0] + (offsets[1] - offsets[0]) * (np.arange(count) + 0.5) / count
    square = (curves**2).sum(1, keepdims=True) + 1e-16
    best = ((curves @ signal)[:, None] - offset[None] * curves.sum(1, keepdims=True)) / square
    error = ((signal[:, None] - offset[None]) ** 2).sum(0)[None] - best**2 * square
    width = sigma / np.sqrt(square)
    low, high = ((end - best) / width for end in amplitudes)
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    share = special.log_ndtr(high) + np.log(-np.expm1(special.log_ndtr(low) - special.log_ndtr(high)) + 1e-300)
    terms = share + np.log(width * np.sqrt(2 * np.pi) / np.ptp(amplitudes)) - error / (2 * sigma**2)
    return special.logsumexp(terms, axis=1) - np.log(count)


class Quadrature:
    def __init__(self, model, te, power, enough=3000, steps=400):
        """`enough` effective points spare the chains, which otherwise take so many `steps`."""
        self.model, self.te, self.enough, self.steps = model, te, enough, steps
        self.decay = Decay.exact(Bounds(model, {}, Protocol.of({"te": te})))
        self.cube = stats.qmc.Sobol(model.dimensions(), seed=0).random_base2(power)
        self.curves = self._decays(self.cube)
        self.means, self.squares = self.curves.mean(1), (self.curves**2).sum(1)

    def __call__(self, signal, sigma, amplitudes, offsets):
        """Each parameter's 2.5%, 50% and 97.5% points, and the logarithm of the evidence."""
        near = self._near(signal, sigma, amplitudes, offsets)
        parts = np.array_split(near, 1 + len(near) // 20_000)
        logs = np.concatenate([log_likelihoods(signal, self.curves[p], sigma, amplitudes, offsets) for p in parts])
        weights, rng = special.softmax(logs), np.random.default_rng(0)
        draws = self.cube[rng.choice(near, 40_000, p=weights)]
        if self.model.dimensions() > 1 and 1 / (weights**2).sum() < self.enough:
            draws = self._chains(
                draws[:512], lambda curves: log_likelihoods(signal, curves, sigma, amplitudes, offsets), rng
            )
        points = {
            name: np.quantile(own, [0.025, 0.5, 0.975]) for name, own in _values(self.model, self.te, draws).items()
        }
        return points, special.logsumexp(logs) - np.log(len(self.curves))

    def _decays(self, unit_cube):
        x = self.decay.coordinates.encode(_values(self.model, self.te, unit_cube))
        return self.decay.curves(x, 256)[: len(self.te)].T

    def _chains(self, points, log_likelihood, rng):
        """Each half moves along differences between near or far members of the other half."""
        halves, kept = np.split(points.copy(), 2), []
        logs = [log_likelihood(self._decays(half)) for half in halves]
        for step in range(2 * self.steps):
            own, other, current = halves[step % 2], halves[1 - step % 2], logs[step % 2]
            length = 10 ** rng.uniform(-2, 0.2, (len(own), 1))
            proposed = own + length.clip(max=1) * (
                rng.permutation(other) - rng.permutation(other) + rng.normal(0, 0.01, own.shape)
            )
            found = log_likelihood(self._decays(proposed.clip(0, 1)))
            accept = (abs(proposed - 0.5) < 0.5).all(1) & (np.log(rng.random(len(own))) < found - current)
            own[accept], current[accept] = proposed[accept], found[accept]
            kept.append(own.copy())
        return np.concatenate(kept[self.steps // 2 :])

    def _near(self, signal, sigma, amplitudes, offsets):
        """The points whose likelihood is not negligible."""
        overlap, count = self.curves @ signal, len(signal)
        amplitude = (overlap - count * self.means * signal.mean()) / (self.squares - count * self.means**2 + 1e-14)
        offset = (signal.mean() - amplitude * self.means).clip(*offsets)
        amplitude = ((overlap - count * self.means * offset) / (self.squares + 1e-14)).clip(*amplitudes)
        offset = (signal.mean() - amplitude * self.means).clip(*offsets)
        error = (
            amplitude**2 * self.squares + count * offset**2 + 2 * amplitude * (count * offset * self.means - overlap)
        )
        error -= 2 * offset * signal.sum()
        return np.flatnonzero(error < error.min() + 30 * sigma**2)


def is_close(fit, name, voxel, exact):
    """Whether the median and both ends are within a tenth of the interval's width, on the parameter's own scale."""
    own, scale = fit.posterior[name], np.log if fit.kind.declared[name].log else np.asarray
    found, exact = scale([own.low[voxel], own.median[voxel], own.high[voxel]]), scale(exact)
    return abs(found - exact).max() <= 0.1 * (exact[2] - exact[0])
