"""How far the posterior from magnitudes can be believed, on simulated brains whose seed draws the tissues.

SEEDS chooses the brains, as in SEEDS=10,11. Seeds 0 to 9 score, so tune on others.
"""

import os
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from .common import OUT, ROOT, command, complex_brain, released

_NAMES = ("tau", "alpha", "rho", "omega")


def _scores(brain, checkout):
    """For each parameter: the coverage, the RMS error, the correlation and the median information."""
    inside = nibabel.load(brain / "mask.nii.gz").get_fdata() > 0
    with tempfile.TemporaryDirectory() as out:
        arguments = "fit", brain / "mag.nii.gz", "--mask", brain / "mask.nii.gz", "--posterior", "--models", "tempered"
        command(*arguments, "--no-report", "--out", out, cache=OUT / f"cache_{checkout.name}", checkout=checkout)
        scores = []
        for name in _NAMES:
            files = [Path(out, f"tempered_{name}_{part}.nii.gz") for part in ("low", "median", "high", "information")]
            truth, low, median, high, information = (
                nibabel.load(file).get_fdata()[inside] for file in (brain / f"truth_{name}.nii.gz", *files)
            )
            found, true = np.log([median, truth]) if name == "tau" else (median, truth)
            error, correlation = np.sqrt(np.mean((found - true) ** 2)), np.corrcoef(found, true)[0, 1]
            scores.append([np.mean((low <= truth) & (truth <= high)), error, correlation, np.median(information)])
    return np.transpose(scores)


def honesty():
    ours, old = [], []
    print("each row is of", ", ".join(_NAMES))
    for seed in os.environ.get("SEEDS", "0,1,2,3,4,5,6,7,8,9").split(","):
        ours.append(_scores(complex_brain(seed), ROOT))
        old.append(_scores(complex_brain(seed), released()))
        print("seed {}: coverage {}, RMS error {}, correlation {}, information {}".format(seed, *ours[-1].round(2)))
    for name, scores in (("this version", ours), ("the last release", old)):
        coverage, error, correlation, information = np.moveaxis(scores, 1, 0)
        print(f"{name}: least coverage {coverage.min(0).round(3)}; mean RMS error {error.mean(0).round(3)}")
        print(f"  median correlation {np.median(correlation, 0).round(2)}, least {correlation.min(0).round(2)}")
        misleading = np.count_nonzero((information > 0.5) & (correlation < 0.3))
        print(f"  median information {np.median(information, 0).round(2)}; {misleading} misleading maps")
    print("RMS error over the last release's:", (np.mean(ours, 0)[1] / np.mean(old, 0)[1]).round(2))
