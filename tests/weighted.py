"""A simulated diffusion scan of exponential tissue, on which a scanner's faults can be tried."""

import re

import numpy as np
from support import save, volume

B = np.repeat([0, 600, 1200, 2400], [4, 6, 6, 6])
IS_TISSUE = np.pad(np.ones((14, 14, 2), bool), ((4, 4), (4, 4), (0, 0)))
D = np.linspace(5e-4, 1.2e-3, 22)[:, None, None] * np.ones(IS_TISSUE.shape)
T2 = np.linspace(0.05, 0.12, 22)[:, None] * np.ones(IS_TISSUE.shape)


def with_noise(clean, sigma=5, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *clean.shape))
    return np.hypot(clean + real, imaginary).astype(np.float32)


def clean(b=B):
    return 1500 * IS_TISSUE[..., None] * np.exp(-D[..., None] * np.asarray(b))


def simulated(b=B, gain=1.0, seed=0):
    return with_noise(clean(b) * gain, seed=seed)


def directions(b):
    vectors = np.random.default_rng(2).normal(size=(len(b), 3))
    return (np.asarray(b) > 0)[:, None] * vectors / np.linalg.norm(vectors, axis=1)[:, None]


def write(path, values, b=B, vectors=None, **sidecar):
    image = save(path.with_suffix(".nii.gz"), values, sidecar or None)
    np.savetxt(path.with_suffix(".bval"), [b], "%g")
    np.savetxt(path.with_suffix(".bvec"), (directions(b) if vectors is None else vectors).T, "%.4f")
    return image


def fitted(command, out, *arguments, models="adc"):
    """What the command printed, and the largest relative error of D over the tissue's rows."""
    printed = command("fit", *arguments, "--models", models, "--no-report", "--overwrite", "--out", out)
    return printed, error_of(volume(out / "adc_D.nii.gz"))


def error_of(found):
    return abs(np.median((found / D)[4:-4, 4:-4], axis=(1, 2)) - 1).max()


def advised(printed, flag):
    """The flag with the value that a message gave it."""
    return flag, re.search(rf"{flag} ([\d.,-]*\d)", printed)[1]
