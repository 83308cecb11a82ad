"""The T2 spectrum, against SciPy's solver and spins that follow the Bloch equations."""

import numpy as np
import pytest
from scipy.optimize import nnls

import fitting
from benchmarks import spectrum_peer
from benchmarks.spectrum import TE, pools
from benchmarks.spectrum_peer import GRID, decays, regularised
from fitting.report.spectra import fractional_share_below


def spectrum(signals, te=TE, **options):
    return fitting.fit(signals, te, ["spectrum"], **options)["spectrum"]


def assert_optimal(fit, signals, basis_at, weight=None):
    for voxel, signal in enumerate(signals):
        basis, penalty = basis_at(fit.params["angle"][voxel]), fit.weight[voxel] if weight is None else weight
        both = fit.amplitudes[voxel], regularised(basis, signal, penalty)
        ours, theirs = (np.sum((basis @ x - signal) ** 2) + penalty * x @ x for x in both)
        assert ours == pytest.approx(theirs, rel=1e-6)
    assert (fit.amplitudes >= 0).all() and (fit.status == fitting.Status.CONVERGED).all()


@pytest.fixture(scope="module")
def tissue():
    signals, mwf, angles = pools(600, snr=200, seed=1)
    return 1000 * signals, mwf, angles, spectrum(1000 * signals)


def test_the_default_weight_raises_the_misfit_by_two_percent(tissue):
    signals, *_, fit = tissue
    assert_optimal(fit, signals[:100], decays)
    least = [nnls(decays(angle), signal)[1] ** 2 for angle, signal in zip(fit.params["angle"], signals, strict=True)]
    np.testing.assert_allclose(fit.mse * len(TE) / least, 1.02, atol=0.002)
    np.testing.assert_allclose(np.mean((fit.predict() - signals) ** 2, axis=1), fit.mse, rtol=1e-9)


@pytest.mark.parametrize("fix", [{"weight": 0}, {"weight": 1e-7, "angle": 140}, {"weight": 3.0}])
def test_a_given_weight_reaches_scipys_optimum(tissue, fix):
    assert_optimal(spectrum(tissue[0][:60], fix=fix), tissue[0][:60], decays, fix["weight"])


def test_the_maps_summarise_the_amplitudes(tissue):
    fit = tissue[-1]
    np.testing.assert_allclose(fit.grid, GRID)
    np.testing.assert_allclose(fit.params["A0"], fit.amplitudes.sum(1))
    shares = fit.amplitudes / fit.params["A0"][:, None]
    np.testing.assert_allclose(fit.params["mwf"], shares[:, GRID <= 0.04].sum(1))
    np.testing.assert_allclose(fit.params["T2"], np.exp(shares @ np.log(GRID)))
    left = np.sum(shares * np.exp(-fit.decay_time[:, None] / GRID), axis=1)
    np.testing.assert_allclose(left, 1 / np.e, rtol=0.002)


def test_it_recovers_the_pools_as_the_scipy_loop_does_and_covers_them(tissue):
    signals, mwf, angles, fit = tissue
    theirs = np.array([spectrum_peer.fit(signal)[0] for signal in signals[:100]])
    assert np.corrcoef(fit.params["mwf"][:100], theirs)[0, 1] > 0.995
    assert np.sqrt(np.mean((fit.params["angle"] - angles) ** 2)) < 2.2
    assert 0.92 < np.mean(abs(fit.params["mwf"] - mwf) < 1.96 * fit.sd["mwf"]) < 0.99
    inside = ~fit.at_bound["angle"] & (angles < 165)
    assert 0.88 < np.mean((abs(fit.params["angle"] - angles) < 1.96 * fit.sd["angle"])[inside]) < 0.99


def test_curves_without_noise_give_their_pools():
    truth = [(150, [0.15, 0.85]), (180, [0.3, 0.7]), (120, [0, 1])]
    fit = spectrum([decays(angle, GRID[[5, 15]]) @ shares for angle, shares in truth])
    np.testing.assert_allclose(fit.params["mwf"], [0.15, 0.3, 0], atol=2e-3)
    np.testing.assert_allclose(fit.params["angle"], [150, 180, 120], atol=0.2)
    assert (fit.status == fitting.Status.CONVERGED).all()


def test_a_known_angle_is_used_and_one_above_180_is_mirrored(tissue):
    signals, angles = tissue[0][:40], tissue[2][:40]
    fit = spectrum(signals, known={"angle": np.where(np.arange(40) % 2, angles, 360 - angles)})
    np.testing.assert_allclose(fit.params["angle"], angles)
    assert_optimal(fit, signals, decays)
    assert spectrum(signals[:2], known={"angle": [0, 150]}).status.tolist() == [fitting.Status.NOT_FINITE, 1]


def test_results_depend_on_neither_chunks_nor_the_order_of_echoes(tissue):
    order = np.random.default_rng(0).permutation(len(TE))
    again = spectrum(tissue[0][:150, order], TE[order], chunk_size=37, workers=2)
    np.testing.assert_allclose(again.amplitudes, tissue[-1].amplitudes[:150], atol=1e-5)
    np.testing.assert_allclose(again.predict(), tissue[-1].predict()[:150, order], rtol=1e-7)


def test_clipped_echoes_are_left_out(tissue):
    signals = tissue[0][:30] / tissue[0][:30, 2:3] * 1000
    with np.errstate(invalid="ignore"):
        fit = spectrum(signals.clip(max=1001), clipped_at=1001)
    assert_optimal(fit, signals[:, 2:], lambda angle: decays(angle)[2:])


def test_cross_validation_refits_without_each_echo(tissue):
    signals, fix = tissue[0][:3], {"weight": 1e-3, "angle": 150}
    basis, fit = decays(150), spectrum(signals, fix=fix, cross_validate=True)
    for signal, found in zip(signals, fit.loo_mse, strict=True):
        errors = [
            basis[i] @ regularised(np.delete(basis, i, 0), np.delete(signal, i), 1e-3) - signal[i] for i in range(32)
        ]
        assert found == pytest.approx(np.mean(np.square(errors)), rel=1e-4)


def test_the_noise_floor_is_not_taken_for_fluid():
    noise = np.random.default_rng(0).normal(0, 0.03, (2, 300, len(TE)))
    signals = np.hypot(np.exp(-TE / 0.06) + noise[0], noise[1])
    plain, rician = (spectrum(signals, fix={"angle": 180}, sigma=sigma) for sigma in (None, 0.03))
    fluid = [np.median(fit.amplitudes[:, GRID > 0.3].sum(1)) for fit in (plain, rician)]
    assert fluid[0] > 0.02 and fluid[1] < 0.005


@pytest.mark.slow
def test_it_competes_by_aicc_but_has_no_posterior(tissue):
    result = fitting.fit(tissue[0][:64], TE, ["spectrum", "mono"], posterior=True)
    assert np.mean(result.best_model == result.codes["spectrum"]) > 0.9
    assert result["spectrum"].probability is None and (result["mono"].probability == 1).all()


def test_a_fractional_decay_is_the_mixture_that_is_drawn():
    edges = np.geomspace(1e-12, 1e9, 20_001)
    for alpha in (0.6, 0.9, 1.0):
        shares = np.diff(fractional_share_below(edges, 0.07, alpha))
        mixture = np.exp(-TE[:, None] / np.sqrt(edges[1:] * edges[:-1])) @ shares
        np.testing.assert_allclose(mixture, fitting.Fractional(A0=1, T2prime=0.07**alpha, alpha=alpha)(TE), atol=5e-4)


@pytest.mark.parametrize(
    ("te", "message"),
    [(TE[:12], "only 12 echoes.*can still be used"), (np.geomspace(0.01, 0.3, 32), "uneven.*still hold")],
)
def test_doubtful_echoes_get_a_warning_and_a_fit(te, message):
    with pytest.warns(fitting.FitWarning, match=message):
        fit = spectrum(np.exp(-te[:, None] / GRID[[5, 15]]) @ [0.2, 0.8], te)
    assert fit.params["mwf"] == pytest.approx(0.2, abs=0.01)


def test_a_late_first_echo_gives_a_t2_but_no_fraction():
    with pytest.warns(fitting.FitWarning, match="50 ms, is later than the cut-off of 40 ms"):
        fit = spectrum(np.exp(-5 * TE / GRID[20]), 5 * TE)
    assert np.isnan(fit.params["mwf"]) and fit.params["T2"] == pytest.approx(GRID[20], rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"te": TE[:5]}, "at least 6 echoes.*mono"),
        ({"te": TE**2, "fix": {"angle": 150}}, "evenly spaced"),
        ({"fix": {"weight": -1}}, "0 or more"),
        ({"fix": {"cutoff": 40}}, "in seconds"),
        ({"fix": {"T2_min": 10, "T2_max": 2000}}, "in seconds"),
        ({"fix": {"T2_min": 3}}, "must rise"),
        ({"fix": {"T2_count": 2.5}}, "whole number"),
        ({"fix": {"mwf": 0.1}}, "follows from"),
        ({"known": {"angle": 1.0}}, "in degrees"),
        ({"known": {"angle": 150}, "bounds": {"angle": (100, 170)}}, "choose one"),
        ({"posterior": True}, "no posterior"),
        ({"use_phase": True}, "leave out the phase"),
    ],
)
def test_refusals(options, message):
    te = options.get("te", TE)
    with pytest.raises(fitting.InputError, match=message):
        spectrum(np.exp(-te / 0.05) + 0j, **options)


def test_it_has_no_formula_to_study(tissue):
    with pytest.raises(fitting.InputError, match="no formula"):
        tissue[-1].model()
    with pytest.raises(fitting.InputError, match="no formula"):
        fitting.differentiable_fit(tissue[0][:2], TE, "spectrum")


def test_a_users_own_model_may_keep_the_name():
    @fitting.model(T=fitting.Parameter(0.01, 1.0))
    def spectrum(t, T):
        return 1 / (1 + t / T)

    result = fitting.fit(1 / (1 + TE / 0.1), TE, [spectrum])
    assert result.codes == {"spectrum": 9} and result["spectrum"].params["T"] == pytest.approx(0.1)
