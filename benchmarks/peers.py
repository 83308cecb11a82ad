"""Our speed and our share of best minima beside those of other fitters, on real voxels and one core."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fitting

from .common import SHARED, real_scan
from .recovery import real_recoveries

# For each model: the fitter, how many voxels it is timed on, and its settings, which are the further arguments of its
# function in `peer_fitters.py`. They came from a search on these same voxels, which favours the peers. For optimistix,
# the first is its default solver, the second the fastest that finds 99% of the best minima, and the third stops sooner.
CONTESTS = {
    "mono": [
        ("jaxtemper", 262144),
        ("optimistix", 32768, "QR", 2048, 64, 1e-4),
        ("optimistix", 131072, "Cholesky", 128, 16, 1e-3),
        ("optimistix", 131072, "Cholesky", 512, 8, 1e-3),
        ("mrax", 131072, 200, 0.3),
        ("qmrpy", 2048),
    ],
    "stretched": [
        ("jaxtemper", 131072),
        ("optimistix", 16384, "QR", 2048, 64, 1e-4),
        ("optimistix", 16384, "Cholesky", 128, 128, 1e-5),
        ("optimistix", 32768, "Cholesky", 512, 64, 1e-5),
    ],
    "tempered": [("jaxtemper", 32768), ("optimistix", 2048, "Cholesky", 64, 64, 1e-4)],
    "ir": [("jaxtemper", 131072), ("mrax", 131072, 100, 0.1)],
    "vfa": [("jaxtemper", 262144), ("mrax", 131072, 200, 0.3), ("qmrpy", 8192)],
}
# The first so many voxels are scored. Every fitter gets at least these.
_SCORED = 2048


def real_voxels(model):
    """The signals in a fixed random order, and their protocol."""
    if model == "ir":
        signals, protocol = real_recoveries("brain")
        return signals, {"ti": protocol["ti"]}
    if model == "vfa":
        protocol = {"flip": np.array([3.0, 20]), "tr": 0.015}
        signals = fitting.read(SHARED / "data/human_brain_vfa/mag.nii.gz", protocol=protocol).signals
        return np.random.default_rng(0).permutation(signals[signals.min(-1) > 20]), protocol
    scan = real_scan("kidney_gre_siemens")
    return scan.signals[len(scan.best) :], {"te": scan.te}


def run(model, signals, protocol, fitter, voxels, *settings):
    """Its voxels a second, and its MSEs. mrax needs another Python than ours may be, which MRAX_PYTHON names."""
    python = os.environ["MRAX_PYTHON"] if fitter == "mrax" else sys.executable
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job.npz"
        np.savez(job, signals=np.resize(signals.astype(float), (voxels, signals.shape[1])), **protocol)
        line = [python, "-Bm", "benchmarks.peer_fitters", fitter, model, json.dumps(settings), job]
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        with np.load(job) as result:
            return voxels / result["seconds"], result["mse"][:_SCORED]


def peers(contests=CONTESTS):
    """A best minimum is within 1% of the lowest MSE that any fitter found, or else as good as an exact fit."""
    if not (has_mrax := "MRAX_PYTHON" in os.environ):
        print("mrax is left out; set MRAX_PYTHON to a Python that has it")
    for model, entries in contests.items():
        signals, protocol = real_voxels(model)
        results = {entry: run(model, signals, protocol, *entry) for entry in entries if has_mrax or entry[0] != "mrax"}
        lowest = np.fmin.reduce([errors for _, errors in results.values()])
        enough, (ours, _) = 1.01 * lowest + (1e-4 * signals[:_SCORED].max(1)) ** 2, results[entries[0]]
        for (fitter, _, *settings), (rate, errors) in results.items():
            print(
                f"{model}, {fitter} {settings or ''}: {rate:,.0f} voxels/s, which is 1/{ours / rate:.1f} of ours; "
                f"best minimum in {np.mean(errors <= enough):.1%}"
            )
