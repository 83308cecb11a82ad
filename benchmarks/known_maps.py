"""T1 from spoiled gradient echoes with a B1 map, as a user's model, against the closed form and simulated truth."""

import itertools

import jax.numpy as jnp
import numpy as np

import fitting
from fitting.noise.magnitude import add_noise

from .common import SHARED

TR = 0.015


@fitting.model(T1=fitting.Parameter(0.05, 8.0, unit="s", log=True), known={"B1": 1.0})
def spoiled(flip, tr, T1, B1):
    angle, recovery = jnp.radians(B1 * flip), jnp.exp(-tr / T1)
    return jnp.sin(angle) * (1 - recovery) / (1 - recovery * jnp.cos(angle))


def known_maps():
    rng = np.random.default_rng(5)
    A0, T1, B1 = rng.uniform(800, 1200, 4000), np.exp(rng.uniform(-0.9, 1.1, 4000)), rng.uniform(0.7, 1.3, 4000)
    for flips, prior, sigma in itertools.product(([3, 20], [2, 5, 10, 15, 20, 30]), ("image", "flat"), (0.1, 2.0)):
        protocol = {"flip": flips, "tr": TR}
        signals = add_noise(np.asarray(spoiled(A0, T1, B1=B1)(protocol)), sigma, rng)
        options = {"known": {"B1": B1}, "posterior": True, "prior": prior, "sigma": sigma}
        found = fitting.fit(signals, protocol=protocol, models=[spoiled], **options)["spoiled"].posterior["T1"]
        covered = np.mean((found.low < T1) & (found.high > T1))
        print(f"{len(flips)} flip angles, the {prior} prior, σ = {sigma}: the intervals cover {covered:.1%}")

    if (folder := SHARED / "data/human_brain_vfa").exists():
        scan = fitting.read(
            folder / "mag.nii.gz", protocol={"flip": [3, 20], "tr": TR}, known={"B1": folder / "b1.nii.gz"}
        )
        found = fitting.fit(scan, models=[spoiled])["spoiled"].params["T1"]
        angles = np.multiply.outer(scan.known["B1"].astype(float), np.radians([3, 20]))
        with np.errstate(all="ignore"):
            slope = np.diff(scan.signals / np.sin(angles)) / np.diff(scan.signals / np.tan(angles))
            exact = -TR / np.log(slope[..., 0])
        compared = (found != 0) & (exact > 0.05) & (exact < 8)
        error = abs(found[compared] / exact[compared] - 1).max()
        print(f"human brain: in {compared.sum():,} voxels, T1 is within a relative {error:.0e} of the closed form")
