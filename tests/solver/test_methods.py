import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma

import jaxtemper as jt
from jaxtemper.soe import ExponentialSum

METHODS = [jt.L1(), jt.FastL1(), jt.WSGL(2), jt.FastTrapezoid()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


def relaxation(ts, alpha, rho, k):
    return jnp.exp(-rho * ts) * jt.mittag_leffler(-k * ts**alpha, alpha)


def nonlinear_truth(t, alpha):
    return jnp.exp(-0.5 * t) * (1 + t**alpha + t ** (2 * alpha) + t ** (4 * alpha))


def nonlinear(t, u, alpha):
    powers = alpha * jnp.array([1.0, 2.0, 4.0])
    derivative = jnp.exp(-0.5 * t) * jnp.sum(gamma(powers + 1) / gamma(powers + 1 - alpha) * t ** (powers - alpha))
    return derivative + nonlinear_truth(t, alpha) ** 2 - u**2


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["non-smooth", "nonlinear"])
@pytest.mark.parametrize(
    ("method", "alphas"),
    [
        (jt.L1(), (0.4, 0.8)),
        (jt.FastL1(1e-11, decades=29), (0.4, 0.8)),
        (jt.WSGL(0), (0.7, 0.9)),
        (jt.WSGL(2), (0.8, 0.9)),
        (jt.FastTrapezoid(1e-12, decades=28), (0.2, 0.5, 0.99, 1.0)),
    ],
    ids=repr,
)
def test_each_method_has_the_order_it_declares(method, alphas, problem):
    def error(alpha, steps):
        ts = jt.graded_mesh(1.0, steps, method.grading(alpha))
        if problem == "nonlinear":
            f, truth = nonlinear, nonlinear_truth(ts, alpha)
        else:
            f, truth = jt.Diagonal(-2.0), relaxation(ts, alpha, 0.5, 2.0)
        return abs(jt.solve(f, 1.0, ts, alpha=alpha, rho=0.5, args=jnp.asarray(alpha), method=method).us - truth).max()

    for alpha in alphas:
        assert np.log2(error(alpha, 2048) / error(alpha, 4096)) == pytest.approx(float(method.order(alpha)), abs=0.1)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9, 1e-13])
def test_the_kernel_meets_its_tolerance(tol):
    betas, ts = np.array([0, 1e-3, 0.1, 0.5, 0.9, 1.0]), np.geomspace(7e-12, 7.0, 3000)
    rates, weights = ExponentialSum.plan(tol, 12, np.dtype(float))(jnp.asarray(betas), jnp.asarray(7.0))
    approximation = np.exp(-ts[:, None] * np.asarray(rates).T) @ np.asarray(weights)
    assert abs(approximation * ts[:, None] ** betas - 1).max() < tol


def test_fast_l1_is_l1_without_tempering_on_any_mesh():
    ts = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 2, 700)))
    fast, plain = (jt.solve(jt.Diagonal(-2 - 9j), 1.0, ts, alpha=0.7, method=m).us for m in (jt.FastL1(1e-12), jt.L1()))
    np.testing.assert_allclose(fast, plain, atol=1e-11)


@pytest.mark.slow
def test_at_alpha_one_the_methods_are_the_classical_ones():
    ts, n = np.linspace(0, 1, 51), np.arange(51)
    for method, factor in ((jt.FastL1(), 1 / 1.06), (jt.L1(), 1 / 1.06), (jt.FastTrapezoid(), 0.97 / 1.03)):
        np.testing.assert_allclose(
            jt.solve(jt.Diagonal(-3.0), 1.0, ts, alpha=1, method=method).us, factor**n, atol=1e-9
        )


def test_the_trapezoid_rule_does_not_damp_precession():
    ts = jt.graded_mesh(1.0, 400, 1.5)
    truth = abs(relaxation(1.0, 0.99, 0.0, 40j))
    kept = [abs(jt.solve(jt.Diagonal(-40j), 1.0, ts, alpha=0.99, method=m).us[-1]) / truth for m in METHODS[1::2]]
    assert kept[0] < 0.3
    assert kept[1] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@each_method
def test_gradients_in_both_modes_converge_to_the_closed_form(method):
    point = jnp.array([0.8, 0.5, 1.5, 2.0])

    def final(p, steps):
        ts = jt.graded_mesh(1.0, steps, method.grading(0.8))
        return jt.solve(lambda t, u, k: -k * u, p[2], ts, alpha=p[0], rho=p[1], args=p[3], method=method).us[-1]

    truth = jax.grad(lambda p: p[2] * relaxation(1.0, p[0], p[1], p[3]))(point)
    reverse, forward = jax.jit(jax.grad(final), static_argnums=1), jax.jit(jax.jacfwd(final), static_argnums=1)
    coarse, fine = (abs(gradient - truth).max() for gradient in (reverse(point, 100), forward(point, 800)))
    assert fine < 1e-3
    assert fine < coarse / 6 < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1::2], ids=repr)
def test_gradients_at_alpha_one_and_rho_zero_with_a_traced_mesh(method):
    def final(p, ts):
        return jt.solve(jt.Diagonal(-2.0), 1.0, ts, alpha=p[0], rho=p[1], method=method).us[-1]

    points = jnp.array([[1.0, 0.0], [0.5, 1.0]])
    found = jax.jit(jax.vmap(jax.grad(final), (0, None)))(points, jt.graded_mesh(1.0, 4000, 3.0))
    truth = jax.vmap(jax.grad(lambda p: relaxation(1.0, p[0], p[1], 2.0)))(points)
    np.testing.assert_allclose(found, truth, atol=2e-3)


@pytest.mark.slow
@each_method
def test_pytrees_with_an_order_for_each_component(method):
    def f(t, u, args):
        return {"spin": -(1 + 3j) * u["spin"], "pair": -2 * u["pair"]}

    alpha, rho = {"spin": 0.9, "pair": jnp.array([0.7, 1.0])}, {"spin": 0.0, "pair": 0.5}
    ts = jt.graded_mesh(1.0, 1200, method.grading(0.7))
    us = jt.solve(f, {"spin": 1.0, "pair": jnp.ones(2)}, ts, alpha=alpha, rho=rho, method=method).us
    assert us["pair"].dtype == np.float64
    np.testing.assert_allclose(us["spin"], relaxation(ts, 0.9, 0.0, 1 + 3j), atol=5e-3)
    np.testing.assert_allclose(us["pair"][-1], relaxation(1.0, alpha["pair"], 0.5, 2.0), atol=1e-3)


@pytest.mark.slow
@each_method
def test_strong_tempering_does_not_overflow(method):
    ts = jt.graded_mesh(10.0, 600, method.grading(0.8))
    us = jt.solve(jt.Diagonal(-1.0), 1.0, ts, alpha=0.8, rho=100.0, method=method).us
    np.testing.assert_allclose(us, relaxation(ts, 0.8, 100.0, 1.0), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:3], ids=repr)
def test_the_derivative_of_sampled_data(method):
    ts = np.asarray(jt.graded_mesh(1.0, 1000, method.grading(0.8)))
    us = np.exp(-0.5 * ts)[:, None] * (1 + ts[:, None] ** np.array([1.6, 3.0]))
    truth = np.exp(-0.5) * gamma(np.array([2.6, 4.0])) / gamma(np.array([1.8, 3.2]))

    def final(alpha):
        return jt.tempered_derivative(us, ts, alpha=alpha, rho=0.5, method=method)[-1]

    np.testing.assert_allclose(final(0.8), truth, rtol=2e-3)
    np.testing.assert_allclose(jax.jacrev(final)(0.8), (final(0.8001) - final(0.7999)) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_methods_refuse_or_warn_about_what_they_cannot_do():
    term, uniform, graded = jt.Diagonal(-1.0), jt.graded_mesh(1.0, 20), jt.graded_mesh(1.0, 20, 8.0)

    def traced_status(method):
        return jax.jit(lambda ts: jt.solve(term, 1.0, ts, alpha=0.5, method=method).status)(graded)

    with pytest.raises(ValueError, match="uniform"):
        jt.solve(term, 1.0, graded, alpha=0.5, method=jt.WSGL(2))
    assert traced_status(jt.WSGL(2)) == traced_status(jt.FastL1(decades=3)) == jt.Status.UNSUITABLE_MESH
    with pytest.warns(jt.PrecisionWarning, match="ill-conditioned"):
        jt.solve(term, 1.0, uniform, alpha=0.1, method=jt.WSGL(8), throw=False)
    with pytest.raises(ValueError, match="integral"):
        jt.tempered_derivative(uniform, uniform, alpha=0.5, method=jt.FastTrapezoid())
    with jax.enable_x64(False), pytest.warns(jt.PrecisionWarning, match="float32"):
        us = jt.solve(jt.Diagonal(-1.0), 1.0, np.linspace(0, 1, 400), alpha=0.5, method=jt.FastL1(1e-9)).us
    assert us.dtype == np.float32
    assert float(us[-1]) == pytest.approx(0.427584, abs=1e-3)
