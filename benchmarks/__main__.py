"""python -m benchmarks [NAME ...]"""

import platform
import sys

import jax

from fitting.execution.resources import allowed_cores

from . import (
    ablation,
    adaptive,
    confounds,
    diffusion,
    fits,
    honesty,
    known_maps,
    neighbours,
    optimizers,
    peers,
    phase,
    posterior,
    profile,
    recovery,
    rivals,
    runtime_ablation,
    scale,
    scans,
    solver,
    spectrum,
    wait,
)

BENCHMARKS = {
    "wait": wait.wait,
    "contour": fits.contour,
    "baseline": fits.baseline,
    "minima": fits.minima,
    "soe": fits.soe,
    "optimizers": optimizers.optimizers,
    "adam": optimizers.adam_speed,
    "scan-modes": optimizers.modes,
    "mono": fits.mono,
    "peers": peers.peers,
    "own-model": rivals.own_model,
    "rival-minima": rivals.rival_minima,
    "mittag-leffler": solver.mittag_leffler,
    "work-precision": adaptive.adaptive,
    "fisher": adaptive.fisher,
    "fast-l1": solver.fast_l1,
    "scale": scale.scale,
    "profile": profile.profile,
    "ablation": ablation.ablation,
    "runtime-ablation": runtime_ablation.runtime_ablation,
    "coverage": posterior.coverage,
    "quadrature": posterior.quadrature,
    "honesty": honesty.honesty,
    "posterior-flat": posterior.flat_cost,
    "anatomy": posterior.anatomy,
    "repeatability": posterior.repeatability,
    "left-out": posterior.left_out,
    "detection": posterior.detection,
    "posterior-cost": posterior.cost,
    "posterior-scale": scale.posterior_scale,
    "neighbours-brains": neighbours.brains,
    "neighbours-lesions": neighbours.lesions,
    "neighbours-exponential": neighbours.exponential,
    "neighbours-repeatability": neighbours.repeatability,
    "neighbours-cost": neighbours.cost,
    "neighbours-scale": scale.neighbours_scale,
    "phase-anatomy": phase.anatomy,
    "phase-exponential": phase.exponential,
    "phase-rat": phase.rat,
    "phase-minima": phase.minima,
    "phase-speed": phase.speed,
    "phase-posterior-cost": phase.posterior_cost,
    "phase-scale": phase.scale,
    "phase-posterior-scale": lambda: phase.scale("--posterior"),
    "gradient-exponential": confounds.exponential,
    "gradient-tempered": confounds.tempered,
    "gradient-3d": confounds.slabs,
    "gradient-abdomens": confounds.abdomens,
    "gradient-cost": confounds.cost,
    "one-tissue": confounds.one_tissue,
    "fat": confounds.fat,
    "diffusion-minima": diffusion.minima,
    "diffusion-kurtosis": diffusion.kurtosis,
    "diffusion-speed": diffusion.speed,
    "diffusion-coverage": diffusion.coverage,
    "diffusion-exponential": diffusion.exponential,
    "diffusion-halves": diffusion.halves,
    "diffusion-scale": diffusion.scale,
    "ivim-and-times": recovery.diffusion_minima,
    "ivim-speed": recovery.ivim_speed,
    "t1-minima": recovery.minima,
    "t1-phantom": recovery.phantom,
    "t1-exponential": recovery.exponential,
    "t1-coverage": recovery.coverage,
    "t1-speed": recovery.speed,
    "t1-scale": recovery.scale,
    "t1-brain": recovery.brain,
    "spectrum-accuracy": spectrum.accuracy,
    "spectrum-simulated": spectrum.simulated,
    "spectrum-left-out": spectrum.left_out,
    "spectrum-speed": spectrum.speed,
    "known-maps": known_maps.known_maps,
    "scans": scans.scans,
    "simulations": scans.simulations,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    jax.config.update("jax_enable_x64", True)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{allowed_cores()} cores, {platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n== {name}")
        BENCHMARKS[name]()
