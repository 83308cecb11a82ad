import mpmath
import numpy as np
import pytest
from support import TE, decays

import fitting
from fitting import Fractional, Mono, Tempered
from fitting.noise.estimates import find_air, sigma_and_channels
from fitting.noise.magnitude import add_noise, expected_magnitude
from fitting.simulation import simulate

TE_30 = np.arange(1, 31) / 500


def noisy(model, te, sigma, count=1000):
    return np.asarray(model(te)) + sigma * np.random.default_rng(0).standard_normal((count, len(te)))


def test_aicc_seldom_prefers_tempered_for_monoexponential_data():
    result = fitting.fit(noisy(Mono(1.0, 0.025, 0.02), TE_30, 0.02), TE_30)
    assert np.mean(result.best_model == 3) < 0.1
    assert np.mean(result.best_model == 1) > 0.8
    for fit, k in zip(result.values(), (4, 5, 7), strict=True):
        np.testing.assert_allclose(fit.aicc, 30 * np.log(fit.mse) + 2 * k + 2 * k * (k + 1) / (29 - k))
        np.testing.assert_allclose(fit.bic, 30 * np.log(fit.mse) + k * np.log(30))
    np.testing.assert_array_equal(result.best_model, 1 + np.argmin([fit.aicc for fit in result.values()], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sigma"),
    [(Mono(900, 0.02, 50), 10), (Fractional(900, 0.04, 0.75, 50), 2), (Tempered(900, 0.07, 0.9, 12, 100, 30), 0.5)],
    ids=lambda value: getattr(value, "name", None),
)
def test_intervals_cover_the_truth(model, sigma):
    fit = fitting.fit(noisy(model, TE_30, sigma), TE_30, [model.name])[model.name]
    for name, values in fit.params.items():
        truth = model.T2prime ** (1 / model.alpha) if name == "tau" else getattr(model, name)
        assert 0.90 <= np.mean(abs(values - truth) < 1.96 * fit.sd[name]) <= 0.99, name


def test_bound_and_unidentifiable_parameters_get_no_deviation():
    fit = fitting.fit(decays(100)[0], TE, bounds={"alpha": (1, 1)})["tempered"]
    for name in ("omega", "rho", "T2prime", "tau"):
        assert fit.unidentified[name].all()
        assert np.isnan(fit.sd[name]).all()
    assert fit.at_bound["alpha"].all()
    assert np.isfinite(fit.sd["A0"]).all()

    fit = fitting.fit(decays(100)[0], TE)["fractional"]
    np.testing.assert_array_equal(fit.at_bound["alpha"], fit.params["alpha"] == 1)
    np.testing.assert_array_equal(np.isnan(fit.sd["alpha"]), fit.at_bound["alpha"] | fit.unidentified["alpha"])


@pytest.mark.slow
def test_attribution_finds_the_parameter_that_matters():
    result = fitting.fit(noisy(Tempered(1.0, 0.07, 0.9, 0.0, 120.0, 0.02), TE, 0.002, 100), TE, attribute=True)
    full, no_rho, no_omega = (result[name] for name in ("tempered", "tempered_rho0", "tempered_omega0"))
    assert not no_rho.params["rho"].any()
    assert not no_omega.params["omega"].any()
    assert (full.mse <= np.minimum(no_rho.mse, no_omega.mse)).all()
    assert np.median(no_rho.mse / full.mse) < 1.1
    assert np.median(no_omega.mse / full.mse) > 5


def test_the_left_out_error_is_that_of_refitting():
    signals, bounds = decays(20)[0], {"T2": (0.001, 1)}
    found = fitting.fit(signals, TE, ["mono"], bounds=bounds, cross_validate=True)["mono"]
    errors = []
    for echo in range(len(TE)):
        params = fitting.fit(np.delete(signals, echo, 1), np.delete(TE, echo), ["mono"], bounds=bounds)["mono"].params
        errors.append(params["A0"] * np.exp(-TE[echo] / params["T2"]) + params["C"] - signals[:, echo])
    np.testing.assert_allclose(found.loo_mse, np.mean(np.square(errors), axis=0), rtol=1e-4)
    assert (found.loo_mse > found.mse).all()


def test_the_rician_fit_removes_the_noise_floors_bias():
    signals = add_noise(np.tile(100 * np.exp(-TE / 0.012), (4000, 1)), 8.0, np.random.default_rng(0))

    def bias(**options):
        return np.median(fitting.fit(signals, TE, ["mono"], **options)["mono"].params["T2"]) / 0.012 - 1

    assert bias(fix={"C": 0}) > 0.1
    assert bias() < -0.08
    assert abs(bias(fix={"C": 0}, sigma=8.0)) < 0.015


@pytest.mark.slow
def test_rician_fits_of_the_larger_models_nest():
    signals = add_noise(np.tile(Fractional(100, 0.03, 0.75)(TE), (200, 1)), 2.0, np.random.default_rng(0))
    result = fitting.fit(signals, TE, ["mono", "fractional"], fix={"C": 0}, sigma=2.0)
    fit = result["fractional"]
    assert np.median(fit.params["alpha"]) == pytest.approx(0.75, abs=0.02)
    assert (fit.mse <= result["mono"].mse).all()
    np.testing.assert_allclose(fit.mse, np.mean((fit.predict(TE) - signals) ** 2, axis=1), rtol=1e-6)


def test_the_noise_is_estimated_from_air_and_only_from_air():
    signals = simulate((64, 64, 2), TE, sigma=20.0, seed=0).signals
    assert sigma_and_channels(find_air(signals[..., 0], signals[..., -1]), None, None) == pytest.approx(
        (20, 1), rel=0.03
    )
    for spoilt in (signals[12:52, 12:52], signals * (signals[..., :1] > 100)):
        with pytest.raises(fitting.InputError, match=r"--sigma.*--channels"):
            sigma_and_channels(find_air(spoilt[..., 0], spoilt[..., -1]), None, None)


@pytest.mark.parametrize("channels", [1, 2, 8, 64])
def test_the_expected_magnitude_is_that_of_the_non_central_chi_law(channels):
    def truth(signal):
        floor = mpmath.sqrt(2) * mpmath.gamma(channels + 0.5) / mpmath.gamma(channels)
        return 3 * floor * mpmath.hyp1f1(-0.5, channels, -((signal / 3) ** 2) / 2)

    signals = np.append(0, np.geomspace(0.3, 3000, 25))
    mean, slope = expected_magnitude(signals, 3.0, channels)
    np.testing.assert_allclose(mean, [float(truth(s)) for s in signals], rtol=1e-6)
    np.testing.assert_allclose(slope, [float(mpmath.diff(truth, s)) for s in signals], atol=1e-5)
