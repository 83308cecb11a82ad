from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares
from support import SCANS, TE, decays, needs_scans, real_voxels, volume

import fitting
from benchmarks.optimizers import further_gain
from fitting import FitWarning, InputError, Status
from fitting.engine import starts
from fitting.engine.descent import Descent
from fitting.simulation import simulate


@pytest.fixture(scope="module")
def signals():
    return decays(200)[0]


@pytest.fixture(scope="module")
def result(signals):
    return fitting.fit(signals, TE)


def assert_nested(result):
    assert (result["tempered"].mse <= result["fractional"].mse).all()
    assert (result["fractional"].mse <= result["mono"].mse).all()


def assert_mse_follows_from_parameters(result, signals):
    for fit in result.values():
        np.testing.assert_allclose(fit.mse, np.mean((fit.predict(result.te) - signals) ** 2, axis=-1), rtol=1e-5)


def test_models_nest_and_report_the_mse_of_their_parameters(result, signals):
    assert_nested(result)
    assert_mse_follows_from_parameters(result, signals)


@pytest.mark.slow
@needs_scans
@pytest.mark.parametrize(
    ("scan", "share"), [("rat_brain_gre", 0.99), ("kidney_gre_siemens", 0.99), ("human_brain_se", 0.97)]
)
def test_the_best_known_minimum_is_found_in_real_scans(scan, share):
    signals, te, best = real_voxels(scan)
    result = fitting.fit(signals, te, bounds={"C": (0, np.inf)})
    assert np.mean(result["tempered"].mse <= 1.01 * best["tempered"]) >= share
    for name in ("mono", "fractional"):
        assert (result[name].mse <= 1.0001 * best[name]).all()
    assert_nested(result)
    assert_mse_follows_from_parameters(result, signals)


@pytest.mark.slow
@needs_scans
def test_the_scan_solver_agrees_with_the_contour_on_the_rat():
    folder = SCANS / "rat_brain_gre"
    signals = volume(folder / "mag.nii.gz")[volume(folder / "mask.nii.gz") > 0][::11][:1000]
    stepped, contour = (fitting.fit(signals, TE, solver=solver) for solver in ("soe", "contour"))
    for name in ("fractional", "tempered"):
        assert np.mean(abs(stepped[name].mse ** 0.5 - contour[name].mse ** 0.5) < 1e-3 * signals.max(1)) >= 0.95
    assert (stepped["tempered"].mse != contour["tempered"].mse).mean() > 0.9
    assert_nested(stepped)
    assert_mse_follows_from_parameters(stepped, signals)


def test_mono_agrees_with_scipy(result, signals):
    for voxel, y in enumerate(signals[:10]):
        options = dict(bounds=([0, 1e-4, 0], [10, 10, result.offset_limit[voxel]]), xtol=1e-14, ftol=1e-14, gtol=1e-14)
        truth = least_squares(lambda p, y=y: p[0] * np.exp(-TE / p[1]) + p[2] - y, [1, 0.03, 0], **options).x
        np.testing.assert_allclose([values[voxel] for values in result["mono"].params.values()], truth, atol=1e-5)


def test_noise_free_fits_recover_the_truth():
    phantom = simulate((5, 5, 1), TE, sigma=0.0, seed=0)
    inside = phantom.labels > 0
    result, labels = fitting.fit(phantom.signals[inside], TE), phantom.labels[inside]
    assert result.best_model.tolist() == ((labels + 2) // 3).tolist()
    for code, fit in enumerate(result.values(), 1):
        own = result.best_model == code
        for name, values in fit.params.items():
            truth = phantom.truth["tau" if name == "T2" else name][inside]
            np.testing.assert_allclose(values[own], truth[own], rtol=1e-3, atol=0.01 * (name == "C"), err_msg=name)


def test_results_do_not_depend_on_scale_chunks_neighbours_or_echo_order(result, signals):
    order, echoes = np.random.default_rng(0).permutation(len(signals))[:77], np.arange(len(TE))[::-1]
    shuffled = fitting.fit(signals[order][:, echoes], TE[echoes], chunk_size=30)
    for name, values in result["tempered"].params.items():
        np.testing.assert_array_equal(shuffled["tempered"].params[name], values[order])
    for scale in (3e-4, 8e6):
        scaled = fitting.fit(scale * signals, TE)["tempered"]
        np.testing.assert_allclose(scaled.mse / scale**2, result["tempered"].mse, rtol=1e-6)
        np.testing.assert_allclose(scaled.params["alpha"], result["tempered"].params["alpha"], atol=1e-5)


def test_bad_voxels_are_flagged_and_taint_nothing(result, signals):
    spoilt = signals.copy()
    spoilt[0, 3], spoilt[1, 0], spoilt[2], spoilt[3], spoilt[4] = np.nan, np.inf, 0, 7, -signals[4] - 1
    expected = [Status.NOT_FINITE, Status.NOT_FINITE, Status.NO_SIGNAL, Status.CONSTANT, Status.NO_SIGNAL]
    found = fitting.fit(spoilt, TE)
    assert not found.best_model[:5].any()
    for name, fit in found.items():
        assert fit.status[:5].tolist() == expected
        assert np.isnan(fit.model(slice(5))(TE)).all()
        np.testing.assert_array_equal(fit.mse[5:], result[name].mse[5:])


def test_any_shape_of_voxels(signals):
    for shape in ((), (0,), (2, 3)):
        data = signals[: int(np.prod(shape))].reshape(*shape, len(TE))
        assert fitting.fit(data, TE, ["mono"])["mono"].params["T2"].shape == shape


RANGES = {"A0": (0.7, 0.8), "C": (0.1, 0.2), "T2": (0.05, 0.06), "tau": (0.05, 0.06), "T2prime": (0.05, 0.06)}
RANGES |= {"alpha": (0.6, 0.7), "rho": (3.0, 4.0), "omega": (20.0, 30.0)}


@pytest.mark.slow
@pytest.mark.parametrize("name", RANGES)
def test_every_parameter_can_be_bounded_or_fixed(name, signals):
    (low, high), model = RANGES[name], "mono" if name == "T2" else "tempered"
    bounded = fitting.fit(signals[:40], TE, [model], bounds={name: (low, high)})
    fixed = fitting.fit(signals[:40], TE, [model], fix={name: high})
    assert ((low <= bounded[model].params[name]) & (bounded[model].params[name] <= high)).all()
    assert (fixed[model].params[name] == high).all()
    assert np.mean(bounded[model].mse <= 1.001 * fixed[model].mse) >= 0.95
    for result in (bounded, fixed):
        assert_mse_follows_from_parameters(result, signals[:40])


@pytest.mark.slow
def test_the_papers_procedure_keeps_to_its_ranges(result, signals):
    found = fitting.fit(signals, TE, procedure="paper")
    mono, tempered = found["mono"].params, found["tempered"].params
    starts = {"A0": mono["A0"], "T2prime": mono["T2"], "C": mono["C"], "alpha": found["fractional"].params["alpha"]}
    for name, start in starts.items():
        assert (abs(tempered[name] - start) <= 0.3 * start * (1 + 1e-12)).all()
    assert tempered["rho"].max() <= 1
    assert np.mean(result["tempered"].mse <= 1.001 * found["tempered"].mse) > 0.98
    assert (found["tempered"].mse < 0.99 * found["fractional"].mse).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "model"),
    [("adam", "fractional"), ("lbfgs", "fractional"), (optax.rmsprop(1e-3), "mono"), (optax.lbfgs(), "mono")],
)
def test_other_optimizers_reach_the_same_minima(optimizer, model, result, signals):
    with jax.numpy_rank_promotion("allow"):
        found = fitting.fit(signals, TE, [model], optimizer=optimizer)
    assert np.mean(found[model].mse < 1.01 * result[model].mse) >= 0.97


@pytest.mark.slow
@needs_scans
@pytest.mark.parametrize(("solver", "optimizer"), [("contour", "adam"), ("contour", "lbfgs"), ("soe", "adam")])
def test_a_gradient_methods_status_is_true_both_ways(solver, optimizer):
    signals, te, _ = real_voxels("kidney_gre_siemens")
    default, found = (fitting.fit(signals[:150], te, **o) for o in ({}, {"solver": solver, "optimizer": optimizer}))
    for label, fit in found.items():
        assert np.mean((fit.status == Status.CONVERGED) & (fit.mse <= 1.01 * default[label].mse)) >= 0.97, label
    converged = np.flatnonzero(found["tempered"].status == Status.CONVERGED)[:40]
    assert max(further_gain(found, signals, te, voxel) for voxel in converged) < 0.01


def test_a_voxel_that_runs_out_of_steps_says_so_however_small_they_are(signals, result):
    creeping = optax.stateless(lambda updates, params: tuple(0 * update + 1e-12 for update in updates))
    found = fitting.fit(signals[:8], TE, ["mono"], optimizer=creeping)["mono"]
    is_short = found.mse > (1 + 1e-5) * result["mono"].mse[:8]
    assert is_short.sum() > 4
    assert (found.status[is_short] == Status.STEP_LIMIT).all()


def test_too_few_echoes_skip_a_model_unless_it_was_named():
    te = np.array([0.0145, 0.0385, 0.0625])
    with pytest.warns(FitWarning) as caught:
        found = fitting.fit(np.exp(-te / 0.03), te)
    assert list(found) == ["mono"]
    assert found["mono"].params["T2"] == pytest.approx(0.03)
    assert [str(warning.message)[:14] for warning in caught] == ["C is fixed at ", "fractional was", "tempered was s"]
    with pytest.raises(InputError, match="tempered cannot be fitted"):
        fitting.fit(np.ones(3), te, ["tempered"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(te=TE[1:]), "14 echo times"),
        (dict(te=-TE), "not negative"),
        (dict(models=["triexp"]), "unknown model"),
        (dict(optimizer="newton"), "unknown optimizer"),
        (dict(bounds={"alpha": (0.9, 0.5)}), "above its upper bound"),
        (dict(fix={"alpha": 1.5}), "alpha must lie between"),
        (dict(fix={"T2": 0}), "must be positive"),
        (dict(fix={"beta": 1}), "not a parameter"),
        (dict(fix={"C": 0}, bounds={"C": (0, 1)}), "both bounded and fixed"),
        (dict(fix={"tau": 0.1, "T2prime": 0.1}), "only one"),
        (dict(workers=0), "at least 1"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        fitting.fit(**dict(signals=np.ones(15), te=TE) | change)


@pytest.mark.slow
@pytest.mark.parametrize(("t2", "noise"), [(0.003, 0.02), (0.006, 0.02), (0.03, 0.02), (0.5, 0.005), (0.5, 0.05)])
def test_one_bin_finds_what_the_whole_dictionary_does(t2, noise, monkeypatch):
    signals = np.exp(-TE / t2) + noise * np.random.default_rng(0).standard_normal((600, len(TE)))
    found = fitting.fit(signals, TE, bounds={"C": (0, np.inf)})["tempered"].mse
    monkeypatch.setattr(starts, "_LEAST_IN_PLANE", np.inf)
    with_all = fitting.fit(signals, TE, bounds={"C": (0, np.inf)})["tempered"].mse
    assert np.mean(found <= 1.01 * with_all) >= 0.99


def test_leaving_out_the_last_step_changes_no_minimum(signals, result, monkeypatch):
    adapted = Descent._adapted
    monkeypatch.setattr(Descent, "_adapted", lambda self, rule: replace(adapted(self, rule), trusts_prediction=False))
    with_every_step = fitting.fit(signals, TE)
    assert (result["mono"].params["T2"] != with_every_step["mono"].params["T2"]).any()
    for label in ("mono", "fractional"):
        np.testing.assert_allclose(result[label].mse, with_every_step[label].mse, rtol=1e-6)
    assert np.mean(result["tempered"].mse <= 1.001 * with_every_step["tempered"].mse) >= 0.99
