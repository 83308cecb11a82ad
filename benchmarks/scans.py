"""The figures in docs/results.md: what the models make of real scans and of simulations."""

import numpy as np

import fitting
from fitting.execution.cache import use_compilation_cache
from fitting.io.curves import read_curves
from fitting.noise.rician import add_noise
from fitting.results.comparison import compare

from .common import SHARED, real_scan


def _row(name, result, extra=""):
    figures = compare(result)
    models = [figures[model] for model in ("mono", "fractional", "tempered")]
    without = [np.nanmedian(result[f"tempered_{p}0"].mse / result["tempered"].mse) - 1 for p in ("rho", "omega")]
    print(
        f"{name}, {result.best_model.size:,}: MSE", *(f"{own['median_mse']:.4g}" for own in models),
        "| AICc", *(f"{own['aicc_share']:.1%}" for own in models),
        "| rise without rho, omega", *(f"{rise:.1%}" for rise in without), extra,
    )  # fmt: skip


def scans():
    use_compilation_cache()
    for name in ("rat_brain_gre", "kidney_gre_siemens", "kidney_gre_philips", "human_brain_se", "phantom_se"):
        scan = real_scan(name)
        signals = scan.signals[len(scan.best) :]
        signals = signals[signals.max(1) != 4095]  # clipped
        extra = ""
        if len(scan.best):
            found = fitting.fit(scan.signals[: len(scan.best)], scan.te)["tempered"].mse
            extra = f"| within 1% of the best MSE {scan.share_at_best(found):.1%}"
        _row(name, fitting.fit(signals, scan.te, attribute=True), extra)
        if name == "human_brain_se":
            _row(f"{name} without echo 1", fitting.fit(signals[:, 1:], scan.te[1:], attribute=True))
        if name == "rat_brain_gre":
            left_out = compare(fitting.fit(signals[:2000], scan.te, cross_validate=True))
            print("  left-out MSE of 2,000:", *(f"{own['median_loo_mse']:.3g}" for own in left_out.values()))
            stepped, contour = (
                fitting.fit(signals[:1000], scan.te, solver=s)["tempered"].mse for s in ("soe", "contour")
            )
            gap = abs(stepped**0.5 - contour**0.5) / signals[:1000].max(1)
            print(f"  soe's RMS residual is within 0.1% of peak of the contour's in {np.mean(gap < 1e-3):.1%} of 1,000")
    for path in sorted((SHARED / "data" / "cpmg").glob("*.csv")):
        curves = read_curves(path)
        _row(path.stem, fitting.fit(curves.signals, curves.times.values / 1000, attribute=True))


def simulations():
    use_compilation_cache()
    rng, te = np.random.default_rng(0), np.arange(1, 31) / 500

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
        fit = fitting.fit(noisy(model, sigma), te, [model.name])[model.name]
        covered = [np.mean(abs(fit.params[n] - getattr(model, n)) < 1.96 * fit.sd[n]) for n in model.parameters()]
        errors = [np.sqrt(np.mean((fit.params[n] - getattr(model, n)) ** 2)) for n in model.parameters()]
        ratios = errors / fitting.sensitivity(model, te, sigma).crb
        print(f"{model.name}, sigma {sigma}: coverage {min(covered):.1%} to {max(covered):.1%};", end=" ")
        print(f"RMS error / Cramer-Rao bound {ratios.min():.2f} to {ratios.max():.2f}")

    signals = add_noise(np.tile(100 * np.exp(-te / 0.012), (5000, 1)), 8.0, rng)
    for name, options in {"C = 0": {"fix": {"C": 0}}, "C free": {}, "Rician": {"fix": {"C": 0}, "sigma": 8.0}}.items():
        t2 = fitting.fit(signals, te, ["mono"], **options)["mono"].params["T2"]
        print(f"bias of the median T2, {name}: {np.median(t2) / 0.012 - 1:+.1%}")
