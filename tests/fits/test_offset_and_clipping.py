import jax
import numpy as np
import pytest
from support import ROOT, TE, needs_scans, nist_spheres, real_voxels, volume

import fitting
from fitting import FitWarning, Status
from fitting.noise.clipping import find_ceilings

FREE = {"bounds": {"C": (0, np.inf)}}
NONE = {"fix": {"C": 0}}


def noisy(curve, sigma, count=300):
    return curve + sigma * np.random.default_rng(0).standard_normal((count, len(curve)))


def t2(signals, te=TE, **options):
    return fitting.fit(signals, te, ["mono"], **options)["mono"].params["T2"]


@pytest.mark.parametrize("truth", [0.05, 0.1, 0.6])
def test_a_decay_that_has_not_reached_a_floor_keeps_its_time_in_every_model(truth):
    ripple = np.append(1.03, np.ones(len(TE) - 1))
    signals = noisy(1000 * ripple * np.exp(-TE / truth), 10)
    result, without = fitting.fit(signals, TE), fitting.fit(signals, TE, **NONE)
    np.testing.assert_allclose(result["mono"].params["T2"], without["mono"].params["T2"], rtol=0.1)
    assert np.median(t2(signals, **FREE)) < 0.9 * np.median(without["mono"].params["T2"])
    for name, fit in result.items():
        assert np.median(fit.decay_time / without[name].decay_time) == pytest.approx(1, abs=0.1)
        assert (fit.params["C"] <= result.offset_limit).all()
    assert (result["tempered"].mse <= result["fractional"].mse).all()
    assert (result["fractional"].mse <= result["mono"].mse).all()


@pytest.mark.parametrize("floor", ["plateau", "high plateau", "one channel", "eight channels"])
def test_a_floor_is_still_fitted(floor):
    decay, rng = 1000 * np.exp(-TE / 0.008), np.random.default_rng(1)
    if "plateau" in floor:
        signals = noisy(decay + (700 if "high" in floor else 80), 10)
    else:
        others = rng.chisquare(15 if "eight" in floor else 1, (300, len(TE)))
        signals = np.sqrt(noisy(decay, 25) ** 2 + 25**2 * others)
    assert np.mean(abs(t2(signals) / t2(signals, **FREE) - 1) < 0.01) > 0.95


@pytest.mark.parametrize("offset", [30, 100, 400])
def test_the_rule_draws_no_edge(offset):
    truth = np.geomspace(0.005, 0.3, 800)
    steps = np.diff(np.log(t2(1000 * np.exp(-TE / truth[:, None]) + offset)))
    assert 0 < steps.min() < steps.max() < 0.06


def test_the_users_bounds_win():
    signal = 1000 * np.exp(-TE / 0.1) + 300
    for options in (FREE, {"fix": {"C": 300}}, {"bounds": {"C": (0, 500)}}):
        result = fitting.fit(signal, TE, ["mono"], **options)
        assert (result["mono"].params["T2"], result.offset_limit) == (pytest.approx(0.1), None)


def test_the_deviations_know_of_the_limit():
    fit = fitting.fit(noisy(1000 * np.exp(-TE / 0.06), 10, 1000), TE, ["mono"])["mono"]
    assert np.median(fit.sd["T2"]) == pytest.approx(fit.params["T2"].std(), rel=0.2)


@pytest.mark.slow
def test_the_differentiable_fit_follows_the_rule():
    signal = 1000 * np.exp(-TE / 0.03) + 90

    def fitted(gain):
        return fitting.differentiable_fit(signal + gain, TE).T2

    value, slope = jax.jit(lambda: jax.jvp(fitted, (0.0,), (1.0,)))()
    low, middle, high = t2(signal + np.array([[-0.5], [0], [0.5]]))
    assert (value, slope) == pytest.approx((middle, high - low), rel=1e-3)


@pytest.mark.slow
def test_the_demo_phantom_is_recovered_as_well_as_with_a_free_offset():
    labels, te = volume(ROOT / "data/labels.nii.gz"), np.arange(1, 31) / 500
    signals, rows = volume(ROOT / "data/phantom.nii.gz")[labels > 0], (labels[labels > 0] - 1) // 3
    ruled, free = fitting.fit(signals, te), fitting.fit(signals, te, **FREE)
    for row, model in enumerate(ruled):
        for name in ruled[model].params:
            truth = volume(ROOT / f"data/truth_{'tau' if name == 'T2' else name}.nii.gz")[labels > 0]
            new, old = (np.mean(abs(result[model].params[name] - truth)[rows == row]) for result in (ruled, free))
            assert new <= 1.05 * old, (model, name)


@needs_scans
@pytest.mark.parametrize("echoes", [slice(1, None), slice(1, 16, 2)], ids=["without the first", "eight"])
def test_the_long_spheres_of_a_real_phantom_stay_long(echoes, tmp_path):
    signals, te, labels = nist_spheres(tmp_path)
    signals, te = signals[labels <= 8][:, echoes], te[echoes]
    np.testing.assert_allclose(t2(signals, te), t2(signals, te, **NONE), rtol=0.1)


@needs_scans
def test_a_real_six_echo_train_keeps_its_time():
    signals = real_voxels("rat_brain_gre")[0][:, :6]
    assert np.median(t2(signals, TE[:6])) == pytest.approx(np.median(t2(signals, TE[:6], **NONE)), rel=0.02)


@pytest.mark.slow
def test_clipped_samples_count_for_nothing():
    signals = np.minimum(noisy(7000 * np.exp(-TE / 0.02), 8, 50), 4095)
    with pytest.warns(FitWarning, match="4095 look clipped"):
        result = fitting.fit(signals, TE, **FREE)
    assert np.median(result["mono"].params["T2"]) == pytest.approx(0.02, rel=0.01)
    assert np.median(t2(signals, clipped_at=None, **FREE)) > 0.025

    rest = fitting.fit(signals[:, 3:], TE[3:], **FREE)
    for measure in ("mse", "aicc", "bic"):
        np.testing.assert_allclose(getattr(result["mono"], measure), getattr(rest["mono"], measure), rtol=1e-6)
    np.testing.assert_allclose(result["mono"].sd["T2"], rest["mono"].sd["T2"], rtol=1e-3)
    assert np.median(result["tempered"].mse / rest["tempered"].mse) == pytest.approx(1, abs=1e-3)


def test_a_voxel_with_too_few_samples_left_is_flagged_for_the_models_that_need_more():
    left = np.array([15, 6, 4, 3, 0])
    signals = np.where(np.arange(15) < 15 - left[:, None], 4095, 4000 * np.exp(-TE / 0.03))
    result = fitting.fit(signals, TE, clipped_at=4095)
    for fit, needed in zip(result.values(), (4, 5, 7), strict=True):
        np.testing.assert_array_equal(fit.status == Status.CLIPPED, left < needed)
        np.testing.assert_array_equal(np.isnan(fit.params["A0"]), left < needed)
    assert result.best_model.tolist() == [1, 1, 1, 0, 0]


def test_ceilings_are_found_where_they_are_and_nowhere_else():
    rng = np.random.default_rng(0)
    amplitudes, times = rng.uniform(500, 1500, (2000, 1)), rng.uniform(0.02, 0.1, (2000, 1))
    signals = amplitudes * np.exp(-TE / times)
    assert set(find_ceilings(np.minimum(signals, 1000.5))) == {1000.5}
    only_the_first = np.minimum(signals, signals[:, 1].max() + 1)
    assert find_ceilings(only_the_first)[0] == only_the_first.max()
    slopes = np.linspace(1, 1.3, 15)
    np.testing.assert_allclose(find_ceilings(np.minimum(signals, 900 * slopes))[:4], 900 * slopes[:4])

    regions = np.repeat(signals[:20], 50, axis=0)
    from_zero = 1000 * np.exp(-(TE - TE[0]) / times)
    normalised = signals + rng.normal(0, 50, signals.shape)
    for unclipped in (signals, signals.round(), regions, from_zero, normalised / normalised.max(1, keepdims=True)):
        assert find_ceilings(unclipped) is None
