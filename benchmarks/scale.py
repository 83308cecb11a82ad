"""Time and peak memory of the whole command, as the volume grows."""

import tempfile
from pathlib import Path

import numpy as np

from fitting.io.tables.text import read_json
from fitting.simulation import simulate

from .common import command, write_volume


def scale():
    _measure([(30, (), (2_000, 130_000, 1_300_000)), (12, ("--models", "mono"), (2_000, 8_000_000))])


def posterior_scale():
    _measure([(12, ("--posterior",), (2_000, 1_300_000))])


def neighbours_scale():
    _measure([(12, ("--posterior", "--neighbours"), (2_000, 1_300_000))])


def _measure(cases):
    for echoes, options, sizes in cases:
        te = np.linspace(0.06 / echoes, 0.06, echoes)
        phantom = simulate((200, 200, 8), te, sigma=10.0, seed=0)
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            for voxels in sizes:
                cold = not (folder / "cache").exists()
                arguments = write_volume(folder, phantom.signals[phantom.labels > 0], te, voxels)
                run = command(*arguments, *options, cache=folder / "cache")
                fitting = read_json(folder / "out/summary.json")["fit_seconds"]
                print(
                    f"{' '.join(options) or 'three models'}, {echoes} echoes, {voxels:>9,} simulated voxels"
                    f"{', cold' * cold}: {run.seconds:.1f} s, of which fitting {fitting:.1f} s; "
                    f"peak memory {run.gibibytes:.2f} GiB"
                )
