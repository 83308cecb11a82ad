"""The rivals and a user's model: how good their minima are, and how fast they are found."""

import inspect
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import fitting
from fitting.execution.resources import allowed_cores
from fitting.runtime.jax_cache import use_compilation_cache

from .common import fit_beside_the_release, real_scan

_GRADIENT_AND_SPIN_ECHO = ("rat_brain_gre", "kidney_gre_siemens", "human_brain_se")
_SPIN_ECHO = ("human_brain_se", "nist_philips_dicom")
_FREE_OFFSET = {"C": (0, np.inf)}


@fitting.model(
    T=fitting.Parameter(0.001, 1.0, unit="s", log=True), beta=fitting.Parameter(0.3, 2), share=fitting.Parameter(0, 1)
)
def myelin(t, T, beta, share):
    return (1 - share) * jnp.exp(-((t / T) ** beta)) + share * jnp.exp(-t / 0.01)


_MYELIN = inspect.getsource(myelin.formula)


def scipy_search(method, name, signals, te):
    """The voxels a second of one of `dense_search.Search`'s methods on every core, and its MSEs."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(job := Path(folder) / "job.npz", signals=signals.astype(float), te=te)
        line = [sys.executable, "-Bm", "benchmarks.dense_search", method, name, job, str(allowed_cores())]
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        with np.load(job) as result:
            return len(signals) / result["seconds"], result["mse"]


def rival_minima():
    use_compilation_cache()
    for model in ("stretched", "biexp", "gaussian", "precessing", "epg", myelin):
        name, shares = getattr(model, "name", model), []
        for scan in map(real_scan, _SPIN_ECHO if name == "epg" else _GRADIENT_AND_SPIN_ECHO):
            signals = scan.signals[:80]
            found = fitting.fit(signals, scan.te, [model], bounds=_FREE_OFFSET)[name].mse
            shares.append(np.mean(found <= 1.01 * scipy_search("lowest_mse", name, signals, scan.te)[1]))
        print(
            f"{name}: within 1% of the dense search in {np.mean(shares):.1%} of {80 * len(shares)} voxels",
            np.round(shares, 3),
        )


def own_model():
    """Function against function, on arrays in memory."""
    for name in ("rat_brain_gre", "human_brain_se"):
        scan = real_scan(name)
        signals = np.resize(scan.signals, (80_000, len(scan.te)))
        warm, old = fit_beside_the_release(signals, scan.te, "[myelin]", _MYELIN)
        rate, _ = scipy_search("one_start", "myelin", signals[:600], scan.te)
        ours = len(signals) / warm
        print(f"{name}: {ours:,.0f} voxels/s against {rate:.0f}: {ours / rate:.0f}x; the last release takes {old:.2f}x")
