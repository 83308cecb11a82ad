"""Borrowing from neighbours, on simulated images whose truth is known."""

import numpy as np
import pytest
from scipy import ndimage
from support import TE, read_json, save, volume

import fitting
from fitting.neighbours.window import Window
from fitting.noise.magnitude import add_noise


def image(T2, sigma=10.0, seed=0):
    return add_noise(1000 * np.exp(-TE / np.asarray(T2)[..., None]), sigma, np.random.default_rng(seed))


def pooled(signals, models=("mono",), **options):
    return fitting.fit(signals, TE, models, neighbours=True, **options)


def covered(posterior, truth):
    return np.mean((posterior.low <= truth) & (truth <= posterior.high))


def test_it_lowers_the_error_and_keeps_edges_a_lesion_and_each_amplitude():
    T2 = np.where(np.arange(24)[:, None] < 8, 0.05, 0.025) * np.ones(24)
    T2[14:17, 10:13] *= 1.15
    A0 = np.random.default_rng(1).uniform(0.9, 1.1, T2.shape)
    signals = add_noise(1000 * A0[..., None] * np.exp(-TE / T2[..., None]), 10, np.random.default_rng(0))
    alone, result = fitting.fit(signals, TE, ["mono"], fix={"C": 0}), pooled(signals, fix={"C": 0})
    errors = [one["mono"].params["T2"] / T2 - 1 for one in (alone, result)]
    assert errors[1].std() < 0.4 * errors[0].std() and abs(errors[1][14:17, 10:13].mean()) < 0.01
    assert 0.92 < np.mean(abs(result["mono"].params["A0"] - 1000 * A0) < 1.96 * result["mono"].sd["A0"]) < 0.995
    assert result.maps["neighbours"][15, 11] == 9 and np.median(result.maps["neighbours"]) > 30


def test_the_window_is_a_ball_in_space_and_its_weights_follow_a_trend():
    places = np.argwhere(np.ones((9, 9, 9)))
    cubes, slabs = (Window(places, np.array(sizes), np.ones(729, bool)) for sizes in ([1, 1, 1], [5, 1, 1]))
    assert len(cubes.steps) == 57 and abs(cubes.steps).max(0).tolist() == [2, 2, 2]
    assert len(slabs.steps) == 49 and abs(slabs.steps).max(0).tolist() == [0, 4, 4]
    is_there = slabs.round(np.array([0])) >= 0
    weights = slabs.weights(is_there)[0]
    assert weights.sum() == pytest.approx(1)
    assert abs(weights @ slabs.steps[:, 1]) < 0.4 * slabs.steps[is_there[0], 1].mean()


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, 60.0])
def test_neither_the_floor_nor_a_mixture_looks_fractional(sigma):
    T2 = 0.012 * np.exp(np.linspace(0, 0.5, 28))[:, None] * np.where(np.arange(28) % 6 < 3, 1, 1.1)
    options = {"posterior": True, "sigma": sigma}
    result = pooled(image(T2, sigma=60), ["mono", "fractional"], **options)
    assert np.mean(result["fractional"].probability > 0.95) < 0.01
    assert np.median(result["mono"].posterior["T2"].median / T2) == pytest.approx(1, abs=0.025)


def test_correlated_noise_is_not_taken_to_average_away():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40, len(TE))), (1, 1, 0))
    result = pooled(1000 * np.exp(-TE / 0.04) + 10 * noise / noise.std(), posterior=True)
    assert np.median(result.noise) > 5 and covered(result["mono"].posterior["T2"], 0.04) > 0.93


@pytest.mark.slow
def test_with_the_phase_each_voxel_keeps_its_frequency():
    rng = np.random.default_rng(0)
    frequency, noise = rng.normal(0, 30, (20, 20)), rng.normal(0, 20, (2, 20, 20, len(TE)))
    signals = 1000 * np.exp((2j * np.pi * frequency[..., None] - 1 / 0.03) * TE + 1j) + noise[0] + 1j * noise[1]
    fit = pooled(signals, use_phase=True, posterior=True)["mono"]
    assert np.std(fit.posterior["T2"].median) < 0.0003
    assert 0.92 < covered(fit.posterior["frequency"], frequency) < 0.99


def test_it_serves_diffusion_and_flip_angles():
    rng, b = np.random.default_rng(0), np.repeat([0.0, 1000, 2000, 3000], 3)
    cases = {
        ("adc", "D", 1e-3): (np.exp(-b * 1e-3), {"b": b}),
        ("vfa", "T1", 1.0): (fitting.MODELS["vfa"](A0=20, T1=1.0)(flips := {"flip": [3, 20], "tr": 0.015}), flips),
    }
    for (model, name, truth), (curve, protocol) in cases.items():
        signals = add_noise(np.broadcast_to(curve, (16, 16, len(curve))), 0.03, rng)
        fits = [fitting.fit(signals, protocol=protocol, models=[model], neighbours=on)[model] for on in (False, True)]
        alone, together = (np.sqrt(np.mean((fit.params[name] - truth) ** 2)) for fit in fits)
        assert together < 0.5 * alone


def test_results_depend_on_no_chunk_and_faulty_voxels_lend_nothing():
    signals = image(np.full((12, 12, 2), 0.03))
    signals[3, 3, 0, 2], signals[6, 6, 1] = np.nan, 0
    signals[9, 9, 0, :2] = 1500
    first, second = (pooled(signals, clipped_at=1500, **how) for how in ({}, {"chunk_size": 50, "workers": 1}))
    np.testing.assert_allclose(first["mono"].params["T2"], second["mono"].params["T2"], rtol=1e-6)
    assert np.isnan(first["mono"].mse).sum() == 2 and first.maps["neighbours"][9, 9, 0] == 1


def test_the_command_says_so_and_regions_are_fitted_as_without_it(command, tmp_path):
    scan = save(tmp_path / "scan.nii", image(np.full((16, 16, 1), 0.03)), {"EchoTime": TE.tolist()})
    ones = save(tmp_path / "ones.nii", np.ones((16, 16, 1), np.uint8))
    arguments = "fit", scan, "--mask", ones, "--labels", ones, "--models", "mono", "--posterior"
    command(*arguments, "--out", tmp_path / "alone")
    assert "drew on a median of" in command(*arguments, "--neighbours", "--out", tmp_path / "out")
    alone, together = (
        read_json(tmp_path / name / "summary.json")["regions"][0]["parameters"]["T2"] for name in ("alone", "out")
    )
    assert together["region_fit"] == pytest.approx(alone["region_fit"])
    widths = [one["region_high"] - one["region_low"] for one in (alone, together)]
    assert widths[1] == pytest.approx(widths[0], rel=0.1)
    assert "averaged with like neighbours" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert volume(tmp_path / "out/neighbours.nii.gz").max() == 35  # within 6 mm, for voxels of 1.5 by 2 mm
    errors = fitting.load(tmp_path / "out")["mono"].predict() - volume(tmp_path / "out/signals.nii.gz")
    np.testing.assert_allclose(np.mean(errors**2, axis=-1), volume(tmp_path / "out/mono_mse.nii.gz"), rtol=1e-3)


def test_curves_that_are_no_image_are_refused():
    with pytest.raises(fitting.InputError, match="neighbours need an image"):
        pooled(image(np.full(30, 0.03)))
