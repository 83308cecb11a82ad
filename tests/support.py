"""Data and independent truths that several test files use."""

import json
import os
import re
import struct
import subprocess
import sys
import time
from pathlib import Path

import jax
import mpmath
import nibabel
import numpy as np
import pytest

from fitting.engine.chunk import ChunkFitter

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("JAXTEMPER_SHARED", ROOT.parent / "shared"))
SCANS = SHARED / "data"
needs_scans = pytest.mark.skipif(not SCANS.is_dir(), reason="the real scans are absent; set JAXTEMPER_SHARED")

# Most tests use these times, the rat scan's, so that they share compiled programs.
TE = (2.7 + 3.4 * np.arange(15)) / 1000
TE_LIST = ",".join(f"{t:.4f}" for t in TE)
AFFINE = np.array([[0, -2.0, 0, 30], [1.5, 0, 0, -12], [0, 0, 3.0, 7], [0, 0, 0, 1]])


def optimised(function):
    """`jax.jit` with the optimising that the suite turns down, for a program that runs for longer than it compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})


def reference(name, folder=ROOT / "tests" / "reference"):
    return np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def series(z, alpha, beta=1.0):
    """The Mittag-Leffler function from its definition, with enough digits to survive the cancellation."""
    reach = abs(complex(z)) ** (1 / float(alpha))
    with mpmath.workdps(mpmath.mp.dps + 15 + int(reach)):
        z, alpha, beta = map(mpmath.mpmathify, (z, alpha, beta))
        return mpmath.fsum(z**n * mpmath.rgamma(alpha * n + beta) for n in range(int((4 * reach + 50) / alpha)))


def decays(count, noise=0.02, seed=0):
    """Simulated monoexponential signals of amplitude 1, and their T2."""
    rng = np.random.default_rng(seed)
    t2 = rng.uniform(0.01, 0.04, count)
    return np.exp(-TE / t2[:, None]) + 0.05 + noise * rng.standard_normal((count, len(TE))), t2


def real_voxels(scan):
    """The reference voxels of a real scan, its echo times, and the lowest MSEs known for them."""
    if scan == "kidney_gre_siemens":
        files = [SCANS / scan / f"00024__bh3x_r2star_inphase_volume_e{n}" for n in range(1, 13)]
        data = np.stack([volume(f"{file}.nii.gz") for file in files], axis=-1)
        te = np.array([read_json(f"{file}.json")["EchoTime"] for file in files])
    else:
        data, te = volume(SCANS / scan / "mag.nii.gz"), np.loadtxt(SCANS / scan / "te_ms.txt") / 1000
    best = reference(f"best_mse_{scan}", SHARED / "reference")
    return data[best["i"], best["j"], best["k"]], te, best


def volume(path):
    return nibabel.load(path).get_fdata()


def read_json(path):
    return json.loads(Path(path).read_text())


def save(path, data, sidecar=None, affine=AFFINE, kind=nibabel.Nifti1Image):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(kind(data, affine, dtype=data.dtype), path)
    if sidecar is not None:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def small_scan(shape=(4, 3, 2)):
    """A noise-free simulated volume, and its T2, which differs in every voxel."""
    t2 = np.linspace(0.015, 0.04, np.prod(shape)).reshape(shape)
    return (1000 * np.exp(-TE / t2[..., None])).astype(np.float32), t2


def nist_spheres(folder):
    """The signals in the spheres of the Philips phantom, their echo times, and their labels."""
    source = SCANS / "nist_philips_dicom"
    converter = Path(sys.executable).with_name("dcm2niix")
    subprocess.run([converter, "-o", folder, "-f", "e%e", source / "dicom"], check=True, capture_output=True)
    data = np.stack([volume(folder / f"e{n}.nii") for n in range(1, 33)], axis=-1)
    labels = volume(source / "spheres.nii.gz").reshape(data.shape[:3])
    return data[labels > 0], 0.005 * np.arange(1, 33), labels[labels > 0]


def python_blocks(page):
    """The Python examples of a page of the manual."""
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def interrupt(command, arguments, monkeypatch):
    """Leaves five finished chunks."""
    fit, calls = ChunkFitter.__call__, iter(range(99))

    def failing(self, chunk):
        if next(calls) >= 5:
            time.sleep(0.2)
            raise KeyboardInterrupt
        return fit(self, chunk)

    with monkeypatch.context() as patched:
        patched.setattr(ChunkFitter, "__call__", failing)
        assert "resumes" in command(*arguments, status=130)


def local_cluster(workers):
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0")
    return pytest.importorskip("distributed").LocalCluster(n_workers=workers, threads_per_worker=1, **loopback)


def patch(path, offset, form, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(form, content, offset, *values)
    path.write_bytes(content)


def validated_files(dataset):
    """How many files the BIDS validator saw. It must find no error."""
    validator = [Path(sys.executable).with_name("bids-validator-deno"), dataset, "--json"]
    done = subprocess.run(validator, capture_output=True, timeout=200, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    return report["summary"]["totalFiles"]


FLIPS = {"flip": [15, 2, 5, 10, 20, 30], "tr": 0.015}


def spoiled_signals(A0, T1, B1, protocol=FLIPS):
    """Ernst's equation, in NumPy."""
    angle, recovery = np.multiply.outer(B1, np.radians(protocol["flip"])), np.exp(-protocol["tr"] / T1)[..., None]
    return np.asarray(A0)[..., None] * np.sin(angle) * (1 - recovery) / (1 - recovery * np.cos(angle))


def spoiled_tissues(shape, seed=0):
    """Simulated A0, T1 and B1."""
    rng = np.random.default_rng(seed)
    return rng.uniform(800, 1200, shape), np.exp(rng.uniform(-0.9, 1.1, shape)), rng.uniform(0.7, 1.3, shape)


TI = np.array([50, 150, 300, 500, 750, 1100, 1600, 2300, 3200]) / 1000


def recoveries(T1, k):
    """Exponential ones, with their sign."""
    return 1 - np.asarray(k)[..., None] * np.exp(-TI / np.asarray(T1)[..., None])


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def assert_same_maps(one, other):
    assert visible(one) == visible(other)
    for path in one.glob("*.nii.gz"):
        np.testing.assert_array_equal(volume(path), volume(other / path.name))


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr
