"""The figures in docs/results.md: what the models make of real scans and of simulations."""

import numpy as np

import fitting
from fitting.io.tables.curves import read_curves
from fitting.noise.magnitude import add_noise
from fitting.results.comparison import compare
from fitting.runtime.jax_cache import use_compilation_cache

from .common import SHARED, nist_spheres, real_scan

_RIVALS = ("mono", "fractional", "tempered", "stretched", "biexp", "gaussian", "precessing")
_VOXELS, _LEFT_OUT_VOXELS = 3000, 500


def _rows(name, signals, te, spin_echo=False, left_out=True):
    models = (*_RIVALS, "epg") if spin_echo else _RIVALS
    result = fitting.fit(signals[:_VOXELS], te, models, attribute=True)
    figures = compare(result)
    print(f"{name}, {result.best_model.size:,} x {len(te)}:", *models)
    print("  MSE / mono", *(f"{figures[model]['median_mse_ratio']:.2g}" for model in models))
    print("  AICc share", *(f"{figures[model]['aicc_share']:.0%}" for model in models))
    rises = (np.nanmedian(result[f"tempered_{p}0"].mse / result["tempered"].mse) - 1 for p in ("rho", "omega"))
    print("  rise without rho, omega", *(f"{rise:.1%}" for rise in rises))
    if left_out:
        refits = fitting.fit(signals[:_LEFT_OUT_VOXELS], te, models, cross_validate=True)
        ratios = (np.nanmedian(refits[model].loo_mse / refits["mono"].loo_mse) for model in models)
        print("  left-out MSE / mono", *(f"{ratio:.2f}" for ratio in ratios))


def scans():
    use_compilation_cache()
    for name in ("rat_brain_gre", "kidney_gre_siemens", "kidney_gre_philips", "human_brain_se"):
        scan = real_scan(name)
        _rows(name, scan.signals[len(scan.best) :], scan.te, spin_echo=name.endswith("_se"))

    signals, te, labels = nist_spheres()
    _rows("NIST spheres", signals, te, spin_echo=True)
    result = fitting.fit(signals, te, ("mono", "fractional", "tempered", "epg"), fix={"C": 0})
    reference = np.loadtxt(SHARED / "data/nist_philips_dicom/spheres.csv", delimiter=",", skiprows=1)[:8, 1] / 1000
    for model in ("mono", "epg"):
        found = np.array([np.median(result[model].params["T2"][labels == label]) for label in range(1, 9)])
        print(f"  {model} with C = 0, eight longest spheres:", *(f"{error:+.0%}" for error in found / reference - 1))
    print(f"  tempered chosen there in {np.mean(result.best_model[labels <= 8] == 3):.1%}", end="; without epg ")
    print(f"{np.mean(fitting.fit(signals[labels <= 8], te, fix={'C': 0}).best_model == 3):.1%}")

    for path in sorted((SHARED / "data" / "cpmg").glob("*.csv")):
        curves = read_curves(path)
        _rows(path.stem, curves.signals, curves.times.values / 1000, left_out=False)


def simulations():
    use_compilation_cache()
    rng, te = np.random.default_rng(0), np.arange(1, 31) / 500

    free = {"C": (0, np.inf)}

    def noisy(model, sigma):
        return np.asarray(model(te)) + sigma * rng.standard_normal((5000, len(te)))

    chosen = fitting.fit(noisy(fitting.Mono(900, 0.025, 20), 20), te).best_model
    print("AICc on monoexponential data:", np.bincount(chosen, minlength=4)[1:] / len(chosen))
    cases = [
        (fitting.Mono(900, 0.02, 50), 10),
        (fitting.Fractional(900, 0.04, 0.75, 50), 2),
        (fitting.Tempered(900, 0.07, 0.9, 12, 100, 30), 0.5),
        (fitting.Tempered(900, 0.07, 0.9, 12, 100, 30), 10),
    ]
    for model, sigma in cases:
        fit = fitting.fit(noisy(model, sigma), te, [model.name], bounds=free)[model.name]
        covered = [np.mean(abs(fit.params[n] - getattr(model, n)) < 1.96 * fit.sd[n]) for n in model.parameters()]
        errors = [np.sqrt(np.mean((fit.params[n] - getattr(model, n)) ** 2)) for n in model.parameters()]
        ratios = errors / fitting.sensitivity(model, te, sigma).crb
        print(f"{model.name}, sigma {sigma}: coverage {min(covered):.1%} to {max(covered):.1%};", end=" ")
        print(f"RMS error / Cramer-Rao bound {ratios.min():.2f} to {ratios.max():.2f}")

    signals = add_noise(np.tile(100 * np.exp(-te / 0.012), (5000, 1)), 8.0, rng)
    for name, options in {
        "C = 0": {"fix": {"C": 0}},
        "C free": {"bounds": free},
        "Rician": {"fix": {"C": 0}, "sigma": 8.0},
    }.items():
        t2 = fitting.fit(signals, te, ["mono"], **options)["mono"].params["T2"]
        print(f"bias of the median T2, {name}: {np.median(t2) / 0.012 - 1:+.1%}")
