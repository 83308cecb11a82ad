"""Adam and L-BFGS against the default optimiser, and forward against reverse mode through the scan."""

import itertools

import jax
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares

import fitting
from fitting.studies.trainable import _decay

from .common import first_and_median, real_scan
from .fits import whole_command

_NAMES = ("A0", "tau", "alpha", "rho", "omega", "C")


def further_gain(result, signals, te, voxel):
    """The share of a voxel's tempered MSE that SciPy removes by descending from the fit, within the same bounds."""
    peak, fit = abs(signals[voxel]).max(), result["tempered"]

    def residuals(p):
        amplitude, log_tau, alpha, rho, omega, offset = p
        decay = mittag_leffler(-(np.exp(-alpha * log_tau) + 1j * omega) * te**alpha, alpha, 1.0)
        return amplitude * np.exp(-rho * te) * abs(decay) + offset - signals[voxel] / peak

    start = np.array([fit.params[name][voxel] for name in _NAMES]) / [peak, 1, 1, 1, 1, peak]
    start[1] = np.log(start[1])
    lower = [0, np.log(te.max() / 1000), 0.3, 0, 0, 0]
    upper = [10, np.log(250 * te.max()), 1, 10 / te.max(), 250, result.offset_limit[voxel] / peak + 1e-9]
    scales = [1, 1, 0.1, 10, 20, 0.1]
    found = least_squares(residuals, start.clip(lower, upper), bounds=(lower, upper), x_scale=scales, max_nfev=60)
    return 1 - 2 * found.cost * peak**2 / len(te) / fit.mse[voxel]


def optimizers(count=1000, checked=150):
    for name in ("rat_brain_gre", "kidney_gre_siemens"):
        scan = real_scan(name)
        signals = scan.signals[len(scan.best) :][:count]
        default = fitting.fit(signals, scan.te)
        for solver, optimizer in itertools.product(("contour", "soe"), ("adam", "lbfgs")):
            result = fitting.fit(signals, scan.te, solver=solver, optimizer=optimizer)
            converged = {label: fit.status == fitting.Status.CONVERGED for label, fit in result.items()}
            good = [np.mean(converged[label] & (result[label].mse <= 1.01 * default[label].mse)) for label in result]
            voxels = np.flatnonzero(converged["tempered"])[:checked]
            gains = np.array([further_gain(result, signals, scan.te, voxel) for voxel in voxels])
            print(
                f"{name}, {solver}, {optimizer}: converged and within 1% of the default:",
                *(f"{label} {share:.1%}" for label, share in zip(result, good, strict=True)),
                f"; SciPy gains over 1% more in {np.sum(gains > 0.01)} of {len(voxels)} converged tempered fits",
            )


def adam_speed():
    whole_command(
        "rat_brain_gre",
        real_scan("rat_brain_gre"),
        6000,
        2,
        "--solver",
        "soe",
        "--optimizer",
        "adam",
        beside_release=False,
    )


def modes():
    """The gradient of a loss through the scan, in float32."""
    te = np.arange(1, 31) / 500
    for voxels in (1, 256):
        model = fitting.Trainable(fitting.Tempered(np.ones(voxels), 0.07, 0.9, 10.0, 100.0), te)
        decay, x = (
            jax.device_put(_decay(model._bounds, "soe", np.dtype(np.float32))),
            model._point()[0].astype(np.float32),
        )
        forward, reverse = jax.jit(decay.__call__), jax.jit(jax.grad(lambda x, decay=decay: decay(x)[0].sum()))
        times = [first_and_median(lambda mode=mode, x=x: mode(x))[1] for mode in (forward, reverse)]
        print(f"{voxels} voxels: forward mode {1e3 * times[0]:.1f} ms, reverse {1e3 * times[1]:.1f} ms")
