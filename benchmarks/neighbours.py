"""Borrowing from neighbours: what it gains, and what it must not invent.

SEEDS chooses the simulated brains, as in SEEDS=10,11. Seeds 0 to 9 score, so tune on others.
"""

import os
import tempfile
import warnings
from dataclasses import replace

import nibabel
import numpy as np
from scipy import ndimage

import fitting
from fitting.noise.magnitude import add_noise

from .common import ROOT, SHARED, command, complex_brain, scan_arguments

TE = np.arange(1, 31) / 500
_NAMES = ("tau", "alpha", "rho", "omega")
_CACHE = ROOT / ".jaxtemper_cache"


def _fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return fitting.fit(*arguments, **options)


def _scores(folder, use_phase, neighbours):
    """The RMS error and the coverage of each parameter."""
    phase = folder / "phase.nii.gz" if use_phase else None
    brain = fitting.read(folder / "mag.nii.gz", mask=folder / "mask.nii.gz", phase=phase)
    fit = _fit(brain, models=["tempered"], posterior=True, neighbours=neighbours)["tempered"]
    scores = []
    for name in _NAMES:
        truth = nibabel.load(folder / f"truth_{name}.nii.gz").get_fdata()[brain.mask]
        median, low, high, _ = (values[brain.mask] for values in fit.posterior[name])
        error = np.log(median / truth) if name == "tau" else median - truth
        scores.append([np.sqrt(np.mean(error**2)), np.mean((low <= truth) & (truth <= high))])
    return np.transpose(scores)


def brains():
    print("each row is of", ", ".join(_NAMES))
    scores = []
    for seed in os.environ.get("SEEDS", "0,1,2,3,4,5,6,7,8,9").split(","):
        cases = (False, False), (False, True), (True, True)
        alone, pooled, with_phase = (_scores(complex_brain(seed), *case) for case in cases)
        scores.append([pooled[0] / alone[0], pooled[1], with_phase[1]])
        print(
            "seed {}: RMS error over the voxelwise {}; coverage {}, with the phase {}".format(
                seed, *np.round(scores[-1], 3)
            )
        )
    print(f"median ratio {np.median(scores, 0)[0].round(2)}; least coverage {np.min(scores, 0)[1:].round(3).tolist()}")


def _exponentials(T2, snr, rng, use_phase=False):
    """A simulated image. The field and the amplitude vary smoothly."""
    x, y = np.indices(T2.shape)[:2] / T2.shape[0]
    signals = 1000 * (1 + 0.2 * x[..., None]) * np.exp(-TE / T2[..., None])
    if not use_phase:
        return add_noise(signals, 1000 / snr, rng)
    noise = 1000 / snr * (rng.normal(size=signals.shape) + 1j * rng.normal(size=signals.shape))
    return signals * np.exp(1j * (3 * x[..., None] + 2 * np.pi * 40 * y[..., None] * TE)) + noise


def _smooth(shape, rng, width=6):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return field / field.std()


def lesions():
    rng, inside = (
        np.random.default_rng(0),
        np.all(np.indices((96, 96)) % 12 // 3 == 2, axis=0),
    )
    for snr in (100, 50, 30):
        kept = []
        for factor in (0.85, 1.15):
            T2 = 0.03 * np.where(inside, factor, 1)
            found = _fit(_exponentials(T2, snr, rng), TE, ["mono"], neighbours=True, fix={"C": 0})["mono"].params["T2"]
            kept.append((found[inside].mean() / np.median(found[~inside]) - 1) / (factor - 1))
        print(f"SNR {snr}: of a lesion's contrast, {kept[0]:.1%} is kept if it is shorter, and {kept[1]:.1%} if longer")


def exponential():
    """Four tissues in bands and patches, with smooth variation, and then with texture from voxel to voxel too."""
    rng, shape = np.random.default_rng(0), (72, 72)
    tissues = np.array([0.015, 0.028, 0.032, 0.06])[np.digitize(_smooth(shape, rng, 4), [-0.7, 0, 0.7])]
    for snr, texture, use_phase in [(snr, 0, False) for snr in (20, 50, 100, 300)] + [
        (100, 0.02, False),
        (50, 0, True),
    ]:
        T2 = tissues * np.exp(0.08 * _smooth(shape, rng) + texture * rng.normal(size=shape))
        signals = _exponentials(T2, snr, rng, use_phase)
        print(f"SNR {snr}, texture {texture:.0%}{', with the phase' * use_phase}:", end="")
        for neighbours in (False, True):
            mono = _fit(signals, TE, posterior=True, use_phase=use_phase, neighbours=neighbours)["mono"]
            median, low, high, _ = mono.posterior["T2"]
            print(
                f" {'pooled' if neighbours else 'alone'}: fractional in {np.mean(mono.probability < 0.05):.1%}, "
                f"T2 errs by {np.std(median / T2):.2%} and is covered in {np.mean((low < T2) & (high > T2)):.1%};",
                end="\n" * neighbours,
            )


def repeatability():
    """Adding and subtracting one draw of noise, at the scan's own level, gives two copies with independent noise."""
    for name in ("rat_brain_gre", "human_brain_se"):
        folder = SHARED / "data" / name
        scan = fitting.read(folder / "mag.nii.gz", te=folder / "te_ms.txt", mask=folder / "mask.nii.gz")
        sigma = _fit(scan, models=["mono"], posterior=True).noise[..., None]
        noise = (sigma * np.random.default_rng(0).standard_normal(scan.signals.shape)).astype(np.float32)
        for neighbours in (False, True):
            copies = [replace(scan, signals=scan.signals + own) for own in (noise, -noise)]
            results = [_fit(copy, models=["tempered"], posterior=True, neighbours=neighbours) for copy in copies]
            print(f"{name}, {'pooled' if neighbours else 'alone'}:", end="")
            for parameter in ("alpha", "omega"):
                maps = np.array([result["tempered"].posterior[parameter].median[scan.mask] for result in results])
                print(f" {parameter} {np.corrcoef(maps[:, np.isfinite(maps).all(0)])[0, 1]:.2f}", end="")
            print(f"; drew on {np.median(results[0].maps['neighbours'][scan.mask]):.0f}" if neighbours else "")


def cost():
    brain = complex_brain(0)
    scans = {"rat_brain_gre": scan_arguments("rat_brain_gre")}
    scans["simulated"] = "fit", brain / "mag.nii.gz", "--mask", brain / "mask.nii.gz"
    scans["with its phase"] = (*scans["simulated"], "--phase", brain / "phase.nii.gz")
    for name, arguments in scans.items():
        for flags in ((), ("--posterior",)):
            with tempfile.TemporaryDirectory() as out:
                lines = [(*arguments, *flags, *more, "--out", out, "--overwrite") for more in ((), ("--neighbours",))]
                rounds = [[command(*line, cache=_CACHE).seconds for line in lines] for _ in range(2)]
            alone, pooled = np.min(rounds, axis=0)
            print(name, *flags, f"{pooled:.1f} s against {alone:.1f}: {pooled / alone:.2f}x")
