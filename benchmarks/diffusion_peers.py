"""SciPy's fits of the diffusion models, which share no code with ours. They run apart from JAX, to fork."""

import functools
import itertools
import multiprocessing
import sys
import time

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares


def _ml(x, alpha):
    return mittag_leffler(-x.astype(complex), float(alpha), 1.0).real


_EXPONENT, _KURTOSIS = (0.2, 1.0), (0.0, 3.0)
# Each model's decay as a function of bD and its other parameters, and their bounds.
MODELS = {
    "adc": (lambda x: np.exp(-x), []),
    "qdi": (lambda x, alpha: _ml(x**alpha, alpha), [_EXPONENT]),
    "ctrw": (lambda x, alpha, beta: _ml(x**beta, alpha), [_EXPONENT, _EXPONENT]),
    "subdiffusion": (_ml, [_EXPONENT]),
    "stretched_adc": (lambda x, beta: np.exp(-(x**beta)), [_EXPONENT]),
    "kurtosis": (lambda x, k: np.exp(np.minimum(-x + x**2 * k / 6, 50)), [_KURTOSIS]),
}


def weighted_mse(name, b, weights, many_starts, signal):
    """The lowest that SciPy finds. The variables are A0 over the peak, log D and the other parameters."""
    (decay, ranges), peak = MODELS[name], signal.max()
    bounds = np.array([(0, 10), np.log([1e-5, 1e-2]), *ranges]).T

    def residuals(p):
        return np.sqrt(weights) * (p[0] * decay(b * np.exp(p[1]), *p[2:]) - signal / peak)

    diffusivities, fractions = ((3e-4, 1e-3, 3e-3), (0.1, 0.5, 0.9)) if many_starts else ((1e-3,), (0.75,))
    others = [[low + fraction * (high - low) for fraction in fractions] for low, high in ranges]
    starts = itertools.product([1.0], np.log(diffusivities), *others)
    return 2 * min(least_squares(residuals, start, bounds=bounds).cost for start in starts) * peak**2 / len(b)


if __name__ == "__main__":
    name, path, cores, many_starts = sys.argv[1:]
    with np.load(path) as job, multiprocessing.Pool(int(cores)) as pool:
        signals, fit = job["signals"], functools.partial(weighted_mse, name, job["b"], job["weights"], int(many_starts))
        pool.map(fit, signals[:4], chunksize=1)
        start = time.perf_counter()
        mse = pool.map(fit, signals, chunksize=4)
        seconds = time.perf_counter() - start
    np.savez(path, seconds=seconds, mse=mse)
