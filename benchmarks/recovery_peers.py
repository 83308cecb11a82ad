"""SciPy's fits of the T1 models, which share no code with ours. They run apart from JAX, to fork."""

import functools
import multiprocessing
import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

# Talbot's contour, with the constants of Trefethen, Weideman and Schmelzer (2006).
_ANGLES = np.pi * (np.arange(12) + 0.5) / 12
_NODES = 24 * (0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) - 0.6122 + 0.2645j * _ANGLES)
_SLOPES = 0.5017 / np.tan(0.6407 * _ANGLES) - 0.5017 * 0.6407 * _ANGLES / np.sin(0.6407 * _ANGLES) ** 2 + 0.2645j


def ir(protocol, T1, k):
    tr = np.asarray(protocol.get("tr", 0))
    return 1 - k * np.exp(-protocol["ti"] / T1) + ((k - 1) * np.exp(-tr / T1) if np.ptp(tr) else 0)


def tempered_ir(protocol, tau, alpha, k, rho=0.0):
    """By inverting the paper's Laplace transform of M_z."""
    ti = protocol["ti"]
    s, rate = _NODES / ti[:, None], tau**-alpha
    power = (s + rho) ** alpha
    transform = ((1 - k) * power / (s + rho) + rate / s) / (power + rate)
    return 2 * (np.exp(_NODES) * _SLOPES * transform).imag.sum(1) / ti


def vfa(protocol, T1, B1=1.0):
    angle, left = np.radians(B1 * protocol["flip"]), np.exp(-protocol["tr"] / T1)
    return np.sin(angle) * (1 - left) / (1 - left * np.cos(angle))


def ivim(protocol, D, f, Dstar):
    return f * np.exp(-protocol["b"] * max(D, Dstar)) + (1 - f) * np.exp(-protocol["b"] * min(D, Dstar))


def random_walk(protocol, D, alpha, beta=1.0):
    b, times = protocol["b"], protocol["diffusion_time"]
    x = (b * D) ** beta * (times / np.median(np.unique(times[b > 0]))) ** (alpha - beta)
    return 2 * (np.exp(_NODES) * _SLOPES * _NODES ** (alpha - 1) / (_NODES**alpha + x[:, None])).imag.sum(1)


def models(protocol):
    """Each one's curve, and the (low, high, is logarithmic) of its parameters, which are jaxtemper's defaults."""
    last = np.max(protocol.get("ti", 1))
    span, k, alpha = (last / 500, 50 * last, True), (0.5, 2.5, False), (0.3, 1, False)
    diffusivity, exponent = (1e-5, 1e-2, True), (0.2, 1, False)
    return {
        "ir": (ir, [span, k]),
        "fractional_ir": (tempered_ir, [span, alpha, k]),
        "tempered_ir": (tempered_ir, [span, alpha, k, (0, 10 / last, False)]),
        "vfa": (vfa, [(0.005, 10, True)]),
        "ivim": (ivim, [diffusivity, (0, 1, False), (3e-3, 0.5, True)]),
        "ctrw": (random_walk, [diffusivity, exponent, exponent]),
        "subdiffusion": (random_walk, [diffusivity, exponent]),
    }


class Search:
    """Each parameter is mapped to [0, 1]. A voxel starts from the best point of a dense sample in each slab across each
    axis, and for each number of samples before the null."""

    def __init__(self, name, protocol, weights=1.0):
        self.protocol, self.roots, (self.formula, self.ranges) = protocol, np.sqrt(weights), models(protocol)[name]
        self.most = 1e4 if name == "vfa" else 10
        self.points = qmc.Sobol(len(self.ranges), seed=0).random(4 ** (3 + len(self.ranges)) // 2)

    def values(self, unit):
        pairs = zip(unit, self.ranges, strict=True)
        return [low * (high / low) ** u if is_log else low + u * (high - low) for u, (low, high, is_log) in pairs]

    @functools.cache  # noqa: B019
    def curves(self, known):
        return np.array([self.formula(self.protocol, *self.values(point), *known) for point in self.points])

    def best(self, signal, known=(), factor=1.0):
        """The lowest MSE, and then the parameters. The curve is multiplied by `factor`."""
        y, signed = self.roots * signal / signal.max(), self.curves(known)
        curves = self.roots * factor * abs(signed)
        amplitudes = (curves @ y / ((curves**2).sum(1) + 1e-30)).clip(0, self.most)
        losses = ((amplitudes[:, None] * curves - y) ** 2).sum(1)
        groups = [*(self.points * 4).astype(int).T, (signed < 0).sum(1)]
        starts = {np.where(group == one, losses, np.inf).argmin() for group in groups for one in np.unique(group)}

        def residuals(p):
            return p[-1] * self.roots * factor * abs(self.formula(self.protocol, *self.values(p[:-1]), *known)) - y

        bounds = 0, [*np.ones(len(self.ranges)), self.most]
        found = [
            least_squares(residuals, [*self.points[i], amplitudes[i]], bounds=bounds, x_scale="jac") for i in starts
        ]
        best = min(found, key=lambda one: one.cost)
        return 2 * best.cost * signal.max() ** 2 / len(y), *self.values(best.x[:-1])


def one_start(protocol, signal):
    """What a SciPy user's loop does for each voxel: one fit of ir, from the T1 that the null suggests."""
    y, ti = signal / signal.max(), protocol["ti"]
    start = 1, ti[y.argmin()] / np.log(2), 2
    found = least_squares(lambda p: p[0] * abs(1 - p[2] * np.exp(-ti / p[1])) - y, start, method="lm")
    return [2 * found.cost * signal.max() ** 2 / len(y)]


def with_qmrpy(protocol, signal):
    from qmrpy.models import T1InversionRecovery

    model = T1InversionRecovery(ti_ms=1e3 * protocol["ti"])
    found = model.fit(signal)
    return [
        np.mean((model.forward(t1_ms=found["t1_ms"], ra=found["ra"], rb=found["rb"], magnitude=True) - signal) ** 2)
    ]


def with_dipy(protocol, signal):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.ivim import IvimModel

    warnings.simplefilter("ignore")
    table = gradient_table(protocol["b"], bvecs=np.resize([1.0, 0, 0], (len(signal), 3)), b0_threshold=0)
    return [np.mean((IvimModel(table, fit_method="trr").fit(signal).predict(table) - signal) ** 2)]


def _run(row):
    return _JOB(*row)


if __name__ == "__main__":
    path, cores = Path(sys.argv[1]), int(sys.argv[2])
    name, protocol, weights, rows = pickle.loads(path.read_bytes())
    _JOB = (
        functools.partial(globals()[name], protocol)
        if name not in models(protocol)
        else Search(name, protocol, weights).best
    )
    _run(rows[0])
    with multiprocessing.get_context("fork").Pool(cores) as pool:
        start = time.perf_counter()
        results = pool.map(_run, rows, chunksize=4)
        path.write_bytes(pickle.dumps((time.perf_counter() - start, np.array(results))))
