"""Voxel rates against the per-voxel SciPy loop and against tedana."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fitting
from fitting.execution.resources import allowed_cores

from .common import (
    SHARED,
    Run,
    command,
    fit_beside_the_release,
    has_release,
    real_scan,
    released,
    scans_to_time,
    write_volume,
)


def peer(name, signals, te):
    """Its voxels a second, and its MSEs."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(job := Path(folder) / "job.npz", signals=signals.astype(float), te=te)
        line = [sys.executable, "-Bm", "benchmarks.baseline", name, job, str(allowed_cores()), SHARED / "tools"]
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        with np.load(job) as result:
            return len(signals) / result["seconds"], result["mse"]


def whole_command(name, scan, voxels, repeats, *options, beside_release=True):
    """The command, the baseline and the last release take turns, so that all meet the same load on the machine."""
    runs, rates, old_runs, beside_release = [], [], [], beside_release and has_release()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        arguments = (*write_volume(folder, scan.signals, scan.te, voxels), "--bounds", "C=0:inf", *options)
        ours = functools.partial(command, *arguments, cache=folder / "cache")

        def old():
            if not beside_release:
                return Run(np.nan, np.nan)
            return ours("--out", folder / "old_out", cache=folder / "old_cache", checkout=released())

        old()
        cold = ours()
        for _ in range(repeats):
            runs.append(ours())
            rate, peer_mse = peer("scipy", scan.signals[:300], scan.te)
            rates.append(rate)
            old_runs.append(old())
        mse = fitting.load(folder / "out")["tempered"].mse.ravel()
    times, old_times = (np.array([run.seconds for run in each]) for each in (runs, old_runs))
    warm, ratios = np.median(times), voxels / times / rates
    release = f"; the last release takes {np.median(old_times / times):.2f} times as long" if beside_release else ""
    print(
        f"{name}, {voxels:,} voxels: {warm:.1f} s, {voxels / warm:,.0f} voxels/s against {np.median(rates):.1f}: "
        f"{np.median(ratios):.3g}x ({ratios.min():.0f} to {ratios.max():.0f}){release}\n"
        f"  compiling {cold.seconds - warm:.0f} s; peak memory {runs[0].gibibytes:.2f} GiB "
        f"({cold.gibibytes:.2f} cold)"
    )
    if len(scan.best):
        print(
            f"  within 1% of the best MSE: {scan.share_at_best(mse):.1%} (baseline {scan.share_at_best(peer_mse):.1%})"
        )


def contour():
    for name, scan in scans_to_time().items():
        whole_command(name, scan, 80_000, 7)


def baseline():
    """Our SciPy loop beside an independent one, `tools/baseline_fit.py` in the shared folder."""
    for name in ("rat_brain_gre", "kidney_gre_siemens"):
        scan = real_scan(name)
        rounds = [[peer(loop, scan.signals[:300], scan.te) for loop in ("scipy", "shared")] for _ in range(2)]
        ratio, (ours, theirs) = np.mean([a[0] / b[0] for a, b in rounds]), (mse for _, mse in rounds[0])
        print(f"{name}: ours is {ratio:.2f} times as fast; MSEs agree in {np.mean(np.isclose(ours, theirs, 0.01)):.0%}")


def minima():
    for name in ("rat_brain_gre", "kidney_gre_siemens", "human_brain_se"):
        scan = real_scan(name)
        mse = fitting.fit(scan.signals[: len(scan.best)], scan.te, bounds={"C": (0, np.inf)})["tempered"].mse
        print(f"{name}: {scan.share_at_best(mse):.1%} of {len(mse)} voxels are within 1% of the best known MSE")


def soe():
    whole_command(*next(iter(scans_to_time().items())), 12_000, 3, "--solver", "soe")


def mono():
    """Function against function, on arrays in memory."""
    scan = real_scan("kidney_gre_siemens")
    signals = np.resize(scan.signals, (1_000_000, len(scan.te)))
    warm, old = fit_beside_the_release(signals, scan.te, '["mono"], fix={"C": 0}')
    rate, theirs = peer("tedana", signals[:6000], scan.te)
    ours = fitting.fit(signals[:6000], scan.te, ["mono"], fix={"C": 0})["mono"].mse
    print(f"{len(signals) / warm:,.0f} voxels/s against {rate:,.0f}: {len(signals) / warm / rate:.0f}x")
    print(f"  the last release takes {old:.2f} times as long")
    print(f"  MSE at most 0.01% above tedana's in {np.mean(ours <= 1.0001 * theirs):.1%}")
