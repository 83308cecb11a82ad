"""Whether α and ω describe the tissue: field gradients, the scanner's phase, fat, and the verdict.

The methods were tuned on seeds 10 to 49. SEEDS=10,11 runs those in place of the ones that score them.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import fitting
from fitting import pipeline
from fitting.execution.resources import Resources
from fitting.io.store.results import read_summary
from fitting.planning.choices import Choices
from fitting.steps.run import Run

from . import scanner
from .common import OUT, SHARED, command, python

_STEEP = 8


def _seeds(count):
    return [int(seed) for seed in os.environ["SEEDS"].split(",")] if "SEEDS" in os.environ else range(count)


def _fit(scan, **options):
    with warnings.catch_warnings(action="ignore", category=fitting.FitWarning):
        return fitting.fit(scan, **options)


def _coverage(posterior, truth, inside=...):
    return np.mean(((posterior.low <= truth) & (truth <= posterior.high))[inside])


def _exponential(name, scan, truth):
    result, steep = _fit(scan, posterior=True), scan.mask & (abs(truth["spread"]) > _STEEP)
    claims, bias = result["tempered"].probability[steep] > 0.95, result["mono"].params["T2"] / truth["tau"] - 1
    print(
        f"{name}: tempered in {claims.mean():.2%} of {steep.sum():,} voxels; bias of T2* {np.median(bias[steep]):+.2%}"
    )


def exponential():
    for seed, edge in zip(_seeds(3), (0.02, 0.08, 0.15), strict=False):
        _exponential(f"edge {edge}", *scanner.slices(seed, True, edge))


def slabs():
    for name, window in scanner.FILTERS.items():
        for seed in _seeds(2):
            _exponential(f"{name}, seed {seed}", *scanner.slab(seed, True, window))


def tempered():
    for seed in _seeds(10):
        scan, truth = scanner.slices(seed, False)
        found, inside = _fit(scan, posterior=True)["tempered"].posterior, scan.mask
        follows = [
            np.corrcoef(abs(found[name].median[inside]), truth[name][inside])[0, 1] for name in ("alpha", "omega")
        ]
        covers = ", ".join(
            f"{name} {_coverage(found[name], truth[name], inside):.1%}" for name in ("tau", "alpha", "rho", "omega")
        )
        print(f"seed {seed}: correlation of α {follows[0]:.3f}, of |ω| {follows[1]:.3f}; coverage of {covers}")


def one_tissue():
    for has_errors in (False, True):
        covered = []
        for seed, omega in zip(_seeds(10), (10, 15, 20, 30, 40, 50, 60, 70, 85, 100), strict=False):
            alpha, T2prime = ((0.8, 0.08), (0.9, 0.045))[seed % 2 if omega != 70 else 0]
            scan, _ = scanner.one_tissue(seed, omega, alpha, T2prime, has_errors)
            found = _fit(scan, posterior=True)["tempered"].posterior["omega"]
            covered.append(_coverage(found, omega))
            low, median, high = (np.median(ends) for ends in (found.low, found.median, found.high))
            print(f"  ω {omega}, α {alpha}: reads {median:.0f} ({low:.0f} to {high:.0f}), covered in {covered[-1]:.1%}")
        print(f"the scanner's errors {has_errors}: {np.mean(covered):.1%}, at worst {min(covered):.1%}")


def fat():
    for tesla, te in ((3.0, 0.0012 + 0.001 * np.arange(6)), (1.5, 0.0013 + 0.002 * np.arange(6))):
        for seed, (sign, has_errors) in zip(_seeds(4), ((1, False), (-1, False), (1, True), (-1, True)), strict=False):
            scan, truth = scanner.water_and_fat(seed, sign, 30, te, tesla, has_errors)
            errors = abs(_fit(scan, models=["water_fat"])["water_fat"].params["fraction"] - truth)
            print(
                f"{tesla} T, {sign:+}, errors {has_errors}: {np.median(errors):.4f}; swaps {np.mean(errors > 0.2):.2%}"
            )


def abdomens():
    """The gradient is that within the slice, of the frequency map without the correction."""
    for name, series in (("siemens", ("--series", 24)), ("philips", ())):
        results = {}
        for when, flags in (("before", ("--no-field-gradient",)), ("after", ())):
            out = OUT / f"abdomen_{name}_{when}"
            arguments = SHARED / "data" / f"kidney_gre_{name}", *series, "--use-phase", "--posterior", *flags
            command("fit", *arguments, "--out", out, "--overwrite", cache=OUT / "cache")
            results[when] = fitting.load(out), read_summary(out)["verdict"]
        before, after = (result for result, _ in results.values())
        phasors = np.exp(2j * np.pi * before["mono"].params["frequency"] * np.diff(before.te).mean())
        phasors[before["mono"].status != 1] = np.nan
        steps = [np.angle(np.roll(phasors, -1, axis) * np.roll(phasors, 1, axis).conj()) for axis in (0, 1)]
        gradients = {"within the slice": np.hypot(*steps), "across it": abs(after.maps["field_spread"])}
        inside = np.isfinite(list(gradients.values())).all(0) & (before["mono"].status == 1)
        for when, (result, verdict) in results.items():
            fit = result["tempered"]
            print(f"{name}, {when}: tempered over 0.95 in {np.mean(fit.probability[inside] > 0.95):.1%}; {verdict}")
            for where, gradient in gradients.items():
                maps = (
                    fit.posterior["alpha"].median,
                    abs(fit.posterior["omega"].median),
                    1 / result["mono"].params["T2"].clip(1e-6),
                )
                ranks = [stats.spearmanr(one[inside], gradient[inside], nan_policy="omit")[0] for one in maps]
                print("  with the gradient {}: α {:+.2f}, |ω| {:+.2f}, R2* {:+.2f}".format(where, *ranks))


def cost(rounds=3):
    """Whole commands on the simulated slices, with their programs compiled. The verdict is timed within one run."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        python("-B", SHARED / "tools/gradient_phantom.py", folder, 0, cache=folder)
        scan = folder / "mag.nii.gz", "--phase", folder / "phase.nii.gz", "--mask", folder / "mask.nii.gz"
        for options in ((), ("--posterior",)):
            line = "fit", *scan, "--field-strength", 3, *options, "--out", folder / "out", "--overwrite"
            times = [
                [command(*line, *flags, cache=OUT / "cache").seconds for flags in ((), ("--no-field-gradient",))]
                for _ in range(1 + rounds)
            ]
            corrected, plain = np.mean(times[1:], axis=0)
            print(
                f"{' '.join(options) or 'least squares'}: {corrected:.0f} s over {plain:.0f} s: {corrected / plain:.2f}"
            )
        data = fitting.read(scan[0], phase=scan[2], mask=scan[4])
    run = Run.of(data, Choices(posterior=True, use_phase=True, phase_planes=True, field_strength=3), Resources())
    for _ in range(2):
        times, done = {}, run
        for step in pipeline.STEPS:
            start = time.perf_counter()
            done = step(done)
            times[step.__name__] = time.perf_counter() - start
    print(f"the verdict adds {times['try_rivals'] / (sum(times.values()) - times['try_rivals']):.1%}")
