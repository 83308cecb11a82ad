"""Padded echo trains, and the curves that a fit predicts."""

import numpy as np
import pytest
from support import TE, decays

import fitting
from fitting.engine.prediction import evaluate
from fitting.runtime.compiled import watching


def test_echoes_that_pad_a_train_have_no_weight():
    signals, t2 = decays(5, noise=0)
    fitting.fit(signals, TE, ["mono"])
    with watching((waits := []).append):
        for count in (13, 14):
            fit = fitting.fit(signals[:, -count:], TE[-count:], ["mono"], bounds={"C": (0, 1)})["mono"]
            np.testing.assert_allclose(fit.params["T2"], t2, rtol=1e-6)
    assert waits == []


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fractional", "tempered"])
def test_predictions_by_the_fits_own_programs_are_the_plain_models(model):
    fit = fitting.fit(decays(20)[0], TE)[model]
    times = np.random.default_rng(0).permutation([0, 0, *TE, *np.geomspace(1e-5, 0.3, 150)])
    expected = evaluate(fit.model(), times)
    np.testing.assert_allclose(fit.predict(times), expected, atol=1e-7)
    np.testing.assert_allclose(fit.predict(times, slice(3)), expected[:3], atol=1e-7)


def test_predictions_at_the_echoes_keep_the_order_in_which_they_were_given():
    order = np.random.default_rng(0).permutation(len(TE))
    fit = fitting.fit(decays(20)[0][:, order], TE[order])["tempered"]
    np.testing.assert_allclose(fit.predict(TE[order]), evaluate(fit.model(), TE[order]), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["contour", "soe"])
def test_the_time_zero_may_be_repeated(solver):
    te = np.r_[0, 0, TE]
    signals = evaluate(fitting.Fractional(A0=1.0, T2prime=0.04, alpha=0.8), te)
    fit = fitting.fit(signals, te, ["fractional"], solver=solver, fix={"C": 0})["fractional"]
    np.testing.assert_allclose([fit.params["T2prime"], fit.params["alpha"]], [0.04, 0.8], rtol=5e-3)
