"""The models of inversion recovery, and that of variable flip angles."""

import jax
import mpmath
import numpy as np
import pytest
from support import FLIPS, TI, recoveries, reference, spoiled_signals, spoiled_tissues

import fitting
from fitting import MODELS, FitWarning, InputError

PROTOCOL = {"ti": TI}
T1, K = np.geomspace(0.1, 3, 40), np.resize([2.0, 1.8, 1.6], 40)
TEMPERED = {"T1prime": np.array([0.6, 1.1]), "alpha": np.array([0.7, 0.85]), "rho": np.array([0.3, 0.8])}


def exact(times, T1prime, alpha, rho, k):
    """M_z, from its Laplace transform."""

    def transform(s):
        return ((1 - k) * (s + rho) ** (alpha - 1) + 1 / (T1prime * s)) / ((s + rho) ** alpha + 1 / T1prime)

    with mpmath.workdps(30):
        return np.array([float(mpmath.invertlaplace(transform, t)) for t in times])


@pytest.mark.slow
def test_tempered_ir_is_the_longitudinal_part_of_the_bloch_equation():
    table = reference("bloch").reshape(-1, 4)
    tissue = MODELS["tempered_ir"].given(polarity=1)(
        100, table["t1"][:, 0], table["alpha"][:, 0], 1.2, table["rho"][:, 0]
    )
    np.testing.assert_allclose(tissue(table["t"][0]), table["mz"], rtol=1e-8)
    np.testing.assert_allclose(tissue(table["t"][0], "soe"), table["mz"], rtol=1e-4)


@pytest.mark.parametrize(
    "values", [(0.9, 0.3, 3.0, 2.0), (0.05, 0.6, 0.0, 1.5), (20.0, 0.99, 0.5, 2.4), (1.0, 1.0, 1.0, 1.0)]
)
def test_tempered_ir_matches_mpmath(values):
    T1prime, alpha, rho, k = values
    np.testing.assert_allclose(MODELS["tempered_ir"](1, T1prime, alpha, k, rho)(TI), abs(exact(TI, *values)), atol=1e-9)


def test_each_model_contains_the_one_before_it():
    fractional = MODELS["fractional_ir"](3, 0.8, 0.7, 1.9)(TI)
    np.testing.assert_allclose(MODELS["tempered_ir"](3, 0.8, 0.7, 1.9, 0)(TI), fractional, atol=1e-9)
    for tissue in (MODELS["fractional_ir"](3, 0.8, 1, 1.9), MODELS["ir"](3, 0.8, 1.9)):
        np.testing.assert_allclose(tissue(TI), 3 * abs(1 - 1.9 * np.exp(-TI / 0.8)), atol=1e-9)


def test_magnitudes_are_fitted_wherever_the_null_is():
    result = fitting.fit(500 * abs(recoveries(T1, K)), protocol=PROTOCOL)
    assert list(result) == ["ir", "fractional_ir", "tempered_ir"]
    for name, truth in (("T1", T1), ("inversion", K), ("A0", 500), ("C", 0)):
        np.testing.assert_allclose(result["ir"].params[name], truth, rtol=2e-4)
    assert not any("decay_time" in name for name in result.maps)


def test_noisy_magnitudes_reach_the_minimum_of_an_exhaustive_search():
    """For each T1 and each place of the null, A0 and k are linear."""
    signals = abs(recoveries(T1, K) + np.random.default_rng(0).normal(0, 0.02, (len(T1), len(TI))))
    best = np.full(len(T1), np.inf)
    for time in np.geomspace(0.03, 10, 400):
        basis = np.c_[np.ones(len(TI)), -np.exp(-TI / time)]
        for before in range(len(TI) + 1):
            amplitudes = np.linalg.lstsq(basis, (np.where(np.arange(len(TI)) < before, -1, 1) * signals).T)[0]
            is_allowed = abs(amplitudes[1] / amplitudes[0] - 1.5) < 1
            best = np.minimum(best, np.where(is_allowed, ((abs(basis @ amplitudes).T - signals) ** 2).mean(1), np.inf))
    result = fitting.fit(signals, protocol=PROTOCOL)
    assert (result["ir"].mse <= 1.001 * best).all()
    assert (result["tempered_ir"].mse <= result["fractional_ir"].mse).all()
    assert (result["fractional_ir"].mse <= result["ir"].mse).all()


def tempered_signals():
    return np.array([exact(TI, *values, 1.9) for values in zip(*TEMPERED.values(), strict=True)])


def test_a_tempered_recovery_gives_back_its_parameters():
    result = fitting.fit(abs(tempered_signals()), protocol=PROTOCOL)
    for name, truth in TEMPERED.items():
        np.testing.assert_allclose(result["tempered_ir"].params[name], truth, rtol=0.02)
    assert (result["tempered_ir"].mse < 1e-4 * result["ir"].mse).all()


@pytest.mark.slow
def test_adam_fits_the_recovery_through_the_scan():
    signals = abs(tempered_signals())
    result = fitting.fit(signals, protocol=PROTOCOL, solver="soe", optimizer="adam")
    assert (result["tempered_ir"].mse < 0.02 * result["ir"].mse).all()
    np.testing.assert_allclose(result["tempered_ir"].predict(), signals, atol=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_signed_data_are_recognised(sign, caplog):
    caplog.set_level("INFO")
    signals = sign * 500 * recoveries(T1, K)
    fit = fitting.fit(signals, protocol=PROTOCOL, models=["ir"])["ir"]
    np.testing.assert_allclose(fit.params["T1"], T1, rtol=2e-4)
    np.testing.assert_allclose(fit.predict(), signals, atol=0.05)
    assert "have kept their sign" in caplog.text and ("upside down" in caplog.text) == (sign < 0)


def test_options_that_contradict_signed_data():
    signals = recoveries(T1, K)
    for options in ({"sigma": 0.01}, {"noise_floor": 0.01}, {"sigma": 0.01, "fix": {"polarity": 1}}):
        with pytest.raises(InputError, match="signed data have normal noise"):
            fitting.fit(signals, protocol=PROTOCOL, models=["ir"], **options)
    with pytest.warns(FitWarning, match="polarity=0 fits them with a curve that is never negative"):
        fitting.fit(signals, protocol=PROTOCOL, models=["ir"], fix={"polarity": 0})


def test_a_little_noise_below_zero_does_not_make_magnitudes_signed():
    signals = abs(recoveries(T1, K)) + np.random.default_rng(0).normal(0, 0.03, (len(T1), len(TI)))
    assert signals.min() < 0
    assert np.median(fitting.fit(signals, protocol=PROTOCOL, models=["ir"])["ir"].mse) < 0.03**2


@pytest.mark.slow
def test_complex_data_have_one_phase_and_no_frequency():
    phase = np.linspace(-3, 3, len(T1))
    result = fitting.fit(np.exp(1j * phase)[:, None] * recoveries(T1, K), protocol=PROTOCOL, use_phase=True)
    for name, truth in (("T1", T1), ("inversion", K), ("phase", phase), ("frequency", 0)):
        np.testing.assert_allclose(result["ir"].params[name], truth, rtol=1e-3, atol=1e-4)
    assert result["tempered_ir"].mse.max() < 1e-8


def test_a_repetition_time_that_varies_is_fitted_by_ir_alone():
    protocol = {"ti": TI, "tr": TI + 0.8}
    signals = abs(recoveries(T1, K) + (K - 1)[:, None] * np.exp(-protocol["tr"] / T1[:, None]))
    with pytest.warns(FitWarning, match="skipped fractional_ir and tempered_ir: the repetition time varies"):
        result = fitting.fit(signals, protocol=protocol)
    assert list(result) == ["ir"]
    np.testing.assert_allclose(result["ir"].params["T1"], T1, rtol=1e-3)
    np.testing.assert_allclose(result["ir"].predict(), signals, atol=1e-4)
    with pytest.raises(InputError, match="a fractional recovery cannot describe"):
        fitting.fit(signals, protocol=protocol, models=["fractional_ir"])


@pytest.mark.slow
def test_the_posterior_covers_exponential_recoveries_and_does_not_call_them_fractional():
    rng = np.random.default_rng(0)
    t1 = np.exp(rng.uniform(-1, 0.7, 400))
    signals = abs(recoveries(t1, 1.9) + rng.normal(0, 0.02, (400, len(TI), 2)) @ [1, 1j])
    fit = fitting.fit(signals, protocol=PROTOCOL, sigma=0.02, posterior=True)["ir"]
    assert np.mean(fit.probability < 0.05) < 0.02
    assert 0.92 < np.mean((fit.posterior["T1"].low < t1) & (t1 < fit.posterior["T1"].high)) < 0.98


@pytest.mark.slow
def test_gradients_through_the_model_and_through_its_fit():
    def total(alpha, solver):
        return MODELS["tempered_ir"](1, 0.8, alpha, 1.9, 0.5)(TI, solver).sum()

    difference = (abs(exact(TI, 0.8, 0.7001, 0.5, 1.9)) - abs(exact(TI, 0.8, 0.6999, 0.5, 1.9))).sum() / 2e-4
    for solver in ("contour", "soe"):
        assert jax.grad(total)(0.7, solver) == pytest.approx(difference, rel=2e-3)

    signal, change = abs(recoveries(0.8, 1.9)), (abs(recoveries(0.8001, 1.9)) - abs(recoveries(0.7999, 1.9))) / 2e-4
    gradient = jax.grad(lambda y: fitting.differentiable_fit(y, model="ir", protocol=PROTOCOL).T1)(signal)
    assert gradient @ change == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("unit", [1, 100])
def test_vfa_takes_b1_as_a_ratio_or_in_percent(unit):
    a0, t1, b1 = spoiled_tissues(30)
    given = np.r_[0, unit * b1[1:]]
    fit = fitting.fit(spoiled_signals(a0, t1, b1), protocol=FLIPS, known={"B1": given})["vfa"]
    assert fit.status[0] == fitting.Status.NOT_FINITE
    np.testing.assert_allclose(fit.params["T1"], np.r_[np.nan, t1[1:]], rtol=1e-4)
    np.testing.assert_allclose(fit.params["A0"][1:], a0[1:], rtol=1e-4)


def test_vfa_says_what_it_lacks():
    a0, t1, _ = spoiled_tissues(30)
    signals = spoiled_signals(a0, t1, np.ones(30))
    with pytest.warns(FitWarning, match="B1 was taken as 1 in vfa"):
        np.testing.assert_allclose(fitting.fit(signals, protocol=FLIPS)["vfa"].params["T1"], t1, rtol=1e-4)
    with pytest.raises(InputError, match="vfa needs the repetition time"):
        fitting.fit(signals, protocol={"flip": FLIPS["flip"]})
    with pytest.raises(InputError, match="B1 map is not above 0"):
        fitting.fit(signals, protocol=FLIPS, known={"B1": np.zeros(30)})


def test_vfa_doubts_settings_that_would_scale_t1():
    a0, t1, _ = spoiled_tissues(30)
    signals = spoiled_signals(a0, t1, np.ones(30))
    with pytest.raises(InputError, match="tr is both fixed and a column"):
        fitting.fit(signals, protocol=FLIPS, fix={"tr": 0.03})
    with pytest.raises(InputError, match="tr must be in seconds"):
        fitting.fit(signals, protocol={"flip": FLIPS["flip"]}, fix={"tr": 15})
    with pytest.warns(FitWarning, match="B1 is typically 0.60, which is far from 1"):
        fitting.fit(signals, protocol=FLIPS, known={"B1": np.full(30, 60.0)})
