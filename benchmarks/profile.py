"""Where one core's time goes, and how far the busiest stage is from the arithmetic peak."""

import collections
import time
from unittest import mock

import jax
import numpy as np

from fitting import Protocol
from fitting.engine.chunk import Chunk, ChunkFitter
from fitting.engine.minimise import StoppingRule, minimise
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan
from fitting.runtime.compiled import compiled
from fitting.runtime.devices import separate_devices

from .common import first_and_median, real_scan, seconds


def profile():
    scan, (device,) = real_scan("rat_brain_gre"), separate_devices(1)
    fitter = ChunkFitter(Plan.checked(Protocol.of({"te": scan.te}), Choices()), device)
    signals = scan.signals[: fitter.batch.voxels]
    fitter(Chunk(signals))
    spent, calls, original = collections.Counter(), {}, compiled.__call__

    def timed(self, *args, **static):
        stage = self.traceable.__name__.strip("_")
        if stage == "minimise":
            stage += f" {args[0].model.name} {args[2].rows.dtype}"
        calls.setdefault(stage, (args, static))
        start = time.perf_counter()
        result = original(self, *args, **static)
        spent[stage] += time.perf_counter() - start
        return result

    with mock.patch.object(compiled, "__call__", timed):
        total = seconds(lambda: fitter(Chunk(signals)))
    spent["NumPy and Python"] = total - spent.total()
    for stage, duration in spent.most_common():
        print(f"{stage:30}{1e6 * duration / len(signals):6.1f} µs a voxel {duration / total:5.0%}")

    (objective, voxels, starts, count, _), static = calls["minimise tempered float32"]
    program = compiled(minimise)
    with fitter.settings():
        fixed = StoppingRule(max_steps=8, tol=0.0, patience=99, steps_between_refills=8)
        step = first_and_median(lambda: program(objective, voxels, starts, count, fixed, **static))[1]
        step /= 8 * count
        one = jax.device_put(starts)[np.arange(1)].start, jax.device_put(voxels)[np.arange(1)]
        cost = jax.jit(lambda objective, x, voxels: objective(x, voxels)).lower(objective, *one).cost_analysis()
        matrix = jax.device_put(np.ones((1024, 1024), np.float32))
        peak = 2 * 1024**3 / first_and_median(lambda: matrix @ matrix)[1]
    print(
        f"one search step: {1e9 * step:.0f} ns for {cost['flops']:,.0f} operations, {cost['flops'] / step / 1e9:.0f} "
        f"GFLOP/s: {cost['flops'] / step / peak:.0%} of a float32 matrix product's {peak / 1e9:.0f}"
    )
