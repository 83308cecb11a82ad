"""The posterior against truths that it was not told, and against brute force."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import TE, decays

import fitting
from benchmarks.quadrature import Quadrature, flat_draws, is_close
from fitting.noise import level
from fitting.noise.magnitude import add_noise, log_likelihood
from fitting.simulation import simulate_brain

BOX = {"A0": (0.8, 1.2), "C": (0.0, 0.05)}


def from_the_flat_prior(model, count, sigma):
    rng = np.random.default_rng(1)
    truth, curves = flat_draws(model, TE, rng.random((count, model.dimensions())))
    truth |= {name: rng.uniform(*ends, count) for name, ends in BOX.items()}
    return truth, truth["A0"][:, None] * curves + truth["C"][:, None] + rng.normal(0, sigma, curves.shape)


def flat(signals, models, **options):
    return fitting.fit(signals, TE, models, **{"posterior": True, "prior": "flat", "bounds": BOX} | options)


def coverage(posterior, truth):
    return np.mean((posterior.low <= truth) & (truth <= posterior.high))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "snr", "count"), [(fitting.Mono, 50, 2000), (fitting.Fractional, 1000, 500), (fitting.Tempered, 200, 400)]
)
def test_intervals_cover_truths_from_the_prior(model, snr, count):
    truth, signals = from_the_flat_prior(model, count, 1 / snr)
    fit = flat(signals, [model], noise_level=1 / snr)[model.name]
    for name, values in truth.items():
        assert coverage(fit.posterior[name], values) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / count)), name
    assert fit.unresolved.mean() < 0.02


@pytest.mark.slow
def test_intervals_and_probabilities_match_quadrature():
    _, signals = from_the_flat_prior(fitting.Fractional, 10, 0.05)
    result, evidences = flat(signals, ["mono", "fractional", "tempered"], noise_level=0.05), []
    for model, power in ((fitting.Mono, 12), (fitting.Fractional, 15), (fitting.Tempered, 18)):
        reference, close = Quadrature(model, TE, power, enough=500, steps=200), []
        found = [reference(signal, 0.05, *BOX.values()) for signal in signals]
        evidences.append([evidence for _, evidence in found])
        for voxel, (points, _) in enumerate(found):
            close += [is_close(result[model.name], name, voxel, exact) for name, exact in points.items()]
        assert np.mean(close) >= 0.95
    np.testing.assert_allclose([fit.probability for fit in result.values()], special.softmax(evidences, 0), atol=0.05)


@pytest.mark.slow
def test_a_learned_prior_beats_least_squares_and_keeps_the_lesions():
    phantom = simulate_brain((64, 72, 1), TE, sigma=7.0, seed=0)
    inside = phantom.labels > 0
    result = fitting.fit(phantom.signals[inside], TE, ["tempered"], posterior=True)
    fit, lesions = result["tempered"], phantom.labels[inside] == 5
    for name in ("tau", "alpha", "omega"):
        scale, truth = np.log if name == "tau" else np.asarray, phantom.truth[name][inside]
        errors = [np.linalg.norm(scale(own) - scale(truth)) for own in (fit.posterior[name].median, fit.params[name])]
        assert errors[0] < 0.65 * errors[1]
        assert coverage(fit.posterior[name], truth) > 0.88
    assert np.median(fit.posterior["omega"].median[lesions]) == pytest.approx(np.median(truth[lesions]), rel=0.15)
    assert np.median(result.noise) == pytest.approx(7, rel=0.1)
    used = result.priors["models"]["tempered"]["used"]
    assert sum(used["shares"]) == pytest.approx(1)
    assert np.linalg.eigvalsh(used["covariances"]).min() > 1e-4


@fitting.model(T=fitting.Parameter(0.005, 0.2, "s", log=True), idle=fitting.Parameter(0, 1))
def with_an_idle_parameter(t, T, idle):
    return jnp.exp(-t / T)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["flat", "image"])
def test_information_tells_the_data_from_the_prior_in_a_users_model(prior):
    signals, t2 = decays(400, noise=0.005)
    fit = flat(signals - 0.03, [with_an_idle_parameter], prior=prior)["with_an_idle_parameter"]
    assert coverage(fit.posterior["T"], t2) > 0.9
    assert fit.posterior["T"].information.min() > 0.9
    assert np.median(fit.posterior["idle"].information) < 0.05


@fitting.model(wide=fitting.Parameter(0, 100), narrow=fitting.Parameter(0, 10))
def sum_of_rates(t, wide, narrow):
    return jnp.exp(-t * (wide + narrow))


@pytest.mark.slow
def test_an_interval_that_another_parameters_prior_narrows_is_not_information():
    """The data give only the sum, so the first rate is known to a tenth of its range, and only thanks to the bounds."""
    signals = np.exp(-50 * TE) + 0.02 + np.random.default_rng(0).normal(0, 0.003, (40, len(TE)))
    fit = flat(signals, [sum_of_rates], noise_level=0.003)["sum_of_rates"]
    wide = fit.posterior["wide"]
    assert np.median(wide.high - wide.low) == pytest.approx(9.5, rel=0.1)
    assert np.median(fit.prior_dependence["wide"]) > 0.9
    assert np.median(wide.information) < 0.1


@pytest.mark.slow
def test_the_offsets_prior_has_the_scale_of_the_noise():
    """With everything else fixed, the median of C is an integral along one axis."""
    noise, sigma = np.random.default_rng(0).normal(0, 0.02, (100, len(TE))) + 0.012, 0.02
    options = {"posterior": True, "noise_level": sigma, "fix": {"T2": 0.01, "A0": 1}}
    result, errors = fitting.fit(np.exp(-TE / 0.01)[None] + noise, TE, ["mono"], **options), []
    for excess, limit, found in zip(noise, result.offset_limit, result["mono"].posterior["C"].median, strict=True):
        offsets = np.linspace(0, limit, 5000)
        density = np.exp(-len(TE) * (offsets - excess.mean()) ** 2 / (2 * sigma**2)) / (offsets + 0.3 * sigma) ** 2
        errors.append(found - np.interp(0.5, density.cumsum() / density.sum(), offsets))
    assert abs(np.mean(errors)) < 0.015 * sigma
    assert np.std(errors) < 0.05 * sigma


@pytest.mark.slow
def test_results_depend_on_neither_the_chunks_nor_with_a_flat_prior_the_neighbours():
    signals = decays(60)[0]
    for prior in ("image", "flat"):
        whole = flat(signals, ["fractional"], prior=prior, noise_level=0.02)["fractional"]
        cut = flat(signals, ["fractional"], prior=prior, noise_level=0.02, chunk_size=7, workers=1)["fractional"]
        np.testing.assert_array_equal(whole.posterior["alpha"], cut.posterior["alpha"])
    alone = flat(signals[41], ["fractional"], noise_level=0.02)["fractional"]
    np.testing.assert_array_equal(np.array(whole.posterior["alpha"])[:, 41], alone.posterior["alpha"])


def test_least_squares_is_unchanged_and_bounds_hold():
    signals, options = decays(50)[0], {"bounds": {"alpha": (0.5, 0.7)}, "fix": {"C": 0.05}}
    signals[3] = np.nan
    plain, fit = (fitting.fit(signals, TE, ["fractional"], posterior=p, **options)["fractional"] for p in (False, True))
    np.testing.assert_array_equal(plain.params["alpha"], fit.params["alpha"])
    assert plain.posterior is None
    assert np.isnan([fit.posterior["alpha"].median[3], fit.probability[3]]).all()
    assert 0.5 <= np.nanmin(fit.posterior["alpha"].low) < np.nanmax(fit.posterior["alpha"].high) <= 0.7
    assert np.nanmin(fit.posterior["C"].low) == np.nanmax(fit.posterior["C"].high) == 0.05


@pytest.mark.slow
def test_rician_noise_and_clipped_samples_leave_the_intervals_true():
    rng = np.random.default_rng(0)
    t2 = np.exp(rng.uniform(*np.log([0.005, 0.03]), 600))
    clean = rng.uniform(0.8, 1.2, (600, 1)) * np.exp(-TE / t2[:, None])
    options = {"bounds": {"A0": BOX["A0"], "T2": (0.005, 0.03)}, "fix": {"C": 0}}
    magnitudes = add_noise(clean, 0.08, rng)
    assert coverage(flat(magnitudes, ["mono"], sigma=0.08, **options)["mono"].posterior["T2"], t2) > 0.92
    assert coverage(flat(magnitudes, ["mono"], noise_level=0.08, **options)["mono"].posterior["T2"], t2) < 0.85
    clipped = (clean + rng.normal(0, 0.01, clean.shape)).clip(max=0.5)
    assert (
        coverage(flat(clipped, ["mono"], noise_level=0.01, clipped_at=0.5, **options)["mono"].posterior["T2"], t2)
        > 0.92
    )


@pytest.mark.parametrize("channels", [1, 4])
def test_the_magnitudes_likelihood_is_the_noncentral_chi_law(channels):
    signals = np.array([0.5, 2, 3, 6.0])
    exact = stats.ncx2.logpdf(3.0**2, 2 * channels, signals**2)
    np.testing.assert_allclose(
        np.diff(log_likelihood(np.array(3.0), signals, 1.0, channels)), np.diff(exact), atol=0.01
    )


@pytest.mark.slow
def test_voxels_that_no_model_fits_are_flagged():
    signals = decays(500, noise=0.005)[0] - 0.05
    signals[:10] *= abs(0.8 + 0.2 * np.exp(2j * np.pi * 440 * TE))
    result = fitting.fit(signals, TE, ["mono", "fractional"], posterior=True)
    assert result.misfit[:10].all()
    assert result.misfit[10:].mean() < 0.01
    assert result.noise[0] == pytest.approx(0.005, rel=0.1)
    assert np.mean(result["mono"].probability[10:] > 0.5) > 0.95


@pytest.mark.slow
def test_a_model_that_does_not_fit_has_the_intervals_of_its_residual_and_the_evidence_of_the_noise():
    noise = np.random.default_rng(0).normal(0, 0.004, (200, len(TE)))
    signals = np.asarray(fitting.Fractional(1.0, 0.03**0.8, 0.8, 0.02)(TE))[None] + noise
    both, alone = (flat(signals, models) for models in (["mono", "fractional"], ["mono"]))
    assert alone.misfit.all()
    assert both.misfit.mean() < 0.02
    np.testing.assert_array_equal(both["mono"].posterior["T2"].low, alone["mono"].posterior["T2"].low)
    references = Quadrature(fitting.Mono, TE, 14), Quadrature(fitting.Fractional, TE, 16, enough=0)
    evidences = [[one(signal, both.noise[0], *BOX.values())[1] for signal in signals[:3]] for one in references]
    odds = np.log(both["mono"].probability / both["fractional"].probability)[:3]
    np.testing.assert_allclose(odds, np.subtract(*evidences), rtol=0.05)


def test_noise_that_varies_in_space_is_found_without_air():
    sigma = np.repeat(np.linspace(0.01, 0.03, 60), 60)
    signals = decays(3600, noise=0)[0] + sigma[:, None] * np.random.default_rng(0).normal(size=(3600, len(TE)))
    variances = level.outside_the_decays(signals, np.ones(3600, bool))
    found = level.smooth_in_space(variances, np.ones((60, 60, 1), bool), np.ones(3))
    assert np.quantile(abs(found / sigma - 1), 0.95) < 0.12
    magnitudes = add_noise(decays(3600, noise=0)[0] - 0.05, 0.05, np.random.default_rng(0))
    assert level.of_magnitudes(magnitudes, channels=1) == pytest.approx(0.05, rel=0.07)


def test_options_that_need_a_posterior_say_so():
    for options, message in (
        ({"prior": "flat"}, "ask for it too"),
        ({"posterior": True, "prior": "x"}, "unknown prior"),
    ):
        with pytest.raises(fitting.InputError, match=message):
            fitting.fit(decays(1)[0], TE, **options)


@pytest.mark.parametrize("echoes", [3, 4])
def test_the_noise_of_a_few_complex_echoes_of_one_tissue(echoes):
    rng, te = np.random.default_rng(0), TE[:echoes]
    frequency, noise = rng.normal(0, 20, (1000, 1)), rng.normal(0, 10, (2, 1000, echoes))
    signals = 1000 * np.exp((2j * np.pi * frequency - 1 / 0.03) * te) + noise[0] + 1j * noise[1]
    result = fitting.fit(signals, te, ["mono"], use_phase=True)
    assert np.median(result.noise) == pytest.approx(10, rel=0.06) and result.misfit.mean() < 0.01


@pytest.mark.slow
def test_the_means_of_faint_shells_agree_with_the_rician_density_of_each_volume():
    from scipy.special import i0e

    rng, sigma = np.random.default_rng(0), 0.25
    b = np.repeat([0.0, 750, 1500, 2250, 3000, 3750, 4500, 5200, 6000], [6, 3, 6, 9, 12, 15, 18, 21, 24])
    noise = rng.normal(0, sigma, (2, 300, len(b)))
    signals = np.hypot(np.exp(-b * 8e-4) + noise[0], noise[1])
    found = fitting.fit(signals, b=b, models=["adc"], sigma=sigma, posterior=True)["adc"].posterior["D"]
    assert np.mean((found.low < 8e-4) & (found.high > 8e-4)) > 0.93

    flat = fitting.fit(signals[:20], b=b, models=["adc"], sigma=sigma, posterior=True, prior="flat")["adc"]
    D = np.geomspace(1e-5, 1e-2, 200)
    curves, ends = np.linspace(0.3, 2, 40)[:, None, None] * np.exp(-D[:, None] * b), []
    for signal in signals[:20]:
        log_density = np.sum(np.log(i0e(signal * curves / sigma**2)) - (signal - curves) ** 2 / 2 / sigma**2, axis=-1)
        shares = np.exp(log_density - log_density.max()).sum(0).cumsum()
        ends.append(np.interp([0.025, 0.975], shares / shares[-1], D))
    widths = np.log(flat.posterior["D"].high / flat.posterior["D"].low) / np.diff(np.log(ends))[:, 0]
    assert 0.85 < np.median(widths) < 1.25
