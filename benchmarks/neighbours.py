"""Borrowing from neighbours: what it gains, and what it must not invent.

SEEDS chooses the simulated brains, as in SEEDS=10,11. Seeds 0 to 9 score, so tune on others.
"""

import os
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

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
    for use_phase in (False, True):
        ratios, coverages = [], []
        for seed in os.environ.get("SEEDS", "0,1,2,3,4,5,6,7,8,9").split(","):
            alone, pooled = (_scores(complex_brain(seed), use_phase, neighbours) for neighbours in (False, True))
            ratios.append(pooled[0] / alone[0])
            coverages.append(pooled[1])
            print(f"seed {seed}: RMS error {pooled[0].round(3)}, ratio {ratios[-1].round(2)}, coverage {pooled[1].round(3)}")
        print(f"phase {use_phase}: median ratio {np.median(ratios, 0).round(2)}, least coverage {np.min(coverages, 0).round(3)}")
