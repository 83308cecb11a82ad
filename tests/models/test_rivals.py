import numpy as np
import pytest
from support import SCANS, TE, decays, needs_scans, nist_spheres, real_voxels

import fitting
from benchmarks import dense_search
from fitting import MODELS, InputError, Protocol
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan

TRAIN = 0.01 * np.arange(1, 33)
TRUTHS = {
    "stretched": dict(T2=0.02, beta=0.7),
    "biexp": dict(T2short=0.006, T2long=0.04, fraction=0.3),
    "gaussian": dict(T2=0.05, width=40.0),
    "precessing": dict(T2prime=0.07, alpha=0.9, omega=100.0),
}


@pytest.fixture(scope="module")
def everything():
    """One voxel of each rival, without noise, and some noisy monoexponential ones."""
    exact = [MODELS[name](A0=2.0, **values)(TE) for name, values in TRUTHS.items()]
    signals = np.vstack([*exact, decays(60)[0]])
    return signals, fitting.fit(signals, TE, [*reversed(TRUTHS), "tempered", "mono"], bounds={"C": (0, np.inf)})


@pytest.mark.parametrize("name", ["stretched", "biexp", "gaussian"])
def test_a_rival_is_its_formula(name):
    formula, _ = dense_search.rivals(TE[-1])[name]
    times = np.append(TE[::-1], 0)
    found = MODELS[name](A0=3.0, **TRUTHS[name], C=0.5)(times)
    np.testing.assert_allclose(found, 3 * formula(times, *TRUTHS[name].values()) + 0.5)


def test_precessing_is_tempered_without_tempering():
    values = TRUTHS["precessing"]
    np.testing.assert_allclose(MODELS["precessing"](1.0, **values)(TE), fitting.Tempered(1.0, rho=0.0, **values)(TE))


@pytest.mark.parametrize("T1", [1.0, 0.3])
def test_epg_is_a_sum_of_isochromats(T1):
    T2, angle = np.array([0.004, 0.05, 0.05, 0.9, 0.2]), np.array([130.0, 180.0, 150.0, 50.0, 95.0])
    found = MODELS["epg"].given(T1=T1)(A0=1.0, T2=T2, angle=angle)(TRAIN)
    np.testing.assert_allclose(found, dense_search.isochromats(TRAIN, T2[:, None], angle[:, None], T1), atol=1e-12)


@pytest.mark.slow
def test_each_rival_recovers_its_truth_and_wins_there(everything):
    _, result = everything
    assert result.codes == {"mono": 1, "tempered": 3, "stretched": 4, "biexp": 5, "gaussian": 6, "precessing": 7}
    for voxel, (name, truth) in enumerate(TRUTHS.items()):
        assert result.best_model[voxel] == result.codes[name]
        for parameter, value in truth.items():
            assert result[name].params[parameter][voxel] == pytest.approx(value, rel=1e-4)
        model = result[name].model(voxel)
        assert model([result[name].decay_time[voxel]])[0] - model.C == pytest.approx(2 / np.e, rel=1e-3)


def test_rivals_nest_and_report_the_mse_of_their_parameters(everything):
    signals, result = everything
    assert (result["tempered"].mse <= result["precessing"].mse).all()
    for fit in result.values():
        assert (fit.mse <= result["mono"].mse).all()
        np.testing.assert_allclose(fit.mse, np.mean((fit.predict(TE) - signals) ** 2, axis=1), rtol=1e-5, atol=1e-14)


def test_a_rivals_deviations_are_its_cramer_rao_bounds():
    tissue = MODELS["biexp"](A0=1.0, **TRUTHS["biexp"], C=0.1)
    signals = tissue(TE)[None] + 1e-4 * np.random.default_rng(0).standard_normal((400, len(TE)))
    fit = fitting.fit(signals, TE, ["biexp"], bounds={"C": (0, 1)})["biexp"]
    bounds = fitting.sensitivity(tissue, TE, 1e-4).crb
    np.testing.assert_allclose([np.sqrt(np.mean(sd**2)) for sd in fit.sd.values()], bounds, rtol=0.05)
    np.testing.assert_allclose([values.std() for values in fit.params.values()], bounds, rtol=0.1)


@pytest.mark.parametrize("bounds", [{}, {"T2short": (0.02, None)}, {"T2long": (None, 0.015)}, {"fraction": (0.8, 1)}])
def test_the_short_time_is_never_the_longer(bounds, everything):
    signals, _ = everything
    fit = fitting.fit(signals, TE, ["biexp"], bounds=bounds)["biexp"]
    assert (fit.params["T2short"] <= fit.params["T2long"]).all()
    for name, (low, high) in bounds.items():
        assert (low or 0) <= fit.params[name].min() <= fit.params[name].max() <= (high or np.inf)
    np.testing.assert_allclose(fit.mse, np.mean((fit.predict(TE) - signals) ** 2, axis=1), rtol=1e-5, atol=1e-14)


def test_one_model_fits_only_what_it_needs():
    def fitted(*models):
        return [task.label for task in Plan.checked(Protocol.of({"te": TRAIN}), Choices(models)).tasks]

    assert fitted("biexp") == ["mono", "biexp"]
    assert fitted("tempered") == ["mono", "fractional", "tempered"]
    assert fitted("tempered", "precessing") == ["mono", "fractional", "precessing", "tempered"]


def test_epg_knows_which_echoes_of_the_train_it_was_given():
    def train(te, acquired=None, **fix):
        constants = (
            Plan.checked(Protocol.of({"te": te}), Choices(["epg"], fix=fix), train=acquired).models["epg"].constants
        )
        return pytest.approx((constants["first"], constants["spacing"], constants["count"]))

    assert train(TRAIN[1:]) == (0.01, 0.01, 32)
    assert train(TRAIN[1::2], acquired=TRAIN) == (0.01, 0.01, 32)
    assert train(TRAIN[::2], spacing=0.01) == (0.01, 0.01, 31)
    assert train(TRAIN + 0.003) == (0.013, 0.01, 32)


@pytest.mark.parametrize(
    ("te", "options", "message"),
    [
        (np.geomspace(0.01, 0.3, 8), dict(models=["epg"]), "evenly spaced"),
        (TRAIN[::2], dict(models=["epg"]), "fix its spacing"),
        (TRAIN, dict(models=["epg"], fix={"T1": -1}), "T1 to be positive"),
        (TRAIN, dict(models=["biexp"], fix={"T2short": 0.1, "T2long": 0.05}), "cannot exceed"),
        (TRAIN, dict(models=["biexp"], fix={"alpha": 1}), "not a parameter"),
    ],
)
def test_what_a_rival_cannot_fit_is_refused(te, options, message):
    with pytest.raises(InputError, match=message):
        fitting.fit(np.ones(len(te)), te, **options)


@pytest.mark.slow
@needs_scans
@pytest.mark.parametrize("name", ["stretched", "biexp", "gaussian"])
def test_a_dense_scipy_search_finds_no_better_minimum(name):
    signals, search = real_voxels("rat_brain_gre")[0][:12], dense_search.Search(name, TE, samples=4000)
    found = fitting.fit(signals, TE, [name], bounds={"C": (0, np.inf)})[name].mse
    assert (found <= 1.01 * np.array([search.lowest_mse(signal, parts=2) for signal in signals])).all()


@pytest.mark.slow
@needs_scans
def test_epg_explains_the_monoexponential_phantom(tmp_path):
    signals, te, labels = nist_spheres(tmp_path)
    result = fitting.fit(signals, te, ["mono", "fractional", "tempered", "epg"], fix={"C": 0})
    reference = np.loadtxt(SCANS / "nist_philips_dicom/spheres.csv", delimiter=",", skiprows=1)[:8, 1] / 1000
    found = [np.median(result["epg"].params["T2"][labels == label]) for label in range(1, 9)]
    np.testing.assert_allclose(found, reference, rtol=0.15)
    assert np.mean(result.best_model[labels <= 8] == 3) < 0.1
