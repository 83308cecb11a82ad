"""The figures in docs/posterior.md."""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import fitting

from .common import ROOT, SHARED, command, fit_beside_the_release, real_scan, scan_arguments
from .quadrature import Quadrature, flat_draws, is_close

_TE = np.arange(1, 31) / 500
_NAMES = ("tau", "alpha", "rho", "omega")
_BOX = {"A0": (0.8, 1.2), "C": (0.0, 0.05)}
_CACHE = ROOT / ".jaxtemper_cache"


def _from_the_flat_prior(model, count, snr):
    rng = np.random.default_rng(snr)
    truth, curves = flat_draws(model, _TE, rng.random((count, model.dimensions())))
    truth |= {name: rng.uniform(*ends, count) for name, ends in _BOX.items()}
    signals = truth["A0"][:, None] * curves + truth["C"][:, None] + rng.normal(0, 1 / snr, curves.shape)
    options = {"bounds": _BOX, "posterior": True, "prior": "flat", "noise_level": 1 / snr}
    return truth, signals, fitting.fit(signals, _TE, [model], **options)[model.name]


def _covered(posterior, truth):
    return (posterior.low <= truth) & (truth <= posterior.high)


def coverage():
    for model in (fitting.Mono, fitting.Fractional, fitting.Tempered):
        for snr in (50, 200, 1000):
            truth, _, fit = _from_the_flat_prior(model, 2000, snr)
            fitted = fit.status <= fitting.Status.STEP_LIMIT
            shares = (f"{name} {_covered(fit.posterior[name], truth[name])[fitted].mean():.1%}" for name in truth)
            print(f"{model.name}, SNR {snr}:", *shares, f"unresolved {fit.unresolved.mean():.1%}")


def quadrature():
    reference, snr = Quadrature(fitting.Tempered, _TE, power=21), 100
    _, signals, fit = _from_the_flat_prior(fitting.Tempered, 100, snr)
    close = []
    for voxel, signal in enumerate(signals):
        points = reference(signal, 1 / snr, *_BOX.values())[0]
        close.append([is_close(fit, name, voxel, points[name]) for name in _NAMES])
    shares = (f"{name} {share:.0%}" for name, share in zip(_NAMES, np.mean(close, axis=0), strict=True))
    print(
        f"SNR {snr}: all three points within a tenth of the width:", *shares, f"every one {np.all(close, 1).mean():.0%}"
    )


def _volume(path):
    return nibabel.load(path).get_fdata()


def anatomy():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        subprocess.run([sys.executable, "-B", SHARED / "tools/anatomy_phantom.py", folder], check=True)
        arguments = ("fit", folder / "mag.nii.gz", "--mask", folder / "mask.nii.gz", "--posterior")
        command(*arguments, "--out", folder / "out", cache=_CACHE)
        result, labels = fitting.load(folder / "out"), _volume(folder / "labels.nii.gz")
        fit, inside = result["tempered"], labels > 0
        for name in _NAMES:
            truth, posterior = _volume(folder / f"truth_{name}.nii.gz"), fit.posterior[name]
            scale = np.log if name == "tau" else np.asarray
            estimates = [scale(maps[inside]) for maps in (posterior.median, fit.params[name])]
            errors = [np.sqrt(np.mean((own - scale(truth[inside])) ** 2)) for own in estimates]
            agreement = [np.corrcoef(own, scale(truth[inside]))[0, 1] for own in estimates]
            print(f"{name}: RMS error {errors[0]:.3g} / {errors[1]:.3g} = {errors[0] / errors[1]:.2f};", end=" ")
            print(f"correlation {agreement[0]:.2f} ({agreement[1]:.2f});", end=" ")
            print(f"coverage {_covered(posterior, truth)[inside].mean():.1%};", end=" ")
            print(f"information {np.median(posterior.information[inside]):.2f}")
        print(f"lesions' omega {np.median(posterior.median[labels == 4]):.0f} for {np.median(truth[labels == 4]):.0f}")
        print(f"noise {np.median(result.noise[inside]):.2f} for 10; misfits {result.misfit[inside].mean():.1%}")


def repeatability():
    """Adding and subtracting one draw of noise, at the scan's own level, gives two copies with independent noise."""
    for name in ("human_brain_se", "kidney_gre_siemens", "kidney_gre_philips", "rat_brain_gre"):
        scan = real_scan(name)
        signals = scan.signals[len(scan.best) :][:6000]
        sigma = fitting.fit(signals, scan.te, ["mono"], posterior=True).noise[:, None]
        noise = sigma * np.random.default_rng(0).standard_normal(signals.shape)
        copies = [
            fitting.fit(signals + own, scan.te, ["tempered"], posterior=True)["tempered"] for own in (noise, -noise)
        ]
        print(name, end=": ")
        for parameter in ("tau", "alpha", "omega"):
            scale = np.log if parameter == "tau" else np.asarray
            for maps in (
                [fit.posterior[parameter].median for fit in copies],
                [fit.params[parameter] for fit in copies],
            ):
                both = np.isfinite(maps).all(0)
                print(f"{np.corrcoef(scale(np.array(maps)[:, both]))[0, 1]:.2f}", end=" ")
            print(f"({parameter}: posterior, least squares)", end="; ")
        print()


def left_out():
    scan = real_scan("rat_brain_gre")
    result = fitting.fit(scan.signals[len(scan.best) :][:2000], scan.te, posterior=True, cross_validate=True)
    for label, fit in result.items():
        print(f"{label}: least squares {np.median(fit.loo_mse):.3f}, posterior {np.median(fit.posterior_loo_mse):.3f}")


def detection():
    """How often a larger model is chosen, on 12 echoes."""
    rng, te = np.random.default_rng(0), np.arange(1, 13) * 0.005
    tau = rng.uniform(0.03, 0.07, 2000)
    tissues = {
        "monoexponential": fitting.Mono(1.0, tau * 0.6, 0.0),
        "fractional, alpha 0.8": fitting.Fractional(1.0, (0.5 * tau) ** 0.8, 0.8, 0.0),
        "tempered, alpha 0.9, omega 70": fitting.Tempered(1.0, tau**0.9, 0.9, 8.0, 70.0, 0.0),
    }
    for name, tissue in tissues.items():
        for snr in (50, 200):
            signals = np.asarray(tissue(te)) + rng.normal(0, 1 / snr, (len(tau), len(te)))
            result = fitting.fit(signals, te, posterior=True)
            odds = result["mono"].probability
            print(f"{name}, SNR {snr}: not mono by AICc {np.mean(result.best_model > 1):.1%},", end=" ")
            print(f"by a probability over 0.5 {np.mean(odds < 0.5):.1%}, over 0.95 {np.mean(odds < 0.05):.1%}")


def cost():
    for name in ("rat_brain_gre", "human_brain_se", "kidney_gre_siemens"):
        with tempfile.TemporaryDirectory() as temporary:
            arguments = (*scan_arguments(name), "--out", Path(temporary) / "out", "--overwrite")
            command(*arguments, "--posterior", cache=_CACHE)  # compiles
            rounds = [
                [command(*arguments, *flags, cache=_CACHE).seconds for flags in ((), ("--posterior",))]
                for _ in range(3)
            ]
        (plain, posterior), ratio = np.median(rounds, axis=0), np.median([b / a for a, b in rounds])
        print(f"{name}: {posterior:.1f} s against {plain:.1f}: {ratio:.1f}x")


def flat_cost():
    """With truths from the flat prior, at an SNR of 1,000."""
    rng = np.random.default_rng(0)
    curves = flat_draws(fitting.Tempered, _TE, rng.random((400, 4)))[1]
    signals = curves + 0.02 + rng.normal(0, 1e-3, curves.shape)
    ours, old = fit_beside_the_release(signals, _TE, 'posterior=True, prior="flat", noise_level=1e-3', rounds=1)
    print(f"400 simulated voxels, three models: {ours:.1f} s, which is {1 / old:.3f} of the last release's time")
