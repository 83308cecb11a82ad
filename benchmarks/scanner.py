"""Simulated scans with what a scanner adds: field gradients, errors of the phase, and fat."""

import importlib
import sys
import types

import nibabel
import numpy as np
from pymittagleffler import mittag_leffler
from scipy import ndimage

from fitting.data.data import Data, Settings, Source
from fitting.data.protocol import Protocol

from .common import SHARED

RAT_TE = (2.7 + 3.4 * np.arange(15)) / 1000
FILTERS = {"no filter": np.ones_like, "Hann filter": lambda k: np.cos(np.pi * k) ** 2}


def tool(name):
    """A module of the shared folder's tools."""
    sys.dont_write_bytecode = True
    if str(SHARED / "tools") not in sys.path:
        sys.path.append(str(SHARED / "tools"))
    return importlib.import_module(name)


def brain_labels(step):
    return nibabel.load(SHARED / "data/human_brain_se/labels.nii.gz").get_fdata().squeeze().astype(int)[::step, ::step]


def as_scan(image, te, mask=None, **settings):
    """What `fitting.read` would give for this complex image."""
    grid = types.SimpleNamespace(shape=image.shape[:3], affine=np.eye(4), is_placed=True)
    source = Source(("simulated",) * len(te), Settings(sequence="gradient echo", **settings))
    mask = np.ones(grid.shape, bool) if mask is None else mask
    magnitude, phase = np.float32(abs(image)), np.float32(np.angle(image))
    return Data(magnitude, Protocol.of({"te": te}), phase=phase, grid=grid, mask=mask, source=source)


def smooth(shape, width, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return (field - field.mean()) / field.std()


def with_noise(image, sigma, rng):
    return image + sigma * (rng.normal(size=image.shape) + 1j * rng.normal(size=image.shape))


def scanner_errors(shape, echoes, rng):
    """As (x, y, 1, echoes): a bipolar readout's ramp, an eddy current that fades, and jitter."""
    echo, (x, y) = np.arange(echoes), (np.linspace(-1, 1, size) for size in shape[:2])
    offset, along_x = 0.05 * np.exp(-echo / 2) + rng.normal(0, 0.02, echoes), rng.uniform(0.1, 0.5) * (-1.0) ** echo
    return np.exp(1j * (offset + x[:, None, None] * along_x + y[None, :, None] * rng.normal(0, 0.01, echoes)))[
        :, :, None
    ]


def slices(seed, is_exponential, edge=0.08, step=2):
    """Five slices of a brain in a field gradient, and their true maps."""
    phantom, labels = tool("gradient_phantom"), brain_labels(step)
    image, truth = phantom.simulate(labels, seed, tissues=phantom.EXPONENTIAL if is_exponential else None, edge=edge)
    return as_scan(image, phantom.TE, np.dstack([labels > 0] * phantom.SLICES), encoding="2D"), truth


def slab(seed, is_exponential, window, partitions=16, thickness=13):
    """The same tissues and field in a slab, which is Fourier encoded along z. The object has 16 points to a voxel."""
    phantom, labels, rng = tool("gradient_phantom"), brain_labels(4), np.random.default_rng([seed, 3])
    tissues = phantom.EXPONENTIAL if is_exponential else None
    clean, truth = phantom.simulate_slice(labels, seed, sigma=0.0, tissues=tissues, scanner=False)
    slope, curvature = (9 * smooth(labels.shape, 8, rng)).clip(-20, 20), 0.2 * smooth(labels.shape, 8, rng)

    z, centres = (np.arange(16 * partitions) + 0.5) / 16 - partitions / 2, np.arange(partitions) - (partitions - 1) / 2
    excited, k = ndimage.gaussian_filter1d(1.0 * (abs(z) < thickness / 2), 8), np.fft.fftfreq(partitions)
    encoding = np.exp(2j * np.pi * np.outer(centres, k)) @ (window(k)[:, None] * np.exp(-2j * np.pi * np.outer(k, z)))
    field = slope[..., None] * z + curvature[..., None] * z**2
    image = np.stack([(excited * np.exp(2j * np.pi * field * t)) @ encoding.T / len(z) for t in phantom.TE], axis=-1)
    image = with_noise(image * clean * scanner_errors(labels.shape, len(phantom.TE), rng), 10, rng)

    truth = {name: np.dstack([values] * partitions) for name, values in truth.items()}
    truth["spread"] = slope[..., None] + 2 * curvature[..., None] * centres
    mask = (labels > 0)[..., None] & (abs(centres) < thickness / 2 - 0.5)
    return as_scan(image, phantom.TE, mask, encoding="3D"), truth


def in_a_field(decays, te, rng, centre=0.0, deviation=20.0):
    """An image of these decays, with a smooth amplitude, phase and field, and that field."""
    shape = decays.shape[:3]
    frequency = centre + deviation * smooth(shape, 8, rng)
    amplitude = 1000 * np.exp(0.1 * smooth(shape, 8, rng) + 1j * smooth(shape, 8, rng))
    return amplitude[..., None] * np.exp(2j * np.pi * frequency[..., None] * te) * decays, frequency


def one_tissue(seed, omega, alpha, T2prime, has_errors, rho=5.0, te=RAT_TE, offsets=0.0, centre=0.0):
    """At an SNR of 100, and its field. `offsets` are added to the echoes' phase."""
    rng, shape = np.random.default_rng(seed), (40, 40, 1)
    decay = np.exp(-rho * te + 1j * offsets) * mittag_leffler(-(1 / T2prime + 1j * omega) * te**alpha, alpha, 1.0)
    image, frequency = in_a_field(np.broadcast_to(decay, (*shape, len(te))), te, rng, centre)
    image = image * scanner_errors(shape, len(te), rng) if has_errors else image
    return as_scan(with_noise(image, 10, rng), te), frequency


def water_and_fat(seed, sign, snr, te, tesla, has_errors=False):
    """Patches with fat fractions from 0 to 1, in a field that spans some 400 Hz, and those fractions."""
    rng, shape = np.random.default_rng(seed), (64, 64, 1)
    fraction = np.kron(rng.permutation(np.linspace(0, 1, 64)).reshape(8, 8), np.ones((8, 8)))[..., None]
    ppm, shares = np.array([[-3.80, -3.40, -2.60, -1.94, -0.39, 0.60], [0.088, 0.700, 0.120, 0.006, 0.039, 0.047]])
    fat = np.exp(2j * np.pi * 42.577 * tesla * np.outer(te, ppm)) @ shares
    decays = (1 + fraction[..., None] * (fat - 1)) * np.exp(
        -te / (0.025 * np.exp(0.3 * smooth(shape, 4, rng)))[..., None]
    )
    image = in_a_field(decays, te, rng, deviation=80.0)[0]
    image = with_noise(image * scanner_errors(shape, len(te), rng) if has_errors else image, 1000 / snr, rng)
    return as_scan(image if sign > 0 else image.conj(), te, field_strength=tesla), fraction
