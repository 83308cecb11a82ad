import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import TE, decays, python_blocks

import fitting
import jaxtemper as jt
from fitting import InputError, Parameter, Protocol
from fitting.noise.magnitude import add_noise
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan

TIME = Parameter(0.001, 1.0, unit="s", log=True)


@fitting.model(T=TIME, beta=Parameter(0.3, 1.0))
def my_decay(t, T, beta):
    return jnp.exp(-((t / T) ** beta))


TISSUE = my_decay(A0=100.0, T=0.02, beta=0.8)


def test_it_finds_what_the_same_built_in_model_finds():
    signals = decays(100)[0]
    result = fitting.fit(signals, TE, (my_decay, "stretched", "mono"))
    own, built_in = result["my_decay"], result["stretched"]
    assert result.codes == {"mono": 1, "stretched": 4, "my_decay": 9}
    np.testing.assert_allclose(own.mse, built_in.mse, rtol=1e-5)
    np.testing.assert_allclose(own.decay_time, own.params["T"], rtol=1e-6)
    np.testing.assert_allclose(own.sd["T"], built_in.sd["T2"], rtol=0.02)


@pytest.mark.slow
def test_bounds_and_cross_validation_apply():
    signals = decays(20)[0]
    fit = fitting.fit(signals, TE, my_decay, bounds={"T": (0.001, 0.015)}, fix={"beta": 0.9})["my_decay"]
    assert (fit.params["beta"] == 0.9).all()
    assert fit.params["T"].max() == pytest.approx(0.015, rel=1e-14)
    options = dict(fix={"beta": 1}, bounds={"T2": (0.001, 1)}, cross_validate=True)
    result = fitting.fit(signals, TE, ("mono", my_decay), **options)
    np.testing.assert_allclose(result["my_decay"].loo_mse, result["mono"].loo_mse, rtol=1e-3)


@pytest.mark.slow
def test_rician_noise_applies():
    signals = add_noise(np.tile(TISSUE(TE), (1000, 1)), 5.0, np.random.default_rng(0))
    fit = fitting.fit(signals, TE, [my_decay], sigma=5.0, fix={"C": 0})["my_decay"]
    assert np.median(fit.params["beta"]) == pytest.approx(0.8, abs=0.02)


def test_an_echo_at_time_zero_has_a_slope():
    te = TE - TE[0]
    assert fitting.fit(TISSUE(te), te, [my_decay])["my_decay"].params["beta"] == pytest.approx(0.8)
    assert np.isfinite(fitting.sensitivity(TISSUE, te).crb).all()


@pytest.mark.slow
def test_sensitivity_and_design():
    x = (TE / 0.02) ** 0.8
    by_beta = -100 * np.exp(-x) * x * np.log(TE / 0.02)
    np.testing.assert_allclose(fitting.sensitivity(TISSUE, TE).jacobian[:, 2], by_beta)
    assert fitting.design_echoes(TISSUE, 6, 0.001, 0.1, 0.001, fixed=["C"]).gain > 1.2


@pytest.mark.slow
def test_its_fit_can_be_differentiated():
    def fitted(signal):
        return fitting.differentiable_fit(signal, TE, my_decay, fix={"C": 0}).beta

    value, gradient = jax.jit(jax.value_and_grad(fitted))(TISSUE(TE))
    assert value == pytest.approx(0.8)
    # Without residuals, the fit's derivative is the Jacobian's pseudo-inverse.
    jacobian = fitting.sensitivity(TISSUE, TE, fixed=["C"]).jacobian
    np.testing.assert_allclose(gradient, np.linalg.pinv(jacobian)[2], rtol=1e-5)


def two_pools_by_laplace(t, alpha, rate, exchange, free_rate=12, rho=3):
    def transform(s):
        orders = [(s + rho) ** alpha, s + rho]
        system = mpmath.matrix(
            [[orders[0] + rate + exchange, -exchange], [-exchange, orders[1] + free_rate + exchange]]
        )
        return sum(mpmath.lu_solve(system, [order / (s + rho) / 2 for order in orders]))

    return float(mpmath.invertlaplace(transform, t, method="talbot"))


@pytest.mark.slow
def test_the_manuals_model_without_a_closed_form_is_recovered_through_the_scan():
    exec(python_blocks("docs/models.md")[1], names := {})
    truth = dict(alpha=0.8, rate=40.0, exchange=15.0)
    signal = [100 * two_pools_by_laplace(t, **truth) for t in TE]
    fit = fitting.fit(signal, TE, [names["two_pools"]], fix={"C": 0})["two_pools"]
    assert {name: fit.params[name] for name in truth} == pytest.approx(truth, rel=0.02)
    assert two_pools_by_laplace(float(fit.decay_time), **truth) == pytest.approx(1 / np.e, rel=1e-3)


def test_an_edit_to_what_it_calls_is_never_missed():
    settings = {"speed": 1.0}
    helper = jax.jit(lambda x: jnp.exp(-settings["speed"] * x))
    plain = fitting.model(T=TIME)(renamed(lambda t, T: helper(t / T)))
    for speed in (1.0, 2.0):
        settings["speed"] = speed
        assert fitting.fit(np.exp(-TE / 0.02), TE, [plain])["mine"].params["T"] == pytest.approx(0.02 * speed)


def test_an_edit_to_a_large_table_is_never_missed():
    """From JAX 0.12, a program's text leaves such an array out."""
    table = np.ones(700)
    plain = fitting.model(T=TIME)(renamed(lambda t, T: jnp.exp(-jnp.interp(t, jnp.arange(700.0), table) * t / T)))
    for speed in (1.0, 2.0):
        table = np.full(700, speed)
        assert fitting.fit(np.exp(-TE / 0.02), TE, [plain])["mine"].params["T"] == pytest.approx(0.02 * speed)


@pytest.mark.slow
def test_the_fingerprint_follows_the_code_inside_a_solve_and_nothing_else():
    settings = {"speed": 1.0}

    def slope(t, u, T):
        return -settings["speed"] * u / T

    @fitting.model(T=TIME)
    def stepped(t, T):
        return jt.solve(slope, 1.0, jnp.append(0, t), alpha=1.0, args=T, method=jt.L1()).us[1:]

    def fingerprint():
        return Plan.checked(Protocol.of({"te": TE}), Choices([stepped])).models["stepped"].fingerprint

    first, again = fingerprint(), fingerprint()
    settings["speed"] = 2.0
    assert first == again != fingerprint()


@pytest.mark.slow
def test_a_constant_is_set_by_fix_and_a_contained_model_is_never_better():
    @fitting.model(T=TIME, share=Parameter(0, 1), contains={"mono": {"T": "T2", "share": 0}})
    def pools(t, T, share, short=0.001):
        return (1 - share) * jnp.exp(-t / T) + share * jnp.exp(-t / short)

    signals = np.vstack([0.7 * np.exp(-TE / 0.03) + 0.3 * np.exp(-TE / 0.006), decays(30)[0]])
    result = fitting.fit(signals, TE, ["mono", pools], fix={"short": 0.006})
    assert result["pools"].params["share"][0] == pytest.approx(0.3)
    assert (result["pools"].mse <= result["mono"].mse).all()


def test_a_decay_that_never_reaches_one_over_e_has_no_such_time():
    plateau = fitting.model(T=TIME)(renamed(lambda t, T: 0.5 + 0.5 * jnp.exp(-t / T)))
    fit = fitting.fit(plateau(1.0, 0.02)(TE), TE, [plateau], fix={"C": 0})["mine"]
    assert fit.params["T"] == pytest.approx(0.02)
    assert np.isnan(fit.decay_time)


def renamed(function, name="mine"):
    function.__name__ = name
    return function


def exponential(t, T):
    return jnp.exp(-t / T)


@pytest.mark.parametrize(
    ("function", "declared", "message"),
    [
        (lambda t, T: jnp.exp(-t[0] / T), {}, r"returned shape \(\)"),
        (lambda t, T: jnp.exp(-t[:, None] / T), {}, r"returned shape \(15, 1\)"),
        (lambda t, T: None, {}, "returned a NoneType"),
        (lambda t, T: jnp.exp(-TE / T), {}, "however many"),
        (lambda t, T: jnp.exp(-1j * t / T), {}, "complex"),
        (lambda t, T: np.exp(-t / T), {}, r"calls NumPy.*test_own_models.py, line \d+"),
        (lambda t, T: t * math.exp(T), {}, "Python number"),
        (lambda t, T: t if T > 0.1 else -t, {}, "jnp.where"),
        (lambda t, T: t.missing, {}, "AttributeError"),
        (lambda t, T: jnp.sqrt(0.5 - T) * t, {}, "NaN or infinity inside its bounds, at T = 0.[5-9]"),
        (lambda t, T, w: jnp.sin(w * t) / (w * t), {"w": Parameter(0, 9)}, "NaN.* w = 0;"),
        (lambda t, T, b: t, {}, "takes b; declare it"),
        (lambda t, T: t, {"b": TIME}, "declares b"),
        (lambda t, T, b: t, {"b": (0, 1)}, "must declare b as fitting.Parameter"),
        (lambda t, T, C: t, {"C": TIME}, "adds A0 and C itself"),
        (lambda t, T, mse: t, {"mse": TIME}, "called mse"),
        (lambda t, T, T_sd: t, {"T_sd": TIME}, "would both be mine_T_sd"),
        (lambda t, T: t, {"T": Parameter(1, 0)}, "low first"),
        (lambda t, T: t, {"T": Parameter(0, 1, log=True)}, "positive lower bound"),
        (lambda t, T: jnp.exp(-2 * t / T), {"contains": {"mono": {"T": "T2"}}}, "is not mono"),
    ],
)
def test_a_faulty_model_gets_one_message_that_names_it(function, declared, message):
    with pytest.raises(InputError, match=message) as caught:
        fitting.fit(np.ones(15), TE, [fitting.model(**{"T": TIME} | declared)(renamed(function))])
    assert "mine" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_names_may_not_clash():
    def called(name):
        return fitting.model(T=TIME)(renamed(lambda t, T: jnp.exp(-t / T), name))

    for models, message in (
        ([called("biexp")], "biexp has the name of a built-in"),
        ([called("tempered_rho0")], "tempered_rho0 has the name of a built-in"),
        ([called("twin"), called("twin")], "two of the models are called twin"),
        ([exponential], "decorate it"),
    ):
        with pytest.raises(InputError, match=message):
            fitting.fit(np.ones(15), TE, models)
