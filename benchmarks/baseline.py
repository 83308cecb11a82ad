"""The peers of the fits, on every core. Run apart from JAX, so that their processes can be forked."""

import contextlib
import functools
import importlib
import io
import multiprocessing
import sys
import time

import numpy as np


def scipy_loop(signals, te, cores, tools, module="benchmarks.paper_procedure"):
    sys.path.append(tools)
    fit_voxel = functools.partial(importlib.import_module(module).fit_voxel, te)
    with multiprocessing.Pool(cores) as pool:
        pool.map(fit_voxel, signals[: 2 * cores], chunksize=1)
        start = time.perf_counter()
        errors = pool.map(fit_voxel, signals, chunksize=2)
        return time.perf_counter() - start, np.array(errors)[:, 2]


def tedana(signals, te, cores, tools):
    from tedana.decay import fit_monoexponential

    def fit(rows):
        with contextlib.redirect_stderr(io.StringIO()):
            return fit_monoexponential(rows[..., None], te, np.full(len(rows), len(te)), report=False, n_threads=cores)

    fit(signals[:50])
    start = time.perf_counter()
    t2, amplitude, *_ = fit(signals)
    return time.perf_counter() - start, np.mean((amplitude[:, None] * np.exp(-te / t2[:, None]) - signals) ** 2, 1)


if __name__ == "__main__":
    peer, path, cores, tools = sys.argv[1:]
    with np.load(path) as job:
        peers = {"scipy": scipy_loop, "shared": functools.partial(scipy_loop, module="baseline_fit"), "tedana": tedana}
        seconds, mse = peers[peer](job["signals"], job["te"], int(cores), tools)
    np.savez(path, seconds=seconds, mse=mse)
