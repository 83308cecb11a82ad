"""The figures in docs/t1.md, and those for IVIM and diffusion times in docs/diffusion.md."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import nibabel
import numpy as np

import fitting
from fitting.data.shells import find_shells
from fitting.engine.prediction import evaluate
from fitting.execution.resources import allowed_cores
from fitting.noise.magnitude import add_noise

from .common import ROOT, SHARED, command, first_and_median
from .diffusion import diffusion_scan

_DATA = SHARED / "data"
_IR = ("ir", "fractional_ir", "tempered_ir")
_TI = np.array([50, 150, 300, 500, 750, 1100, 1600, 2300, 3200]) / 1000
_IVIM_B = np.array([0.0, 10, 20, 40, 80, 110, 140, 170, 200, 300, 400, 500, 600, 800, 1000])


def peer(name, protocol, rows, weights=1.0):
    """The seconds that a job of `recovery_peers` takes on all the cores, and its result for each row of arguments."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job"
        job.write_bytes(pickle.dumps((name, dict(protocol), weights, list(rows))))
        line = [sys.executable, "-Bm", "benchmarks.recovery_peers", job, str(allowed_cores())]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(line, check=True, env=os.environ | threads, cwd=ROOT)
        return pickle.loads(job.read_bytes())


def real_recoveries(scan):
    """Its voxels of tissue in a fixed random order, and its protocol."""
    if not _DATA.is_dir():
        sys.exit(f"this benchmark needs the real scans in {_DATA}; set JAXTEMPER_SHARED")
    if scan == "brain":
        folder = _DATA / "human_brain_ir"
        data = fitting.read(folder / "mag.nii.gz", protocol=folder / "ti_ms.txt", mask=folder / "mask.nii.gz")
    else:
        data = fitting.read(_DATA / "nist_ir_dicom" / scan)
    peaks = data.signals.max(-1)
    inside = peaks > 0.1 * np.quantile(peaks, 0.99) if data.mask is None else data.mask
    return np.random.default_rng(0).permutation(data.signals[inside].astype(float)), data.protocol


def _compare(what, ours, theirs, peaks):
    """An exact fit's error is only rounding."""
    is_close = ours <= 1.01 * theirs[:, 0] + (1e-6 * peaks) ** 2
    print(f"{what}: {is_close.mean():.1%} of {len(ours)} voxels are within 1% of SciPy's MSE")


def minima():
    warnings.simplefilter("ignore", fitting.FitWarning)
    for scan in ("brain", "philips", "siemens"):
        signals, protocol = real_recoveries(scan)
        for name, fit in fitting.fit(signals := signals[:300], protocol=protocol).items():
            _compare(f"{scan}, {name}", fit.mse, peer(name, protocol, zip(signals))[1], signals.max(1))

    protocol, folder = {"flip": np.array([3.0, 20]), "tr": 0.015}, _DATA / "human_brain_vfa"
    data = fitting.read(folder / "mag.nii.gz", protocol=protocol, known={"B1": folder / "b1.nii.gz"})
    inside = (data.signals.min(-1) > 20) & (data.known["B1"] > 0)
    signals, b1 = (values[inside][::25].astype(float) for values in (data.signals, data.known["B1"]))
    ours = fitting.fit(signals, protocol=protocol, known={"B1": b1})["vfa"].mse
    _compare("brain, vfa", ours, peer("vfa", protocol, zip(signals, zip(b1), strict=True))[1], signals.max(1))


def diffusion_minima():
    warnings.simplefilter("ignore", fitting.FitWarning)
    for scan in ("human_brain_dwi", "dwi_uneven_shells"):
        signals, b = diffusion_scan(scan)
        shells = find_shells(fitting.Protocol.of({"b": b}))
        means = np.stack([signals[:300, list(volumes)].mean(1) for volumes in shells.volumes], axis=1)
        theirs = peer("ivim", shells.protocol, zip(means), shells.protocol.counts)[1]
        _compare(f"{scan}, ivim", fitting.fit(signals[:300], b=b, models=["ivim"])["ivim"].mse, theirs, means.max(1))

    data = fitting.read(_DATA / "dwi_diffusion_times/dwi.nii.gz", protocol=_DATA / "dwi_diffusion_times/dwi.scheme")
    signals, volumes = data.signals.reshape(12, -1).astype(float), data.protocol
    result = fitting.fit(signals, protocol=volumes, models=["subdiffusion", "ctrw"])
    shells = result.protocol

    def mean(b, te):
        return signals[:, np.isclose(volumes["b"], b, rtol=1e-4) & (volumes["te"] == te)].mean(1)

    means = np.transpose([mean(b, te) for b, te in zip(shells["b"], shells["te"], strict=True)])
    factors = np.transpose([mean(0, te) / mean(0, shells["te"].min()) for te in shells["te"]])
    for name, fit in result.items():
        theirs = peer(name, shells, zip(means, [()] * 12, factors, strict=True), shells.counts)[1]
        _compare(f"dwi_diffusion_times, {name}", fit.mse, theirs, means.max(1))
    for noise in ("gaussian", "rician"):
        found = fitting.fit(signals, protocol=volumes, models=["ctrw"], noise=noise)["ctrw"].params
        medians = {key: np.median(found[key].reshape(6, 2), axis=0).round(2) for key in ("alpha", "beta")}
        print(f"ctrw with {noise} noise, the medians of the two columns of voxels: {medians}")


# Model-labelled: the centres of the spheres from 730.8 to 92.7 ms, whose reference T1 come with the scans.
SPHERES = {
    "philips": [(133, 82), (117, 64), (94, 57), (72, 65), (59, 85), (61, 109), (75, 128)],
    "siemens": [(133, 82), (118, 63), (96, 56), (73, 63), (59, 82), (59, 106), (73, 126)],
}
REFERENCE = np.array([730.8, 514.1, 367.9, 260.1, 184.6, 132.7, 92.7]) / 1000


def in_spheres(vendor, volume):
    """The 29 voxels in the middle of each."""
    rows, columns = np.indices(volume.shape[:2])
    return np.array([volume[np.hypot(rows - i, columns - j) <= 3, 0] for i, j in SPHERES[vendor]])


def phantom():
    warnings.simplefilter("ignore", fitting.FitWarning)
    for vendor in SPHERES:
        data = fitting.read(_DATA / "nist_ir_dicom" / vendor)
        ours = np.median(in_spheres(vendor, fitting.fit(data, models=["ir"])["ir"].params["T1"]), axis=1)
        signals = in_spheres(vendor, data.signals).astype(float)
        theirs = peer("ir", data.protocol, zip(np.concatenate(signals)))[1][:, 1]
        print(f"{vendor}: at most {abs(ours / np.median(theirs.reshape(7, -1), axis=1) - 1).max():.3%} from SciPy;")
        print("  from the reference:", *(f"{error:+.1%}" for error in ours / REFERENCE - 1))


def exponential():
    warnings.simplefilter("ignore", fitting.FitWarning)
    rng = np.random.default_rng(0)
    for times, ti in (("0.05 to 3.2 s", _TI), ("0.35 to 1.7 s", np.array([*np.arange(0.35, 1.45, 0.15), 1.7]))):
        curves = 1 - rng.uniform(1.7, 2, (1500, 1)) * np.exp(-ti / 10 ** rng.uniform(-0.5, 0.5, (1500, 1)))
        for snr in (20, 50, 200):
            result = fitting.fit(add_noise(curves, 1 / snr, rng), protocol={"ti": ti}, posterior=True)
            share = np.mean(result["ir"].probability < 0.05)
            print(f"TI {times}, SNR {snr}: the fractional models together have a probability over 0.95 in {share:.2%}")


def _from_the_prior(model, protocol, count, rng):
    truth, other_form = {}, {parameter.instead_of: name for name, parameter in model.declared.items()}
    for name in (other_form.get(name, name) for name in model.nonlinear_parameters()):
        (low, high), share = model.declared[name].default_bounds(protocol.t_max), rng.random(count)
        truth[name] = low * (high / low) ** share if model.declared[name].log else low + share * (high - low)
    kept = truth["D"] <= truth["Dstar"] if "Dstar" in truth else slice(None)
    return {name: values[kept] for name, values in model.with_all_forms(truth).items()}


def coverage(names=(*_IR, "vfa", "ivim", "ctrw"), count=2000):
    warnings.simplefilter("ignore", fitting.FitWarning)
    timed = {"b": np.tile([0.0, 500, 1500, 4000, 8000], 3), "diffusion_time": np.repeat([0.02, 0.05, 0.12], 5)}
    protocols = {"vfa": {"flip": [3, 6, 12, 20], "tr": 0.015}, "ivim": {"b": _IVIM_B}, "ctrw": timed}
    for name in names:
        model, rng = fitting.MODELS[name], np.random.default_rng(0)
        protocol, sigma = fitting.Protocol.of(protocols.get(name, {"ti": _TI})), 1 / (500 if name == "vfa" else 50)
        truth = _from_the_prior(model, protocol, count, rng)
        truth["A0"] = rng.uniform(0.8, 1.2, len(next(iter(truth.values()))))
        curves = evaluate(model(**{key: truth[key] for key in model.parameters() if key != "C"}), protocol)
        options = {"protocol": protocol, "models": [name], "posterior": True, "prior": "flat"}
        cases = {
            "normal": (curves + rng.normal(0, sigma, curves.shape), {"noise_level": sigma}),
            "Rician": (add_noise(curves, sigma, rng), {"sigma": sigma}),
        }
        for case, (signals, noise) in cases.items():
            found = fitting.fit(signals, bounds={"A0": (0.8, 1.2)}, **options, **noise)[name].posterior
            covered = {key: (found[key].low <= x) & (x <= found[key].high) for key, x in truth.items()}
            print(f"{name}, {case}:", *(f"{key} {inside.mean():.1%}" for key, inside in covered.items()))


def _rate(signals, **options):
    return len(signals) / first_and_median(lambda: fitting.fit(signals, **options), 3)[1]


def speed():
    """In Python, once compiled. Each peer has all the cores too."""
    signals, protocol = real_recoveries("brain")
    for _ in range(3):
        ours = _rate(np.resize(signals, (400_000, len(protocol))), protocol=protocol, models=["ir"])
        best = fitting.fit(signals[:4000], protocol=protocol, models=["ir"])["ir"].mse
        for name, job, count in (("a SciPy loop", "one_start", 4000), ("qmrpy", "with_qmrpy", 4000)):
            seconds, found = peer(job, protocol, zip(signals[:count]))
            share = np.mean(found[:, 0] <= 1.01 * best[:count])
            print(f"ir: {ours:,.0f} voxels/s, {ours * seconds / count:.0f}x {name}, which fits as well in {share:.0%}")


def ivim_speed():
    rng, count = np.random.default_rng(0), 200_000
    truth = {"D": rng.uniform(7e-4, 2e-3, count), "f": rng.uniform(0.03, 0.3, count)}
    tissues = fitting.DIFFUSION_MODELS["ivim"](A0=1000, Dstar=rng.uniform(0.01, 0.1, count), **truth)
    signals = add_noise(evaluate(tissues, _IVIM_B), 15, rng)
    for _ in range(3):
        ours = _rate(signals, b=_IVIM_B, models=["ivim"])
        seconds, found = peer("with_dipy", {"b": _IVIM_B}, zip(signals[:400]))
        share = np.mean(fitting.fit(signals[:400], b=_IVIM_B, models=["ivim"])["ivim"].mse <= 1.01 * found[:, 0])
        print(f"simulated: {ours:,.0f} voxels/s, {ours * seconds / 400:.0f}x DIPY, and at least as good in {share:.1%}")


def scale():
    signals, protocol = real_recoveries("brain")
    with tempfile.TemporaryDirectory() as temporary:
        folder, shape = Path(temporary), (100, 100, 100)
        data = np.resize(signals.astype(np.float32), (*shape, len(protocol)))
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), folder / "scan.nii")
        nibabel.save(nibabel.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)), folder / "mask.nii.gz")
        arguments = "fit", folder / "scan.nii", "--mask", folder / "mask.nii.gz", "--out", folder / "out", "--overwrite"
        for case, options in (
            ("three models", ("--protocol", _DATA / "human_brain_ir/ti_ms.txt")),
            (
                "ir with --posterior",
                ("--protocol", _DATA / "human_brain_ir/ti_ms.txt", "--models", "ir", "--posterior"),
            ),
        ):
            run = command(*arguments, *options, cache=ROOT / ".jaxtemper_cache")
            print(f"a million voxels, {case}: {run.seconds:.0f} s; peak memory {run.gibibytes:.2f} GiB")


def brain():
    """What the fractional models add on the real brain, and on a copy of it that is exponential but for its noise."""
    signals, protocol = real_recoveries("brain")
    signals, rng = signals[:4000], np.random.default_rng(0)
    result = fitting.fit(signals, protocol=protocol, cross_validate=True)
    first = result["ir"]
    sigma = np.sqrt(np.median(first.mse) * len(protocol) / (len(protocol) - 3))
    copy = add_noise(first.predict(), sigma, rng)
    for name, found in (
        ("the brain", result),
        ("its exponential copy", fitting.fit(copy, protocol=protocol, cross_validate=True)),
    ):
        for label, fit in found.items():
            mse, left_out = (np.median(getattr(fit, key) / getattr(found["ir"], key)) for key in ("mse", "loo_mse"))
            wins = np.mean(found.best_model == found.codes[label])
            print(f"{name}, {label}: MSE {mse:.2f} and left-out MSE {left_out:.2f} of ir's; best by AICc in {wins:.1%}")
    for name, values in (("the brain", signals), ("its exponential copy", copy)):
        found = fitting.fit(values, protocol=protocol, posterior=True)
        alpha, sure = found["fractional_ir"].posterior["alpha"], np.mean(found["ir"].probability < 0.05)
        print(f"{name}: mean probability of ir {found['ir'].probability.mean():.2f}, and under 0.05 in {sure:.1%};")
        print(f"  median alpha {np.median(alpha.median):.2f}, with information {np.median(alpha.information):.2f}")
