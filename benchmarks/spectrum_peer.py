"""The usual SciPy loop for myelin water, which shares no code with ours. It runs apart from JAX, to fork.

python benchmarks/spectrum_peer.py SIGNALS.npy RESULTS.npy CORES, for 32 echoes that are 10 ms apart.
"""

import functools
import multiprocessing
import sys

import numpy as np
from scipy.optimize import brentq, minimize_scalar, nnls

GRID = np.geomspace(0.01, 2, 40)


def decays(angle, T2=GRID, echoes=32, spacing=0.01, T1=1.0, spins=128):
    """Spin echoes by the Bloch equations, for spins that the crushers spread evenly round a circle. No phase graph is
    used. The rows are echoes, and the columns are the `T2`."""
    turn = np.exp(2j * np.pi * np.arange(spins) / spins)[:, None]
    wait, stay = turn * np.exp(-spacing / 2 / np.asarray(T2)), np.exp(-spacing / T1)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    transverse, z, train = np.ones_like(wait), np.zeros(wait.shape), []
    for _ in range(echoes):
        transverse = transverse * wait
        y, z = cos * transverse.imag - sin * z, stay * (sin * transverse.imag + cos * z)
        transverse = (transverse.real + 1j * y) * wait
        train.append(transverse.real.mean(0))
    return np.array(train)


def regularised(basis, signal, weight):
    """The amplitudes."""
    size = basis.shape[1]
    return nnls(np.vstack([basis, weight**0.5 * np.eye(size)]), np.append(signal, np.zeros(size)), maxiter=50 * size)[0]


@functools.cache
def _basis(half_degrees):
    return decays(half_degrees / 2)


def fit(signal):
    """The myelin water fraction and the angle. Bases are kept for every half degree, and the searches are loose."""

    def residual(half_degrees):
        return nnls(_basis(round(half_degrees)), signal, maxiter=2000)[1]

    signal = signal / signal.max()
    best = round(minimize_scalar(residual, bounds=(100, 360.4), method="bounded", options={"xatol": 1}).x)
    basis, wanted = _basis(best), 1.02 * residual(best) ** 2

    def excess(log_weight):
        return np.sum((basis @ regularised(basis, signal, np.exp(log_weight)) - signal) ** 2) - wanted

    amplitudes = regularised(basis, signal, np.exp(brentq(excess, -25, 5, xtol=0.02)))
    return amplitudes[GRID <= 0.04].sum() / amplitudes.sum(), best / 2


if __name__ == "__main__":
    with multiprocessing.Pool(int(sys.argv[3])) as pool:
        np.save(sys.argv[2], pool.map(fit, np.load(sys.argv[1]), chunksize=64))
