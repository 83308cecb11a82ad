"""A GPU's maps and speed beside the CPU's, on a simulated brain. It needs no outside data."""

import jax
import numpy as np

import fitting
from fitting.simulation import simulate_brain

from .common import first_and_median


def device():
    te = np.arange(1, 31) / 500
    phantom, other = simulate_brain((160, 192, 6), te, sigma=10.0, seed=0), jax.devices()[-1]
    signals = phantom.signals[phantom.labels > 0]
    if other.platform == "cpu":
        print("JAX finds no GPU, so a single CPU device stands in for one")
    for title, voxels, options in (("least squares", signals, {}), ("posterior", signals[::12], {"posterior": True})):
        results = {}
        for name, where in (("CPU", "cpu"), (other.device_kind, [other])):

            def fit(name=name, where=where, voxels=voxels, options=options, results=results):
                results[name] = fitting.fit(voxels, te, device=where, **options)

            first, warm = first_and_median(fit, repeats=1)
            print(f"{title}, {len(voxels):,} voxels on {name}: {len(voxels) / warm:,.0f} a second; cold {first:.0f} s")
        _compare(*results.values())


def _compare(reference, found):
    """Rounding may end a descent elsewhere in a flat valley, so errors and intervals are compared, and not values."""
    for label, fit in found.items():
        shares = {"MSE within 1%": np.mean(np.isclose(fit.mse, reference[label].mse, rtol=0.01))}
        for name in fit.kind.declared if fit.posterior else ():
            median, low, high, _ = reference[label].posterior[name]
            shares[f"{name} within a quarter interval"] = np.mean(
                abs(fit.posterior[name].median - median) <= (high - low) / 4
            )
        verdict = "agrees" if min(shares.values()) >= 0.98 else "DOES NOT AGREE"
        print(f"  {label} {verdict}:", "; ".join(f"{what} in {share:.1%}" for what, share in shares.items()))
