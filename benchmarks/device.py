"""A GPU's maps and speed beside the CPU's, by every route, on simulated brains. This is `make check-gpu`."""

import sys
import time
import traceback
import warnings

import jax
import numpy as np

import fitting
from fitting.simulation import simulate_brain, simulate_diffusion, simulate_t1

from .common import first_and_median

# The share of voxels in which each map must agree. Rounding may end a descent elsewhere in a flat valley, or change the
# posterior's draws. With the signals changed in their seventh digit, the worst map on a CPU agrees in 97.9%.
ENOUGH = 0.97


def routes(shape):
    """Each one's name, its simulated voxels and its arguments of `fit`. The slow ones get fewer voxels."""
    te = np.arange(1, 17) / 250
    brain = simulate_brain(shape, te, sigma=10.0, seed=0)
    inside = brain.labels > 0
    echoes = brain.signals[inside]
    yield "contour solver", echoes, {"te": te}
    yield "soe solver", echoes[::24], {"te": te, "solver": "soe"}
    yield "Adam", echoes[::24], {"te": te, "optimizer": "adam"}
    yield "posterior", echoes[::12], {"te": te, "posterior": True}

    yield "phase", brain.with_phase(te, sigma=10.0, seed=0).signals[inside][::4], {"te": te, "use_phase": True}

    b = np.repeat([0, 500, 1000, 2000, 3000, 4000, 5000, 6000], 4)
    yield "diffusion", simulate_diffusion(shape, b, sigma=10.0, seed=0).signals[inside], {"b": b}

    protocol = fitting.Protocol.of({"ti": np.geomspace(0.05, 4, 12)})
    yield "T1", simulate_t1(shape, protocol, sigma=10.0, seed=0).signals[inside][::4], {"protocol": protocol}
    yield "T2 spectrum", echoes[::12], {"te": te, "models": ["spectrum"], "fix": {"cutoff": 0.025}}


def agreement(reference, found):
    """For each map, the share of voxels in which two fits differ by little beside its uncertainty."""
    shares = {}
    for label, fit in reference.items():
        other = found[label]
        pairs = {"mse": (fit.mse, other.mse, 0.01 * fit.mse)}
        for name, values in fit.params.items():
            # A value on a bound, or one that the data leave open, has no deviation.
            allowed = np.nan_to_num(fit.sd[name], nan=np.inf) / 2 + 1e-5 * abs(values)
            pairs[name] = values, other.params[name], allowed
        for name, (median, low, high, _) in (fit.posterior or {}).items():
            pairs[f"{name}_median"] = median, other.posterior[name].median, (high - low) / 4
        for name, (ours, theirs, allowed) in pairs.items():
            agrees = (abs(ours - theirs) <= allowed) | (np.isnan(ours) & np.isnan(theirs))
            shares[f"{label}_{name}"] = agrees.mean()
    return shares


def timed_fit(signals, options, device):
    """The result, and its speed in words."""
    results = []
    first, warm = first_and_median(lambda: results.append(fitting.fit(signals, device=device, **options)), repeats=1)
    return results[-1], f"{len(signals) / warm:,.0f} voxels/s, after a first run of {first:.0f} s"


def check_route(name, signals, options, device):
    """Whether `device` gives the CPU's maps."""
    print(f"{name}, {len(signals):,} simulated voxels")
    reference, speed = timed_fit(signals, options, "cpu")
    print(f"  CPU: {speed}")
    try:
        found, speed = timed_fit(signals, options, [device])
    except Exception:  # the other routes may still work
        traceback.print_exc()
        print(f"  {device.device_kind}: FAILED")
        return False
    print(f"  {device.device_kind}: {speed}")
    shares = agreement(reference, found)
    worst = min(shares, key=shares.get)
    differing = [f"{output} ({share:.1%})" for output, share in shares.items() if share < ENOUGH]
    if differing:
        print(f"  THESE MAPS AGREE IN TOO FEW VOXELS: {', '.join(differing)}")
    else:
        print(f"  all {len(shares)} maps agree; the worst is {worst}, in {shares[worst]:.1%} of the voxels")
    return not differing


def check(device, shape=(160, 192, 6)):
    """The names of the routes that fail on `device`."""
    with warnings.catch_warnings(action="ignore", category=fitting.FitWarning):
        return [route[0] for route in routes(shape) if not check_route(*route, device)]


def main():
    try:
        gpu = jax.local_devices(backend="gpu")[0]
    except RuntimeError as error:
        sys.exit(f"JAX finds no GPU, so there is nothing to check. It says: {error}")
    print(f"jaxtemper on {gpu.device_kind}, with JAX {jax.__version__}")
    start = time.perf_counter()
    if failed := check(gpu):
        sys.exit(f"These routes failed: {', '.join(failed)}")
    print(f"Every route gives the CPU's maps. The check took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main()
