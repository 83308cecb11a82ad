"""The figures in docs/diffusion.md."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import fitting
from fitting.data.shells import find_shells
from fitting.engine.prediction import evaluate
from fitting.execution.resources import allowed_cores
from fitting.noise.magnitude import add_noise
from fitting.simulation import simulate_diffusion

from .common import ROOT, SHARED, command

_SCANS = {"human_brain_dwi": "dwi", "dwi_uneven_shells": "small_101D"}
_COVERED = ("adc", "qdi", "ctrw", "subdiffusion", "stretched_adc")
_B = np.repeat([0.0, 750, 1500, 2250, 3000, 3750, 4500, 5200, 6000], [6, 3, 6, 9, 12, 15, 18, 21, 24])


def diffusion_scan(name="human_brain_dwi"):
    """Its voxels in a fixed random order, and its b-values."""
    if not (folder := SHARED / "data" / name).is_dir():
        sys.exit(f"this benchmark needs the real scans in {folder.parent}; set JAXTEMPER_SHARED")
    data, mask = nibabel.load(folder / f"{_SCANS[name]}.nii.gz").get_fdata(), folder / "mask.nii.gz"
    inside = nibabel.load(mask).get_fdata().reshape(data.shape[:3]) > 0 if mask.exists() else data[..., 0] > 0
    return np.random.default_rng(0).permutation(data[inside]), np.loadtxt(folder / f"{_SCANS[name]}.bval")


def _scipy(name, signals, b, many_starts):
    """Its voxels a second, and its MSEs."""
    shells = find_shells(fitting.Protocol.of({"b": b}))
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job.npz"
        means = np.stack([signals[:, list(volumes)].mean(1) for volumes in shells.volumes], axis=1)
        np.savez(job, signals=means, b=shells.protocol["b"], weights=shells.protocol.counts)
        line = [sys.executable, "-Bm", "benchmarks.diffusion_peers", name, job, str(allowed_cores()), str(+many_starts)]
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        with np.load(job) as result:
            return len(signals) / result["seconds"], result["mse"]


def minima():
    for scan in _SCANS:
        signals, b = diffusion_scan(scan)
        for name in (*_COVERED, "kurtosis"):
            ours = fitting.fit(signals[:300], b=b, models=[name])[name].mse
            theirs = _scipy(name, signals[:300], b, many_starts=True)[1]
            print(f"{scan}, {name}: {np.mean(ours <= 1.01 * theirs):.1%} of 300 voxels are within 1% of SciPy's MSE")


def kurtosis():
    from dipy.core.gradients import gradient_table
    from dipy.reconst.msdki import MeanDiffusionKurtosisModel

    signals, b = diffusion_scan()
    ours = fitting.fit(signals, b=b, max_b=3000, models=["kurtosis"])["kurtosis"].params
    directions, kept = np.loadtxt(SHARED / "data/human_brain_dwi/dwi.bvec").T, b <= 3000
    table = gradient_table(b[kept], bvecs=directions[kept])
    # By default, DIPY would round these b-values to hundreds.
    theirs = MeanDiffusionKurtosisModel(table, bmag=1).fit(signals[:, kept])
    for name, values in (("D", theirs.msd), ("K", theirs.msk)):
        median, expected = np.median(ours[name]), np.median(values)
        print(f"median {name}: {median:.4g} against DIPY's {expected:.4g}, a difference of {median / expected - 1:.1%}")


def _arguments(folder, b):
    np.savetxt(folder / "dwi.bval", b[None], "%g")
    return "fit", folder / "dwi.nii", "--out", folder / "out", "--overwrite"


def speed():
    (signals, b), shape = diffusion_scan(), (100, 20, 40)
    with tempfile.TemporaryDirectory() as temporary:
        folder, times, rates = Path(temporary), [], []
        data = np.resize(signals.astype(np.float32), (*shape, len(b)))
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), folder / "dwi.nii")
        nibabel.save(nibabel.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)), folder / "mask.nii.gz")
        arguments = (*_arguments(folder, b), "--mask", folder / "mask.nii.gz")
        command(*arguments, cache=folder / "cache")
        for _ in range(5):
            times.append(command(*arguments, cache=folder / "cache").seconds)
            rates.append(_scipy("ctrw", signals[:600], b, many_starts=False)[0])
    ratios = np.prod(shape) / np.array(times) / rates
    print(
        f"80,000 voxels, three models: {np.median(times):.1f} s, against {np.median(rates):.0f} voxels/s for ", end=""
    )
    print(f"SciPy's ctrw: {np.median(ratios):.0f}x ({ratios.min():.0f} to {ratios.max():.0f})")


def _from_the_prior(model, count, rng):
    truth = {"A0": rng.uniform(0.8, 1.2, count), "D": 10 ** rng.uniform(-5, -2, count)}
    return truth | {
        name: rng.uniform(model.declared[name].low, model.declared[name].high, count)
        for name in model.nonlinear_parameters()[1:]
    }


def coverage():
    """Truths from the flat prior. The curve of kurtosis rises beyond any image for most of that, so it is left out."""
    for name in _COVERED:
        model, rng = fitting.DIFFUSION_MODELS[name], np.random.default_rng(0)
        truth = _from_the_prior(model, 3000, rng)
        curves = evaluate(model(**truth), _B)
        cases = {
            "normal": (curves + rng.normal(0, 1 / 30, curves.shape), {"noise_level": 1 / 30, "prior": "flat"}),
            "Rician": (magnitudes := add_noise(curves, 1 / 30, rng), {"sigma": 1 / 30, "prior": "flat"}),
            "Rician, with the noise and the prior learned": (magnitudes, {}),
        }
        for case, (signals, options) in cases.items():
            bounds = {"A0": (0.8, 1.2)} if options else {}
            fit = fitting.fit(signals, b=_B, models=[name], posterior=True, bounds=bounds, **options)[name]
            covered = {key: (fit.posterior[key].low <= x) & (x <= fit.posterior[key].high) for key, x in truth.items()}
            print(f"{name}, SNR 30, {case}:", *(f"{key} {inside.mean():.1%}" for key, inside in covered.items()))


def exponential():
    rng = np.random.default_rng(0)
    curves = np.exp(-np.outer(rng.uniform(4e-4, 3e-3, 4000), _B))
    for snr in (10, 30, 100):
        signals = add_noise(curves, 1 / snr, rng)
        shares = []
        for options in ({}, {"noise_level": 1 / snr}):
            result = fitting.fit(signals, b=_B, posterior=True, **options)
            shares.append(np.mean(result["adc"].probability < 0.05))
        print(f"SNR {snr}: the fractional models have a probability over 0.95 in {shares[0]:.2%}", end=" ")
        print(f"({shares[1]:.0%} if the noise is taken to be normal)")


def halves():
    """Every other volume of each shell."""
    signals, b = diffusion_scan()
    parts = [
        np.concatenate([shell[first::2] for shell in find_shells(fitting.Protocol.of({"b": b})).volumes])
        for first in (0, 1)
    ]
    plain, posterior = (
        [fitting.fit(signals[:, part], b=b[part], posterior=wanted) for part in parts] for wanted in (False, True)
    )
    for name in ("qdi", "ctrw"):
        for key in fitting.DIFFUSION_MODELS[name].nonlinear_parameters():
            least_squares = np.corrcoef([result[name].params[key] for result in plain])[0, 1]
            medians = np.corrcoef([result[name].posterior[key].median for result in posterior])[0, 1]
            print(f"{name} {key}: correlation {least_squares:.2f} by least squares, {medians:.2f} by the posterior")


def scale():
    """The size and the protocol of the Human Connectome Project. The file is written a volume at a time."""
    shape, b = (145, 174, 145), np.resize([5.0, *[1000, 1995, 3005, 995, 2005, 2990] * 2, 1005, 2000, 3000], 288)
    phantom = simulate_diffusion(shape, np.array([0.0, 1000, 2000, 3000]), 0.0, seed=0)
    rng, noise = np.random.default_rng(0), np.random.default_rng(1).normal(0, 30, (2, 2 * np.prod(shape)))
    with tempfile.TemporaryDirectory(dir=ROOT / "out") as temporary:
        folder, header = Path(temporary), nibabel.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), np.eye(4)).header
        header.set_data_shape((*shape, len(b)))
        header.set_data_offset(352)
        with (folder / "dwi.nii").open("wb") as file:
            header.write_to(file)
            for value in b:
                clean, start = phantom.signals[..., round(value / 1000)].ravel("F"), rng.integers(np.prod(shape))
                real, imaginary = noise[:, start : start + clean.size]
                file.write(np.hypot(clean + real, imaginary).astype(np.float32).tobytes())
        nibabel.save(nibabel.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)), folder / "all.nii.gz")
        for case, options in (("the brain's", ()), ("all 3,658,350", ("--mask", folder / "all.nii.gz"))):
            run = command(*_arguments(folder, b), *options, cache=ROOT / ".jaxtemper_cache")
            print(f"{case} simulated voxels: {run.seconds:.0f} s; peak memory {run.gibibytes:.2f} GiB")
