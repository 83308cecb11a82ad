"""The rival models written again in NumPy, and a slow, thorough SciPy search for their best minima.

Nothing here uses jaxtemper, so it can serve as the truth. The bounds are jaxtemper's defaults, with C from 0 to peak.
"""

import multiprocessing
import sys
import time

import numpy as np
from scipy.optimize import least_squares


def stretched(t, T2, beta):
    return np.exp(-((t / T2) ** beta))


def biexp(t, first, second, fraction):
    return fraction * np.exp(-t / first) + (1 - fraction) * np.exp(-t / second)


def gaussian(t, T2, width):
    return np.exp(-t / T2 - (width * t) ** 2 / 2)


def isochromats(t, T2, angle, T1=1.0):
    """A CPMG train as the mean of spins that dephase by evenly spread angles. Values may be arrays of shape (n, 1)."""
    spacing, phases = t[1] - t[0], 2 * np.pi * np.arange(4 * len(t)) / (4 * len(t))
    half_turn = np.exp(1j * phases - spacing / 2 / T2)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    transverse, z, echoes = np.ones_like(half_turn), 0.0, []
    for _ in t:
        transverse = transverse * half_turn
        y, z = cos * transverse.imag - sin * z, sin * transverse.imag + cos * z
        transverse = (transverse.real + 1j * y) * half_turn
        z = 1 + (z - 1) * np.exp(-spacing / T1)
        echoes.append(abs(transverse.mean(-1)))
    return np.stack(echoes, axis=-1)


def precessing(t, tau, alpha, omega):
    from pymittagleffler import mittag_leffler

    def one(tau, alpha, omega):
        return abs(mittag_leffler(-(tau**-alpha + 1j * omega) * t**alpha, alpha, 1.0))

    return np.squeeze([one(*values) for values in zip(*map(np.ravel, (tau, alpha, omega)), strict=True)])


def myelin(t, T, beta, share):
    """What a user might write: a stretched exponential, and a pool that decays in 10 ms."""
    return (1 - share) * np.exp(-((t / T) ** beta)) + share * np.exp(-t / 0.01)


def rivals(t_max):
    """For each model, its decay and the (low, high, is logarithmic) of each parameter."""
    span = (t_max / 1000, 250 * t_max, True)
    return {
        "stretched": (stretched, [span, (0.3, 1, False)]),
        "biexp": (biexp, [span, span, (0, 1, False)]),
        "gaussian": (gaussian, [span, (0, 20 / t_max, False)]),
        "precessing": (precessing, [span, (0.3, 1, False), (0, 250, False)]),
        "epg": (isochromats, [span, (50, 180, False)]),
        "myelin": (myelin, [(0.001, 1, True), (0.3, 2, False), (0, 1, False)]),
    }


class Search:
    """Each parameter is mapped to [0, 1]. Every voxel starts from the best points in each part of a dense sample."""

    def __init__(self, name, te, samples):
        self.te, (self.formula, self.ranges) = te, rivals(te.max())[name]
        self.points = np.random.default_rng(0).random((samples, len(self.ranges)))
        self.curves = self.decay(self.points.T[..., None])

    def decay(self, unit):
        values = [
            low * (high / low) ** u if is_log else low + u * (high - low)
            for u, (low, high, is_log) in zip(unit, self.ranges, strict=True)
        ]
        return self.formula(self.te, *values)

    def refine(self, y, start):
        """The MSE that `least_squares` reaches for a signal of peak 1, from the unit point, A0 and C."""
        upper = [*np.ones(len(self.ranges)), 10, 1]
        found = least_squares(lambda p: p[-2] * self.decay(p[:-2]) + p[-1] - y, start, bounds=(0, upper), ftol=1e-7)
        return 2 * found.cost / len(y)

    def lowest_mse(self, signal, parts=6):
        y = signal / signal.max()
        centred = self.curves - self.curves.mean(1, keepdims=True)
        amplitude = centred @ y / ((centred**2).sum(1) + 1e-30)
        offset = (y.mean() - amplitude.clip(0, 10) * self.curves.mean(1)).clip(0, 1)
        amplitude = ((self.curves * (y - offset[:, None])).sum(1) / ((self.curves**2).sum(1) + 1e-30)).clip(0, 10)
        losses = ((amplitude[:, None] * self.curves + offset[:, None] - y) ** 2).sum(1)

        # The best point in each slab across each axis.
        slabs = (self.points * parts).astype(int).T
        starts = {np.where(axis == slab, losses, np.inf).argmin() for axis in slabs for slab in range(parts)}
        return signal.max() ** 2 * min(self.refine(y, [*self.points[i], amplitude[i], offset[i]]) for i in starts)

    def one_start(self, signal):
        """What a SciPy user's loop does for each voxel."""
        return self.refine(signal / signal.max(), [*np.full(len(self.ranges), 0.5), 1, 0.01])


if __name__ == "__main__":
    method, name, path, cores = sys.argv[1:]
    with np.load(path) as job, multiprocessing.Pool(int(cores)) as pool:
        search = Search(name, job["te"], samples=6000 if method == "lowest_mse" else 2)
        start = time.perf_counter()
        mse = pool.map(getattr(search, method), job["signals"], chunksize=10)
    np.savez(path, seconds=time.perf_counter() - start, mse=mse)
