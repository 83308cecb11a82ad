"""The figures in docs/phase.md. SEEDS chooses the simulated brains, as in SEEDS=10,11."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import fitting
from fitting.execution.resources import allowed_cores
from fitting.io.tables.text import write_json
from fitting.phase.planes import Planes
from fitting.simulation import acquire

from .common import ROOT, SHARED, command, complex_brain, has_release, released, scan_arguments

_CACHE = ROOT / ".jaxtemper_cache"
_NAMES = ("tau", "alpha", "rho", "omega")
_SCANS = ("rat_brain_gre", "kidney_gre_siemens", "kidney_gre_philips")


def _volume(path):
    return nibabel.load(path).get_fdata()


def _save(folder, image, te, mask):
    """Returns the arguments that fit it."""
    for name, values in {"mag": abs(image), "phase": np.angle(image), "mask": mask}.items():
        nibabel.save(nibabel.Nifti1Image(np.float32(values), np.eye(4)), folder / f"{name}.nii.gz")
    write_json(folder / "mag.json", {"EchoTime": te})
    return _arguments(folder)


def _arguments(folder):
    return "fit", folder / "mag.nii.gz", "--mask", folder / "mask.nii.gz"


@contextlib.contextmanager
def _fitted(*arguments):
    with tempfile.TemporaryDirectory() as out:
        command(*arguments, "--no-report", "--out", out, cache=_CACHE)
        yield Path(out)


def _scipy(method, signals, te):
    """Its voxels a second on every core, and its MSEs."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(job := Path(folder) / "job.npz", signals=signals.astype(complex), te=te)
        line = [sys.executable, "-Bm", "benchmarks.complex_search", method, job, str(allowed_cores())]
        subprocess.run(line, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        with np.load(job) as result:
            return len(signals) / result["seconds"], result["mse"]


def anatomy():
    correlations, coverages = [], []
    for seed in os.environ.get("SEEDS", "0,1,2,3,4,5,6,7,8,9").split(","):
        with _fitted(
            *_arguments(folder := complex_brain(seed)), "--use-phase", "--posterior", "--models", "tempered"
        ) as out:
            found, inside = fitting.load(out)["tempered"].posterior, _volume(folder / "mask.nii.gz") > 0
        truth = {name: _volume(folder / f"truth_{name}.nii.gz")[inside] for name in _NAMES}
        correlations.append([np.corrcoef(abs(found[n].median[inside]), truth[n])[0, 1] for n in ("alpha", "omega")])
        coverages.append(
            [np.mean((found[n].low[inside] <= truth[n]) & (truth[n] <= found[n].high[inside])) for n in _NAMES]
        )
        print(
            f"seed {seed}: alpha and |omega| correlate at {np.round(correlations[-1], 2)};",
            *_NAMES,
            f"are covered in {np.round(coverages[-1], 3)}",
        )
    print(
        f"worst {np.min(correlations, 0).round(2)}, median {np.median(correlations, 0).round(2)}; "
        f"least coverage {np.min(coverages):.1%}"
    )


def exponential():
    te, t2 = np.arange(1, 31) / 500, np.repeat([0.02, 0.04, 0.08], 40)[None, :, None] * np.ones((100, 1, 1))
    image, frequency = acquire(1000 * np.exp(-te / t2[..., None]), te, sigma=50, seed=0)
    with (
        tempfile.TemporaryDirectory() as folder,
        _fitted(*_save(Path(folder), image, te, t2 > 0), "--use-phase", "--posterior") as out,
    ):
        result = fitting.load(out)
    biases = [np.mean(result["mono"].params["T2"][t2 == true]) / true - 1 for true in np.unique(t2)]
    print(
        f"tempered_probability over 0.95: {np.mean(result['tempered'].probability > 0.95):.2%}; bias of T2:",
        *(f"{bias:+.2%}" for bias in biases),
        end="; ",
    )
    print(f"median error of f {np.median(abs(result['mono'].params['frequency'] - frequency)):.2f} Hz")


def rat():
    folder, arguments = SHARED / "data/rat_brain_gre", (*scan_arguments("rat_brain_gre"), "--no-report")
    corner = (_volume(folder / "mag.nii.gz") * np.exp(1j * _volume(folder / "phase.nii.gz")))[:20, :20]
    inside, found = _volume(folder / "mask.nii.gz") > 0, []
    for options in (("--models", "mono", "--fix", "C=0"), ("--use-phase",), ("--use-phase", "--no-phase-planes")):
        with _fitted(*arguments, *options) as out:
            found.append([np.median(_volume(out / f"mono_{name}.nii.gz")[inside]) for name in ("T2", "mse")])
    errors = [mse / np.var(corner.real) for _, mse in found[1:]]
    print(
        f"median T2 over that from magnitudes {found[1][0] / found[0][0]:.3f}; "
        f"MSE over the corner's variance {errors[0]:.3f}, and {errors[1]:.3f} without the planes"
    )


def minima(count=60):
    for name in _SCANS:
        _, source, *others = arguments = scan_arguments(name)
        with _fitted(*arguments, "--use-phase", "--no-field-gradient") as out:
            result, summary = fitting.load(out), json.loads((out / "summary.json").read_bytes())
        given = {"te": result.te if "--te" in others else None, "series": "24" if "siemens" in name else None}
        scan, mask = fitting.read(source, use_phase=True, **given), result.best_model > 0
        signals, places = (scan.signals * np.exp(1j * scan.phase))[mask], np.argwhere(mask)
        chosen = np.random.default_rng(0).choice(len(signals), count, replace=False)
        planes = Planes(**{key: np.array(values) for key, values in summary["phase"]["planes"].items()})
        _, best = _scipy("lowest_mse", planes.removed_from(signals[chosen], places[chosen]), result.te)
        ours = result["tempered"].mse[tuple(places[chosen].T)]
        print(
            f"{name}: {np.mean(ours <= 1.01 * best):.1%} of {count} voxels are within 1% of the dense search; "
            f"{np.mean(ours < 0.99 * best):.1%} beat it"
        )


def speed(rounds=3):
    """The rat is stacked into seven slices, which is 83,335 voxels."""
    folder = SHARED / "data/rat_brain_gre"
    image = _volume(folder / "mag.nii.gz") * np.exp(1j * _volume(folder / "phase.nii.gz"))
    mask, te = _volume(folder / "mask.nii.gz") > 0, np.loadtxt(folder / "te_ms.txt") / 1000
    with tempfile.TemporaryDirectory() as temporary:
        scan = (*_save(Path(temporary), image.repeat(7, 2), te, mask.repeat(7, 2)), "--use-phase", "--overwrite")
        ours = functools.partial(command, *scan, "--out", Path(temporary) / "out", cache=_CACHE)
        runs = {"as by default": ours, "without the field gradient": functools.partial(ours, "--no-field-gradient")}
        if has_release():
            where = {"cache": Path(temporary) / "cache", "checkout": released()}
            runs["the last release"] = functools.partial(command, *scan, "--out", Path(temporary) / "old", **where)
        # The first round compiles.
        _, *times = ([run().seconds for run in runs.values()] for _ in range(1 + rounds))
    peer = np.median([_scipy("one_start", image[mask][::60], te)[0] for _ in range(rounds)])
    for name, rate in zip(runs, 7 * mask.sum() / np.median(times, axis=0), strict=True):
        print(f"{name}: {rate:,.0f} voxels/s against {peer:.1f}: {rate / peer:.0f}x")


def posterior_cost():
    for name, arguments in {
        "the rat": scan_arguments("rat_brain_gre"),
        "a simulated brain": _arguments(complex_brain(10)),
    }.items():
        with tempfile.TemporaryDirectory() as out:
            both = [
                (*arguments, "--posterior", "--out", out, "--overwrite", *flags) for flags in (("--use-phase",), ())
            ]
            # The first pair compiles.
            *_, with_phase, without = (command(*line, cache=_CACHE).seconds for line in both * 2)
        print(f"{name}: {with_phase:.1f} s against {without:.1f}: {with_phase / without:.2f}x")


def scale(*options):
    te = np.arange(1, 13) * 0.004
    decays = np.asarray(fitting.Tempered.with_phase()(1000.0, np.linspace(0.04, 0.1, 130), 0.9, 5.0, 60.0)(te))
    image, _ = acquire(np.broadcast_to(decays[:, None, None], (130, 100, 100, 12)), te, sigma=10, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        arguments = _save(Path(folder), image, te, np.ones(image.shape[:3]))
        run = command(*arguments, "--use-phase", *options, "--out", Path(folder) / "out", cache=_CACHE)
    print(f"1,300,000 voxels of 12 echoes: {run.seconds:.0f} s, and a peak of {run.gibibytes:.2f} GiB")
