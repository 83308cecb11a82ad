"""The three default models for complex signals, fitted by SciPy. Nothing here uses jaxtemper, so it can serve as the
truth, and as the loop that a user would otherwise write. The bounds are jaxtemper's defaults."""

import multiprocessing
import sys
import time

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares


def decay(t, log_tau, alpha=1.0, rho=0.0, omega=0.0):
    rate = np.exp(-alpha * log_tau) + 1j * omega
    return np.exp(-rho * t) * (np.exp(-rate * t) if alpha == 1 else mittag_leffler(-rate * t**alpha, alpha, 1.0))


class ComplexSearch:
    def __init__(self, te, samples=0):
        self.te, band = te, 1 / np.diff(te).min()
        self.lower = np.array([np.log(te[-1] / 1000), 0.3, 0, -250])
        self.upper = np.array([np.log(250 * te[-1]), 1, 10 / te[-1], 250])
        self.frequencies = band * (np.arange(8 * len(te)) / (8 * len(te)) - 0.5)
        self.transform = np.exp(-2j * np.pi * np.outer(te, self.frequencies))
        unit = np.random.default_rng(0).random((samples, 4)) ** [0.7, 0.5, 2, 1]
        self.points = self.lower + unit * (self.upper - self.lower)
        self.curves = np.array([decay(te, *point) for point in self.points])

    def refine(self, y, point, frequency):
        """The MSE and the parameters that `least_squares` reaches: A0, φ, f, and then those of the decay."""
        overlap = np.vdot(curve := decay(self.te, *point) * np.exp(2j * np.pi * frequency * self.te), y)
        start = [np.clip(abs(overlap) / np.vdot(curve, curve).real, 0, 10), np.angle(overlap), frequency, *point]

        def residuals(p):
            return (p[0] * np.exp(1j * (p[1] + 2 * np.pi * p[2] * self.te)) * decay(self.te, *p[3:]) - y).view(float)

        bounds = [0, -np.inf, -np.inf, *self.lower[: len(point)]], [10, np.inf, np.inf, *self.upper[: len(point)]]
        scales = [1, 1, 5, 1, 0.1, 10, 20][: len(start)]
        found = least_squares(residuals, start, bounds=bounds, x_scale=scales, ftol=1e-6, max_nfev=100)
        return found.cost / len(y), found.x

    def one_start(self, signal):
        """Each model starts from the one before it, as in the paper's procedure."""
        y = signal / abs(signal).max()
        frequency = self.frequencies[abs((abs(y) * y) @ self.transform).argmax()]
        _, mono = self.refine(y, [np.log(self.te[-1] / 2)], frequency)
        _, fractional = self.refine(y, [mono[3], 0.9], mono[2])
        return abs(signal).max() ** 2 * self.refine(y, [*fractional[3:], 0.1, 10], fractional[2])[0]

    def lowest_mse(self, signal):
        """Of the tempered model, from the best of many points and frequencies in each of 12 slabs of ω and 4 of α."""
        y = signal / abs(signal).max()
        norms = (abs(self.curves) ** 2).sum(1, keepdims=True) + 1e-30
        overlaps = abs((self.curves.conj() * y) @ self.transform)
        amplitudes = (overlaps / norms).clip(max=10)
        gains = amplitudes * (2 * overlaps - amplitudes * norms)
        slabs = ((self.points - self.lower) / (self.upper - self.lower) * [1, 4, 1, 12]).astype(int)
        starts = {
            np.where(slabs[:, axis] == n, gains.max(1), -1).argmax() for axis in (1, 3) for n in set(slabs[:, axis])
        }
        errors = [self.refine(y, self.points[i], self.frequencies[gains[i].argmax()])[0] for i in starts]
        return min(abs(signal).max() ** 2 * min(errors), self.one_start(signal))


if __name__ == "__main__":
    method, path, cores = sys.argv[1:]
    with np.load(path) as job, multiprocessing.Pool(int(cores)) as pool:
        search = ComplexSearch(job["te"], samples=8000 if method == "lowest_mse" else 0)
        start = time.perf_counter()
        mse = pool.map(getattr(search, method), job["signals"], chunksize=5)
    np.savez(path, seconds=time.perf_counter() - start, mse=mse)
