"""A protocol's columns reach a model's arguments by name."""

import jax.numpy as jnp
import numpy as np
import pytest
from own_models import TIME, joint, spoiled
from support import FLIPS, TE, decays, spoiled_signals, spoiled_tissues

import fitting
from fitting import FitWarning, InputError, Protocol

GRID = {"te": np.repeat([0.09, 0.05, 0.07], 4), "b": np.tile([1000, 0, 500, 2000], 3)}
T2, D = np.array([0.04, 0.08, 0.2]), np.array([7e-4, 1.5e-3, 3e-3])


def joint_signals(protocol):
    return 900 * np.exp(-np.outer(1 / T2, protocol["te"]) - np.outer(D, protocol["b"]))


def test_a_model_of_te_and_b_recovers_both_of_its_parameters():
    result = fitting.fit(joint_signals(GRID), protocol=GRID, models=[joint])
    fit = result["joint"]
    np.testing.assert_allclose([fit.params["T2"], fit.params["D"]], [T2, D], rtol=1e-6)
    assert not fit.params["C"].any() and fit.decay_time is None
    assert (result.te.tolist(), result.b.tolist()) == (GRID["te"].tolist(), GRID["b"].tolist())
    np.testing.assert_allclose(fit.predict(), joint_signals(GRID), rtol=1e-6)
    other = {"b": [0, 3000, 100], "te": 0.12}
    np.testing.assert_allclose(fit.predict(other), joint_signals(other | {"te": [0.12] * 3}), rtol=1e-5)
    np.testing.assert_allclose(fit.model()(GRID), joint_signals(GRID), rtol=1e-6)
    with pytest.raises(InputError, match="b varies too, so give a whole protocol"):
        fit.predict([0.01, 0.02])


def test_shells_are_averaged_only_where_the_other_columns_agree():
    twice = {"te": np.tile(GRID["te"], 2), "b": np.append(GRID["b"], GRID["b"])}
    signals = joint_signals(twice) + np.repeat([3.0, -3.0], 12)
    result = fitting.fit(signals, protocol=twice, models=[joint])
    assert result.weights.tolist() == [2] * 12
    np.testing.assert_allclose(result["joint"].params["D"], D, rtol=1e-6)


@pytest.mark.slow
def test_the_phase_grows_with_te_while_b_varies_too():
    signals = joint_signals(GRID) * np.exp(1j * (0.7 + 2 * np.pi * 9.0 * GRID["te"]))
    found = fitting.fit(signals, protocol=GRID, models=[joint], use_phase=True)["joint"].params
    np.testing.assert_allclose([found["T2"], found["D"], found["frequency"]], [T2, D, [9.0] * 3], rtol=1e-5)


def test_te_as_a_column_is_te():
    signals = decays(4)[0]
    plain = fitting.fit(signals, TE, ["mono"])["mono"]
    for protocol in ({"te": TE}, {"tr": 2.0, "te": TE}):
        fit = fitting.fit(signals, models=["mono"], protocol=protocol)["mono"]
        np.testing.assert_array_equal([fit.params["T2"], fit.params["C"]], [plain.params["T2"], plain.params["C"]])
        np.testing.assert_array_equal(fit.predict([0.01, 0.02]), plain.predict([0.01, 0.02]))


@pytest.mark.slow
def test_a_released_models_first_argument_gets_te_whatever_it_is_called():
    @fitting.model(T2=TIME)
    def odd(flip, T2, te=1.0):
        return te * jnp.exp(-flip / T2)

    signals = np.exp(-TE / 0.02)
    assert fitting.fit(signals, TE, [odd])["odd"].params["T2"] == pytest.approx(0.02)


@pytest.mark.slow
def test_an_argument_with_a_default_takes_its_column_if_there_is_one():
    @fitting.model(T2=TIME)
    def saturated(t, T2, tr=100.0):
        return (1 - jnp.exp(-tr / 1.0)) * jnp.exp(-t / T2)

    signals = 500 * (1 - np.exp(-0.5)) * np.exp(-TE / 0.02)
    fit = fitting.fit(signals, protocol={"te": TE, "tr": 0.5}, models=[saturated])["saturated"]
    assert (fit.params["A0"], fit.params["T2"]) == pytest.approx((500, 0.02))
    # The curve starts at 0.39, so it is soon at 1/e.
    assert fit.decay_time == pytest.approx(0.02 * (1 + np.log(1 - np.exp(-0.5))), rel=1e-3)


@pytest.mark.slow
def test_the_offset_is_0_unless_it_is_freed():
    A0, T1, _ = spoiled_tissues(3)
    signals = spoiled_signals(A0, T1, np.ones(3)) + 4
    options = {"protocol": FLIPS, "models": [spoiled], "known": {"B1": 1}}
    assert not fitting.fit(signals, **options)["spoiled"].params["C"].any()
    for ends in ((0, None), (0, np.inf)):
        freed = fitting.fit(signals, bounds={"C": ends}, **options)["spoiled"].params
        np.testing.assert_allclose([freed["C"], freed["T1"]], [[4] * 3, T1], rtol=1e-5)


def test_a_column_that_a_model_ignores_is_pointed_out():
    with pytest.warns(FitWarning, match="mono ignores b"):
        fitting.fit(joint_signals(GRID), protocol=GRID, models=["mono"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"protocol": {"flip": FLIPS["flip"]}}, "spoiled needs the column tr, which is missing"),
        ({"protocol": {"ti": np.arange(6), "tr": 1}}, "spoiled needs the column flip"),
        ({"te": TE[:6]}, "missing column flip"),
        ({"protocol": {"flip": [3, 20], "tr": 0.015}}, "the protocol has 2 rows"),
        ({"protocol": FLIPS | {"tr": [0.01, 0.02]}}, "column flip has 6 rows, but tr has 2"),
        ({"protocol": FLIPS | {"tr": "short"}}, "column tr must hold numbers"),
        ({"protocol": FLIPS | {"tr": -1}}, "repetition times must be finite and not negative"),
        ({"protocol": {"flip": [3] * 6, "tr": 0.015}}, "nothing else varies"),
        ({"protocol": [3, 20]}, "must name its columns"),
        ({"protocol": FLIPS, "te": TE[:6]}, "not both"),
        ({"protocol": {"tr": TE[:6]}, "models": None}, "no built-in model describes repetition times"),
        ({"protocol": FLIPS, "models": ["mono"]}, "it needs echo times that vary"),
        ({"protocol": {"te": TE[:6], "b": 500 * np.arange(6)}, "models": ["mono", "adc"]}, "fit them separately"),
    ],
)
def test_a_faulty_protocol_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fitting.fit(np.arange(1.0, 7), **{"models": [spoiled]} | arguments)


def test_a_first_argument_that_names_no_column_is_not_guessed():
    @fitting.model(T1=TIME)
    def recovery(t, T1):
        return 1 - jnp.exp(-t / T1)

    with pytest.raises(InputError, match="no column t, which is the first argument of recovery"):
        fitting.fit(np.arange(1.0, 7), protocol={"ti": TE[:6], "te": 0.01}, models=[recovery])


def test_a_protocol_comes_back_from_its_record():
    protocol = Protocol.of(GRID | {"dose": -2}, weights=np.arange(1, 13))
    assert Protocol.from_record(protocol.record()) == protocol
    assert dict(protocol.in_order)["b"].tolist() == sorted(GRID["b"])
