"""Timing, and the real scans."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import nibabel
import numpy as np

import fitting
from fitting.data.appearance import automatic_mask
from fitting.io.tables.text import write_json
from fitting.simulation import simulate_brain

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("JAXTEMPER_SHARED", ROOT.parent / "shared")).absolute()
OUT = ROOT / "out" / "benchmarks"
RELEASE = "e3a6046"


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def first_and_median(function, repeats=5):
    """The first call, which compiles, and the median of the next ones."""
    return seconds(function), statistics.median(seconds(function) for _ in range(repeats))


class Run(NamedTuple):
    seconds: float
    gibibytes: float


# The peak that the kernel reports for a child includes what its parent held, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
run = subprocess.run(sys.argv[2:], capture_output=True)
assert run.returncode == int(sys.argv[1]), run.stderr.decode()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def has_release():
    """A shallow clone, or a copy without git, lacks it."""
    return (ROOT / ".git").exists() and not subprocess.run(
        ["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True
    ).returncode


def released():
    """A checkout of the last release."""
    if not (folder := OUT / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "fitting", "jaxtemper"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-xf", "-"], input=archive, cwd=folder, check=True)
    # As installing does, for both versions.
    packages = [checkout / name for checkout in (folder, ROOT) for name in ("fitting", "jaxtemper")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
    return folder


def command(*arguments, **where):
    """The wall time and peak memory of one whole `jaxtemper` command."""
    return python("-m", "fitting.cli", *arguments, **where)


def python(*arguments, cache, checkout=ROOT, status=0):
    """The same for any run of the interpreter, which must end with `status`."""
    line = [sys.executable, "-c", _MEASURE, str(status), sys.executable, *map(str, arguments)]
    output = subprocess.check_output(line, cwd=checkout, env=os.environ | {"JAXTEMPER_CACHE_DIR": str(cache)})
    wall, peak = map(float, output.split())
    return Run(wall, peak / (2**30 if sys.platform == "darwin" else 2**20))


_TIME_A_FIT = """
import sys, timeit, numpy as np, jax.numpy as jnp, fitting
signals, te = np.load(sys.argv[1]).values()
{definitions}
print(min(timeit.repeat(lambda: fitting.fit(signals, te, {arguments}), number=1, repeat=3)))
"""


def fit_beside_the_release(signals, te, arguments, definitions="", rounds=3):
    """The warm seconds of `fitting.fit` with these further `arguments`, and the release's over those."""
    script = _TIME_A_FIT.format(definitions=definitions, arguments=arguments)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(job := Path(folder) / "job.npz", signals, te)

        def run(checkout):
            cache = {"JAXTEMPER_CACHE_DIR": str(Path(folder) / checkout.name)}
            line = [sys.executable, "-c", script, job]
            return float(subprocess.check_output(line, cwd=checkout, env=os.environ | cache))

        ours, old = np.array([(run(ROOT), run(released())) for _ in range(rounds)]).T
    return np.median(ours), np.median(old / ours)


class RealScan(NamedTuple):
    """The first rows of `signals` are the reference voxels, whose lowest known MSEs are `best`."""

    signals: np.ndarray
    te: np.ndarray
    best: np.ndarray

    def share_at_best(self, mse):
        return np.mean(mse[: len(self.best)] <= 1.01 * self.best)


def _tissue(scan):
    return automatic_mask(*(scan.signals[..., echo] for echo in (0, 1, -1))) if scan.mask is None else scan.mask


def real_scan(name):
    folder = SHARED / "data" / name
    if not folder.is_dir():
        sys.exit(f"this benchmark needs the real scans in {folder.parent}; set JAXTEMPER_SHARED")
    times, mask = folder / "te_ms.txt", folder / "mask.nii.gz"
    given = {"te": times if times.exists() else None, "mask": mask if mask.exists() else None}
    scan = fitting.read(folder, series="24" if "siemens" in name else None, **given)
    data, inside = scan.signals, _tissue(scan)
    reference = SHARED / "reference" / f"best_mse_{name}.csv"
    table = np.loadtxt(reference, delimiter=",", skiprows=1) if reference.exists() else np.zeros((0, 6))
    signals = np.vstack([data[tuple(table[:, :3].astype(int).T)], np.random.default_rng(0).permutation(data[inside])])
    return RealScan(signals, scan.protocol["te"], table[:, 5])


def scans_to_time():
    """The user's own, if SCAN gives one; otherwise two real scans if they are at hand, or else simulated voxels."""
    if path := os.environ.get("SCAN"):
        scan = fitting.read(path, te=os.environ.get("TE"), series=os.environ.get("SERIES"))
        if not scan.protocol.is_echo_train:
            sys.exit("SCAN must be a multi-echo scan")
        signals = np.random.default_rng(0).permutation(scan.signals[_tissue(scan)])
        return {path: RealScan(signals, scan.protocol["te"], np.zeros(0))}
    if (SHARED / "data").is_dir():
        return {name: real_scan(name) for name in ("rat_brain_gre", "kidney_gre_siemens")}
    print("The real scans are absent, so simulated voxels stand in. SCAN=PATH times a scan of your own.")
    te = (2.7 + 3.4 * np.arange(15)) / 1000
    phantom = simulate_brain((128, 144, 1), te, sigma=20.0, seed=0)
    signals = np.random.default_rng(0).permutation(phantom.signals[phantom.labels > 0])
    return {"a simulated brain": RealScan(signals, te, np.zeros(0))}


def scan_arguments(name):
    """Those of the command that fits a real scan."""
    folder = SHARED / "data" / name
    if (folder / "mag.nii.gz").exists():
        return "fit", folder / "mag.nii.gz", "--te", folder / "te_ms.txt", "--mask", folder / "mask.nii.gz"
    return "fit", folder, *(("--series", "24") if "siemens" in name else ())


def complex_brain(seed):
    """The folder of a simulated slice with magnitude and phase, whose seed draws the tissues."""
    if not (folder := OUT / f"complex_brain_{seed}").exists():
        subprocess.run([sys.executable, "-B", SHARED / "tools/complex_phantom.py", folder, str(seed)], check=True)
    return folder


def nist_spheres():
    """The signals in the spheres of the Philips phantom, their times, and their labels."""
    folder = SHARED / "data" / "nist_philips_dicom"
    scan = fitting.read(folder, labels=folder / "spheres.nii.gz")
    return scan.signals[scan.labels > 0], scan.protocol["te"], scan.labels[scan.labels > 0]


def write_volume(folder, signals, te, voxels):
    """The first `voxels` signals, repeated if there are too few. Returns the arguments that fit them all."""
    shape = (100, 20, voxels // 2000)
    data = np.resize(signals.astype(np.float32), (voxels, len(te))).reshape(*shape, len(te))
    nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), folder / "scan.nii.gz")
    nibabel.save(nibabel.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)), folder / "mask.nii.gz")
    write_json(folder / "scan.json", {"EchoTime": te})
    return "fit", folder / "scan.nii.gz", "--mask", folder / "mask.nii.gz", "--out", folder / "out", "--overwrite"
