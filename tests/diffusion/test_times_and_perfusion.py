"""Diffusion at several diffusion times and echo times, and IVIM."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import SCANS, needs_scans, read_json, save, series, volume

import fitting
from fitting import DIFFUSION_MODELS, InputError
from jaxtemper import mittag_leffler

B, TIMES = np.tile([0.0, 500, 1500, 3000, 6000], 3), np.repeat([0.02, 0.05, 0.12], 5)
PROTOCOL = {"b": B, "diffusion_time": TIMES}
ECHO_TIMES = 0.04 + TIMES / 2
IVIM_B = np.array([0.0, 10, 20, 40, 80, 140, 200, 400, 600, 800, 1000])


def walk(D, alpha, beta, times=TIMES):
    return np.array([float(series(-x, alpha)) for x in (B * D) ** beta * (times / 0.05) ** (alpha - beta)])


@pytest.mark.parametrize(("name", "beta"), [("ctrw", 0.85), ("subdiffusion", 1.0)])
def test_the_diffusion_time_enters_the_curve(name, beta):
    signals = 900 * walk(7e-4, 0.7, beta)
    fit = fitting.fit(signals, protocol=PROTOCOL, models=[name])[name]
    assert [fit.params["D"], fit.params["alpha"], fit.params.get("beta", 1)] == pytest.approx(
        [7e-4, 0.7, beta], rel=1e-3
    )
    np.testing.assert_allclose(fit.predict(), signals, rtol=1e-3)


def test_one_diffusion_time_changes_nothing():
    signals = walk(7e-4, 0.7, 0.85, 0.05) + np.random.default_rng(0).normal(0, 0.005, (5, len(B)))
    with_time, without = (fitting.fit(signals, protocol={"b": B} | more) for more in ({"diffusion_time": 0.03}, {}))
    for name, values in without.maps.items():
        np.testing.assert_array_equal(with_time.maps[name], values)


def test_each_shell_is_scaled_by_its_own_echo_time():
    t2 = np.array([0.05, 0.09])
    losses = np.exp(-(ECHO_TIMES - ECHO_TIMES[0]) / t2[:, None])
    fit = fitting.fit(900 * losses * walk(7e-4, 0.7, 0.85), protocol=PROTOCOL | {"te": ECHO_TIMES}, models=["ctrw"])[
        "ctrw"
    ]
    for name, truth in {"A0": 900, "D": 7e-4, "alpha": 0.7, "beta": 0.85}.items():
        np.testing.assert_allclose(fit.params[name], truth, rtol=1e-3)


def test_an_echo_time_without_an_unweighted_volume_is_refused():
    protocol = {name: values[np.arange(len(B)) != 5] for name, values in (PROTOCOL | {"te": ECHO_TIMES}).items()}
    with pytest.raises(InputError, match="no volume at 65 ms has b = 0"):
        fitting.fit(np.exp(-1e-3 * protocol["b"]), protocol=protocol, models=["ctrw"])


@pytest.mark.slow
def test_a_scheme_from_its_file_to_the_posterior_and_the_regions(tmp_path, command):
    """The loss to T2 differs between the voxels, and must not be taken for a fault of the volumes."""
    rng, shape, out = np.random.default_rng(0), (12, 12, 1), tmp_path / "out"
    clean = 1000 * np.exp(-ECHO_TIMES / rng.uniform(0.06, 0.1, (*shape, 1))) * walk(7e-4, 0.7, 0.85)
    signals = abs(np.tile(clean, 3) + rng.normal(0, 3, (*shape, 3 * len(B), 2)) @ [1, 1j])
    strength = np.sqrt(1e6 * B / TIMES) / (2.675222e8 * 0.009)
    rows = np.c_[
        np.repeat(np.eye(3), len(B), 0), np.tile(np.c_[strength, TIMES + 0.003, 0 * B + 0.009, ECHO_TIMES], (3, 1))
    ]
    np.savetxt(tmp_path / "dwi.scheme", rows, header="VERSION: STEJSKALTANNER", comments="")
    files = save(tmp_path / "dwi.nii", signals), "--labels", save(tmp_path / "labels.nii", np.ones(shape, np.uint8))
    command("fit", *files, "--protocol", tmp_path / "dwi.scheme", "--models", "ctrw", "--posterior", "--out", out)
    assert not [warning for warning in read_json(out / "summary.json")["warnings"] if "volume" in warning]
    for name, truth in (("alpha", 0.7), ("beta", 0.85)):
        low, high = (volume(out / f"ctrw_{name}_{end}.nii.gz") for end in ("low", "high"))
        assert np.mean((low < truth) & (truth < high)) > 0.9
    region = np.genfromtxt(out / "regions.csv", delimiter=",", names=True)
    assert region["alpha_region_fit"] == pytest.approx(0.7, abs=0.01)
    loaded = fitting.load(out)["ctrw"]
    assert loaded.predict().shape == (*shape, 13)
    command("plot", out, "--voxel", "2,2,0", "--out", tmp_path / "voxel.svg")


@needs_scans
@pytest.mark.slow
def test_the_real_scheme_keeps_its_shells_apart():
    folder = SCANS / "dwi_diffusion_times"
    with pytest.warns(fitting.FitWarning, match="ignore diffusion_time"):
        result = fitting.fit(fitting.read(folder / "dwi.nii.gz", protocol=folder / "dwi.scheme"))
    assert len(result.protocol) == 37
    assert np.median(result["ctrw"].mse / result["qdi"].mse) < 1

    # The scheme is read again here, and one voxel of the genu is fitted by SciPy, with only the weights shared.
    strength, separation, length, te = np.loadtxt(folder / "dwi.scheme", skiprows=1, comments=("#", "%"))[:, 3:].T
    signal, times = volume(folder / "dwi.nii.gz")[0, 0, 0], separation - length / 3
    b, shells = 1e-6 * (2.675222e8 * strength * length) ** 2 * times, result.protocol
    rows = zip(shells["b"], shells["te"], strict=True)
    means = np.array([signal[np.isclose(b, one, rtol=1e-3) & np.isclose(te, echo)].mean() for one, echo in rows])
    unweighted = np.array([signal[(b == 0) & np.isclose(te, echo)].mean() for echo in shells["te"]])

    def residuals(x):
        a0, D, alpha, beta = x
        argument = (1e-3 * D * shells["b"]) ** beta * (shells["diffusion_time"] / 0.05) ** (alpha - beta)
        return np.sqrt(shells.counts) * (a0 * unweighted * np.asarray(mittag_leffler(-argument, alpha)) - means)

    expected = least_squares(residuals, [1, 0.5, 0.7, 0.8], diff_step=1e-3, bounds=(0.1, [2, 5, 1, 1])).x[2:]
    assert [result["ctrw"].params[name][0, 0, 0] for name in ("alpha", "beta")] == pytest.approx(expected, abs=2e-3)


def perfused(D, f, Dstar):
    return f[:, None] * np.exp(-np.outer(Dstar, IVIM_B)) + (1 - f[:, None]) * np.exp(-np.outer(D, IVIM_B))


def test_ivim_gives_back_its_parameters():
    truth = {"D": np.array([8e-4, 1.5e-3]), "f": np.array([0.08, 0.3]), "Dstar": np.array([0.01, 0.08])}
    np.testing.assert_allclose(DIFFUSION_MODELS["ivim"](1, **truth)(IVIM_B), perfused(**truth))
    fit = fitting.fit(perfused(**truth), b=IVIM_B, models=["ivim"])["ivim"]
    for name, values in truth.items():
        np.testing.assert_allclose(fit.params[name], values, rtol=2e-3)


@pytest.mark.slow
def test_the_posterior_of_ivim_steadies_the_pseudo_diffusivity():
    rng = np.random.default_rng(0)
    truth = {
        "D": rng.uniform(8e-4, 1.5e-3, 400),
        "f": rng.uniform(0.05, 0.2, 400),
        "Dstar": rng.uniform(0.01, 0.04, 400),
    }
    signals = abs(perfused(**truth) + rng.normal(0, 0.02, (400, len(IVIM_B), 2)) @ [1, 1j])
    fit = fitting.fit(signals, b=IVIM_B, models=["ivim"], posterior=True, sigma=0.02)["ivim"]
    for name, values in truth.items():
        assert np.mean((fit.posterior[name].low < values) & (values < fit.posterior[name].high)) > 0.92
    errors = [np.std(np.log(found / truth["Dstar"])) for found in (fit.posterior["Dstar"].median, fit.params["Dstar"])]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("has_low_b", [True, False])
def test_ivim_warns_if_the_blood_cannot_be_seen(has_low_b, tmp_path, command):
    b = IVIM_B if has_low_b else 5 * np.linspace(0, 700, len(IVIM_B))
    signal = 0.1 * np.exp(-0.02 * b) + 0.9 * np.exp(-1e-3 * b)
    np.savetxt(tmp_path / "curve.csv", np.c_[b, signal], delimiter=",", header="b,signal")
    printed = command("fit", tmp_path / "curve.csv", "--models", "ivim", "--out", tmp_path / "out")
    assert ("and not perfusion" in printed) != has_low_b


def test_a_reference_time_in_milliseconds_is_refused():
    protocol = {"b": [0, 1000, 2000, 1000, 2000], "diffusion_time": [0.02, 0.02, 0.02, 0.08, 0.08]}
    with pytest.raises(fitting.InputError, match="t0 is a diffusion time in seconds"):
        fitting.fit([1, 0.5, 0.3, 0.55, 0.35], protocol=protocol, models=["ctrw"], fix={"t0": 50})
