"""How long a user waits for a first answer, beside the last release."""

import collections
import statistics
import tempfile
from pathlib import Path

from .common import ROOT, command, python, released, scan_arguments

_ONE_VOXEL = """
import numpy as np, fitting
te = np.arange(1, 31) / 500
fitting.fit(1000 * np.exp(-te / 0.03), te)
"""


def _waits(checkout):
    with tempfile.TemporaryDirectory() as temporary:
        out, where = Path(temporary) / "out", {"cache": Path(temporary) / "cache", "checkout": checkout}
        rat = (*scan_arguments("rat_brain_gre"), "--out", out, "--overwrite")
        yield "the rat scan, with an empty cache", command(*rat, **where)
        yield "then with --skip-echoes 1", command(*rat, "--skip-echoes", 1, **where)
        yield "the rat scan again", command(*rat, **where)
        where["cache"] = Path(temporary) / "another"
        yield "fitting.fit of one voxel, with an empty cache", python("-c", _ONE_VOXEL, **where)
        yield "the same in a second interpreter", python("-c", _ONE_VOXEL, **where)
        yield "--help", command("--help", **where)
        yield "a missing file", command("fit", "missing.nii", "--out", out.with_name("other"), status=2, **where)


def wait(rounds=3):
    """The two versions take turns, so that both meet the same load on the machine."""
    pairs = collections.defaultdict(list)
    for _ in range(rounds):
        for (name, new), (_, old) in zip(_waits(ROOT), _waits(released()), strict=True):
            pairs[name].append((new.seconds, old.seconds))
    for name, times in pairs.items():
        new, old = map(statistics.median, zip(*times, strict=True))
        ratios = sorted(new / old for new, old in times)
        print(f"{name}: {new:.2f} s against {old:.2f}: {statistics.median(ratios):.2f}", end=" ")
        print(f"({ratios[0]:.2f} to {ratios[-1]:.2f})")
