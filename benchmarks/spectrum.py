"""The T2 spectrum: against SciPy and qMRLab on real scans, and against the truth on simulated pools."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import nibabel
import numpy as np

import fitting
from fitting.execution.resources import allowed_cores

from . import spectrum_peer
from .common import SHARED, command, real_scan, scan_arguments, write_volume
from .spectrum_peer import decays, regularised

TE = 0.01 * np.arange(1, 33)
BRAIN = "human_brain_se"


def by_scipy(signals):
    """The loop's fractions and angles, and its seconds on all cores."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(given := Path(folder) / "signals.npy", signals)
        line = [sys.executable, spectrum_peer.__file__, given, Path(folder) / "found.npy", str(allowed_cores())]
        start = time.perf_counter()
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
        return *np.load(line[3]).T, time.perf_counter() - start


def pools(count, snr, seed):
    """Simulated magnitudes of myelin water, other tissue water and fluid, with their true fractions and angles."""
    rng = np.random.default_rng(seed)
    mwf, angles, signals = rng.uniform(0, 0.25, count), rng.uniform(130, 180, count), []
    for fraction, angle in zip(mwf, angles, strict=True):
        fluid, times = rng.choice([0, rng.uniform(0, 0.2)]), [rng.uniform(0.015, 0.025), rng.uniform(0.06, 0.1), 1.5]
        signals.append(decays(angle, times) @ [fraction, 1 - fraction - fluid, fluid])
    noise = rng.normal(size=(2, count, len(TE))) * np.array(signals)[:, :1] / snr
    return np.hypot(signals + noise[0], noise[1]), mwf, angles


def _agreement(ours, theirs):
    return f"correlation {np.corrcoef(ours, theirs)[0, 1]:.4f}, mean difference {np.mean(ours - theirs):+.4f}"


def accuracy():
    signals = real_scan(BRAIN).signals[-22_823:].astype(float)
    fit = fitting.fit(signals, TE, ["spectrum"])["spectrum"]
    excess = []
    for signal, ours, angle, weight in zip(signals, fit.amplitudes, fit.params["angle"], fit.weight, strict=True):
        basis = decays(angle)
        objectives = [
            np.sum((basis @ x - signal) ** 2) + weight * x @ x for x in (ours, regularised(basis, signal, weight))
        ]
        excess.append(abs(objectives[0] / objectives[1] - 1))
    print(f"{BRAIN}: the objective differs from SciPy's by at most {max(excess):.1e}")
    print(f"{BRAIN} against the SciPy loop: {_agreement(fit.params['mwf'], by_scipy(signals)[0])}")

    folder = SHARED / "data" / "cord_se"
    cord = fitting.read(folder / "mag.nii.gz", te=folder / "te_ms.txt", mask=folder / "mask.nii.gz")
    theirs = nibabel.load(folder / "qmrlab_mwf_percent.nii.gz").get_fdata().reshape(cord.mask.shape)[cord.mask] / 100
    for name, grid in (("qMRLab's grid", {"T2_min": 0.015, "T2_max": 0.4, "T2_count": 120}), ("our grid", {})):
        ours = fitting.fit(cord, models=["spectrum"], fix={"angle": 180} | grid)["spectrum"].params["mwf"][cord.mask]
        print(f"cord_se at 180° against qMRLab, with {name}: {_agreement(ours, theirs)}")


def simulated():
    for snr in (50, 100, 200, 500):
        signals, mwf, angles = pools(4000, snr, seed=snr)
        fit, theirs = fitting.fit(signals, TE, ["spectrum"])["spectrum"], by_scipy(signals)
        error, turned = fit.params["mwf"] - mwf, fit.params["angle"] - angles
        print(
            f"SNR {snr}: RMS error of mwf {np.mean(error**2) ** 0.5:.4f} "
            f"(SciPy {np.mean((theirs[0] - mwf) ** 2) ** 0.5:.4f}), "
            f"bias {error.mean():+.3f}, median sd {np.median(fit.sd['mwf']):.3f}, "
            f"covered {np.mean(abs(error) <= 1.96 * fit.sd['mwf']):.1%}; RMS error of the angle "
            f"{np.mean(turned**2) ** 0.5:.2f}° (SciPy {np.mean((theirs[1] - angles) ** 2) ** 0.5:.2f}°)"
        )


def left_out():
    folder = SHARED / "data" / BRAIN
    scan = fitting.read(folder / "mag.nii.gz", te=folder / "te_ms.txt", labels=folder / "labels.nii.gz")
    models = ["mono", "fractional", "tempered", "epg", "spectrum"]
    for label, name in ((2, "grey matter"), (3, "white matter")):
        signals = np.random.default_rng(0).permutation(scan.signals[scan.labels == label])[:1000]
        with warnings.catch_warnings(action="ignore"):
            fits = fitting.fit(signals, TE, models, cross_validate=True)
        ratios = [f"{model} {np.median(fits[model].loo_mse / fits['spectrum'].loo_mse):.2f}" for model in models[:-1]]
        mwf, alpha = fits["spectrum"].params["mwf"], fits["fractional"].params["alpha"]
        print(
            f"{name}: median mwf {np.median(mwf):.3f}, and its correlation with α {np.corrcoef(mwf, alpha)[0, 1]:.2f}"
        )
        print(f"  left-out error over the spectrum's: {', '.join(ratios)}")


def speed():
    signals = real_scan(BRAIN).signals[-22_823:]
    with tempfile.TemporaryDirectory() as temporary:
        folder, rest = Path(temporary), ("--models", "spectrum", "--overwrite", "--out", Path(temporary) / "out")
        cold, *warm = (command(*scan_arguments(BRAIN), *rest, cache=folder / "cache").seconds for _ in range(4))
        loop, ours = by_scipy(signals)[2], np.median(warm)
        print(f"{BRAIN}: {ours:.1f} s ({cold:.1f} s at first); SciPy {loop:.1f} s, or {loop / ours:.1f} times that")
        for table in sorted((SHARED / "data" / "cpmg").glob("*.csv")):
            cold, warm = (command("fit", table, *rest, cache=folder / "cache").seconds for _ in range(2))
            print(f"{table.name}: {warm:.1f} s ({cold:.1f} s at first)")
        run = command(*write_volume(folder, signals, TE, 1_000_000), *rest[:2], cache=folder / "cache")
        ratio = loop / len(signals) * 1e6 / run.seconds
        print(f"a million voxels: {run.seconds:.0f} s, {ratio:.1f} times the loop's rate; {run.gibibytes:.2f} GiB")
