"""Fits of complex signals, against closed forms, mpmath, SciPy and simulated truths."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import TE, series

import fitting
from fitting.simulation import acquire

BAND = 1 / (TE[1] - TE[0])
TEMPERED = fitting.Tempered.with_phase()


def carrier(frequency, phase, te=TE):
    return np.exp(1j * (np.asarray(phase)[..., None] + 2 * np.pi * np.multiply.outer(frequency, te)))


def noise(shape, sigma, seed=0):
    return sigma * np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def mono(signals, te=TE, **options):
    return fitting.fit(signals, te, ["mono"], use_phase=True, **options)["mono"]


def test_the_frequency_is_found_anywhere_in_the_band_and_aliases_into_it():
    frequency, phase = np.linspace(-0.995, 0.995, 200) * BAND, np.linspace(-3.1, 3.1, 200)
    fit = mono(500 * np.exp(-TE / 0.02) * carrier(frequency, phase))
    aliased = (frequency + BAND / 2) % BAND - BAND / 2
    np.testing.assert_allclose(fit.params["frequency"], aliased, atol=1e-6)
    np.testing.assert_allclose(fit.params["phase"][frequency == aliased], phase[frequency == aliased], atol=1e-6)
    np.testing.assert_allclose(fit.params["T2"], 0.02, rtol=1e-6)
    assert set(fit.params) == {"A0", "T2", "frequency", "phase"}


def test_the_optimum_and_its_deviations_are_scipys_and_the_mse_is_of_one_channel():
    signals = np.exp(-TE / 0.03) * carrier(np.full(3000, 40.0), np.ones(3000)) + noise((3000, len(TE)), 0.05)
    fit, names = mono(signals), ("A0", "T2", "frequency", "phase")
    found = least_squares(
        lambda p: (p[0] * np.exp(-TE / p[1]) * carrier(p[2], p[3]) - signals[0]).view(float),
        [1, 0.03, 40, 1],
        ftol=1e-14,
    )
    np.testing.assert_allclose([fit.params[name][0] for name in names], found.x, rtol=1e-4)
    assert fit.mse.mean() * 30 / 26 == pytest.approx(0.05**2, rel=0.02)
    for name in names:
        assert np.median(fit.sd[name]) == pytest.approx(fit.params[name].std(), rel=0.06)
    np.testing.assert_allclose(np.mean(abs(fit.predict(TE) - signals) ** 2, axis=1) / 2, fit.mse)


def test_the_frequency_may_be_bounded_or_fixed_and_the_echoes_uneven_or_shuffled():
    signal = np.exp(-TE / 0.02) * carrier(400.0, 0.5)
    assert mono(signal, bounds={"frequency": (300, 500)}).params["frequency"] == pytest.approx(400)
    assert mono(signal, fix={"frequency": 399}).params["frequency"] == 399
    uneven = np.random.default_rng(0).permutation(TE + 0.0008 * np.sin(np.arange(15) ** 2))
    assert mono(np.exp(-uneven / 0.02) * carrier(-170.0, 2.0, uneven), uneven).params["frequency"] == pytest.approx(
        -170
    )


def test_bad_voxels_and_clipped_samples():
    signals = np.tile(np.exp(-TE / 0.03) * carrier(20.0, 3.0), (3, 1))
    signals[0, 3], signals[1] = complex(1, np.nan), 0
    signals[2] *= np.minimum(1, 0.7 / abs(signals[2]))
    fit = mono(signals, clipped_at=0.7)
    assert fit.status.tolist() == [fitting.Status.NOT_FINITE, fitting.Status.NO_SIGNAL, fitting.Status.CONVERGED]
    assert fit.params["T2"][2] == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": np.ones(15)}, "needs complex signals"),
        ({"sigma": 1.0}, "cannot be Rician"),
        ({"fix": {"C": 0}}, "'C' is not a parameter"),
        ({"fix": {"phase": 0}}, "always fitted freely"),
        ({"phase_planes": True}, "signals that are an image"),
        ({"models": [TEMPERED], "use_phase": False}, "give use_phase=True"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fitting.InputError, match=message):
        fitting.fit(**{"signals": carrier(1.0, 0.0), "te": TE, "use_phase": True} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({}, 1e-4), ({"solver": "soe"}, 0.05), ({"optimizer": "lbfgs"}, 0.05), ({"optimizer": "adam"}, 0.05)],
)
def test_omega_has_its_sign_by_every_route(options, tolerance):
    omegas = np.array([-90.0, 60.0])
    decays = [[np.exp(-6 * t) * complex(series(-(1 / 0.08 + 1j * w) * t**0.85, 0.85)) for t in TE] for w in omegas]
    signals = 800 * np.array(decays) * carrier(np.array([25.0, -110.0]), np.array([1.0, -2.0]))
    fit = fitting.fit(signals, TE, ["tempered"], use_phase=True, **options)["tempered"]
    np.testing.assert_allclose(fit.params["omega"], omegas, rtol=tolerance)
    np.testing.assert_allclose(fit.params["alpha"], 0.85, rtol=tolerance)
    np.testing.assert_allclose(fit.params["frequency"], [25, -110], rtol=tolerance)


@pytest.mark.slow
def test_every_built_in_model_and_option_nests_as_it_does_for_magnitudes():
    signals = np.exp(-TE / 0.03) * carrier(np.linspace(-99, 99, 12), np.zeros(12)) + noise((12, len(TE)), 0.01)
    result = fitting.fit(signals, TE, list(fitting.MODELS), use_phase=True, attribute=True)
    for fit in result.values():
        assert (fit.mse <= result["mono"].mse).all()
        np.testing.assert_allclose(np.mean(abs(fit.predict(TE) - signals) ** 2, axis=1) / 2, fit.mse, rtol=1e-5)
    checked = fitting.fit(signals, TE, use_phase=True, procedure="paper", cross_validate=True)["mono"]
    assert 1.1 < np.mean(checked.loo_mse / checked.mse) < 1.9


@fitting.model(T=fitting.Parameter(0.005, 0.2, "s", log=True), chirp=fitting.Parameter(-2e3, 2e3))
def chirped(t, T, chirp):
    return jnp.exp(-t / T + 1j * chirp * t**2)


@pytest.mark.slow
def test_a_users_model_may_be_complex_and_magnitudes_then_get_its_modulus():
    signal = 5 * np.exp(-TE / 0.04 - 900j * TE**2) * carrier(30.0, 1.0)
    fit = fitting.fit(signal, TE, [chirped], use_phase=True)["chirped"]
    assert (fit.params["chirp"], fit.params["frequency"], fit.decay_time) == pytest.approx((-900, 30, 0.04), rel=1e-5)
    assert fitting.fit(signal, TE, [chirped])["chirped"].params["T"] == pytest.approx(0.04)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.05, 0.004])
def test_intervals_cover_truths_from_the_prior(sigma):
    rng, count = np.random.default_rng(0), 500
    bounds = {"A0": (0.8, 1.2), "tau": (0.03, 0.15), "alpha": (0.7, 1), "rho": (0, 15), "omega": (-100, 100)}
    # Stratified, since a parameter that the data hardly see is covered just as often as its truths lie in the middle.
    ranges = bounds | {"tau": np.log(bounds["tau"]), "frequency": (-99, 99), "phase": (-2, 2)}
    truth = {name: low + (high - low) * (rng.permutation(count) + 0.5) / count for name, (low, high) in ranges.items()}
    truth["tau"] = np.exp(truth["tau"])
    values = TEMPERED.with_all_forms(truth)
    signals = np.asarray(TEMPERED(*(values[name] for name in TEMPERED.parameters()))(TE)) + noise(
        (count, len(TE)), sigma
    )
    options = {"posterior": True, "prior": "flat", "noise_level": sigma, "bounds": bounds}
    found = fitting.fit(signals, TE, ["tempered"], use_phase=True, **options)["tempered"].posterior
    for name, values in truth.items():
        assert np.mean((found[name].low < values) & (values < found[name].high)) == pytest.approx(0.95, abs=0.03), name


@pytest.mark.slow
def test_an_interval_stays_narrow_where_the_frequency_and_the_phase_wrap_round():
    signals = np.exp(-TE / 0.03) * carrier(np.full(50, BAND / 2), np.full(50, np.pi)) + noise((50, len(TE)), 0.02)
    found = mono(signals, posterior=True, noise_level=0.02).posterior
    assert (found["frequency"].high - found["frequency"].low).max() < 1
    assert (found["phase"].high - found["phase"].low).max() < 0.2
    assert abs(found["frequency"].median).max() <= BAND / 2


@pytest.mark.slow
def test_the_planes_go_and_the_curvature_that_all_voxels_share_stays():
    alpha = np.repeat([0.8, 0.93], 16)[:, None, None] * np.ones((32, 24, 1))
    image, frequency = acquire(np.asarray(TEMPERED(1000.0, 0.07**alpha, alpha, 5.0, 80.0)(TE)), TE, sigma=3, seed=1)
    fits = [fitting.fit(image, TE, ["tempered"], use_phase=True, phase_planes=on)["tempered"] for on in (True, False)]
    assert np.median(fits[0].mse) < 9 < np.median(fits[1].mse) / 10
    assert np.median(abs(fits[0].params["alpha"] - alpha)) < 0.02
    assert np.median(fits[0].params["omega"]) == pytest.approx(80, rel=0.1)
    assert np.median(abs(fits[0].params["frequency"] - frequency)) < 1.5


@pytest.mark.parametrize("by_slice", [False, True])
def test_planes_that_wrap_round_many_times(by_slice):
    rng, (x, y, z) = np.random.default_rng(0), np.indices((24, 24, 3))
    offsets, ramps = rng.uniform(-1, 1, (2, 3 if by_slice else 1, len(TE))) * [[[3]], [[0.5]]]
    errors = np.exp(1j * (offsets + ramps * y[..., None]))
    image = np.exp(-TE / 0.03) * carrier(3.0 * x + 9 * z, y / 9) * errors + noise((24, 24, 3, len(TE)), 0.02)
    assert np.median(mono(image, phase_planes=True).mse) < 0.02**2


def test_the_phase_sharpens_the_bounds_as_differences_say():
    study = fitting.sensitivity(fitting.Mono(2.0, 0.03), TE, 0.1, fixed=["C"], use_phase=True)
    power = (2 * np.exp(-TE / 0.03)) ** 2
    spread = power @ (TE - power @ TE / power.sum()) ** 2
    assert study.names == ("A0", "T2", "frequency", "phase")
    np.testing.assert_allclose(study.crb[1:3], 0.1 / np.sqrt(spread) * np.array([0.03**2, 1 / (2 * np.pi)]))


@pytest.mark.slow
def test_sensitivity_and_design_show_what_the_phase_buys():
    tissue = fitting.Tempered(1000.0, 0.08, 0.85, 6.0, 70.0)
    plain, full = (fitting.sensitivity(tissue, TE, 10, use_phase=on) for on in (False, True))
    assert full.crb[2] < plain.crb[2] / 2
    above, below = (TEMPERED(1000.0, 0.08, 0.85, 6.0, 70.0 + step)(TE) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(full.jacobian[:, 4], (above - below) / 2e-4, rtol=1e-6)
    assert fitting.design_echoes(tissue, 8, 0.002, 0.08, 0.002, targets=["alpha"], use_phase=True).gain > 1.05


@pytest.mark.slow
def test_a_decay_that_underflows_is_no_perfect_fit():
    te = 0.0012 + 0.001 * np.arange(6)
    signals = np.exp(-te / 0.02 + 2j * np.pi * np.linspace(-300, 300, 500)[:, None] * te) + noise((500, 6), 0.02)
    fit = fitting.fit(signals, te, "water_fat", use_phase=True, field_strength=3, known={"dominant": -1})["water_fat"]
    assert fit.mse.max() < 0.05**2
