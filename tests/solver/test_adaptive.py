"""The method that takes a tolerance, against closed forms and published values."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from reference_problems import PROBLEMS
from scipy.integrate import solve_ivp
from support import python_blocks, series

import jaxtemper as jt

TIGHT = jt.Adaptive(1e-11, 1e-12)
TS = np.array([0, 0.01, 0.5, 2.0])


def relax(t, u, k):
    return -k * u


def source_and_decay(t, u, args):
    return 1 - u


def assert_within(found, expected, tol):
    np.testing.assert_allclose(found, expected, rtol=100 * tol, atol=100 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_problems_meet_their_tolerance(name):
    f, alpha, u0, end, expected = PROBLEMS[name]
    # The loose and the tight program differ only in size, so the cheaper problems alone are run with both.
    for tol in (1e-8, 1e-11) if len(u0) > 2 else (1e-4, 1e-7, 1e-8, 1e-11):
        us = jt.solve(f, u0, [0, end], alpha=alpha, args=alpha, method=jt.Adaptive(tol, tol)).us
        assert_within(us[-1, : len(expected)], expected, tol)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-9, 1e-11])
def test_tempered_stiff_and_oscillating_decays_of_every_order(tol):
    alphas, rates = (grid.ravel() for grid in np.meshgrid([0.1, 0.3, 0.6, 0.9, 1.0], [1.0, 1e6, 1 + 20j]))

    def solve(alpha, k):
        return jt.solve(relax, 1.0, TS, alpha=alpha, rho=1.5, args=k, method=jt.Adaptive(tol, tol)).us

    exact = np.exp(-1.5 * TS) * np.asarray(jt.mittag_leffler(-rates[:, None] * TS ** alphas[:, None], alphas[:, None]))
    assert_within(jax.vmap(solve)(alphas, rates), exact, tol)


@pytest.mark.parametrize(("alpha", "rho", "end"), [(0.3, 2.0, 1000.0), (0.8, 2.0, 1000.0), (0.5, 1e4, 1e6)])
def test_the_steady_state_is_reached_in_long_steps(alpha, rho, end):
    solution = jt.solve(source_and_decay, 0.0, [0, end], alpha=alpha, rho=rho, method=TIGHT)
    assert float(solution.us[-1]) == pytest.approx(1 / (1 + rho**alpha), rel=1e-10)
    assert solution.completed_steps < 100


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "rate"), [(0.1, 50.0), (0.5, 50.0), (0.9, 5000.0)])
def test_fast_growth_is_not_mistaken_for_an_equilibrium(alpha, rate):
    def final(u0):
        return jt.solve(logistic, u0, [0, 1.0], alpha=alpha, args=rate, method=jt.Adaptive(1e-4, 1e-8)).us[-1]

    # Once u is near 1, its derivative is that of a jump at the start.
    assert float(final(0.01)) == pytest.approx(1 - 0.99 * float(mpmath.rgamma(1 - alpha)) / rate, abs=1e-3)


def logistic(t, u, rate):
    return rate * u * (1 - u)


def test_robertsons_reactions_against_a_classical_integrator():
    def robertson(t, u, args):
        a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return jnp.array([b - a, a - b - c, c])

    truth = solve_ivp(
        jax.jit(lambda t, u: robertson(t, u, None)), (0, 1e5), [1.0, 0, 0], "LSODA", rtol=1e-11, atol=1e-16
    )
    solution = jt.solve(robertson, [1.0, 0.0, 0.0], [0, 1e5], alpha=1.0, method=jt.Adaptive(1e-7, 1e-13))
    np.testing.assert_allclose(solution.us[-1], truth.y[:, -1], rtol=1e-6)
    assert solution.completed_steps < 150


def closed_form(alpha, rho, k, u0, end):
    return u0 * mpmath.exp(-rho * end) * series(-k * end**alpha, alpha)


@jax.jit
def final_value(p):
    alpha, rho, k, u0, end = p
    # f closes over k, as users write it.
    return jt.solve(lambda t, u, _: -k * u, u0, [0, end / 3, end], alpha=alpha, rho=rho, method=TIGHT).us[-1]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_match_the_closed_form(mode):
    points = np.array(
        [[0.7, 0.5, 2, 1.5, 1], [0.2, 0, 1.2, 1, 2], [1, 1, 4, 1, 1], [0.5, 0.5, 2, 0, 1], [2.5, 0, 1, 1, 1]]
    )
    found = jax.jit(jax.vmap(mode(final_value)))(points)
    for point, slopes in zip(points[:-1].tolist(), found, strict=False):
        with mpmath.workdps(30):
            expected = [
                float(mpmath.diff(closed_form, point, orders, h=1e-9)) for orders in np.eye(5, dtype=int).tolist()
            ]
        np.testing.assert_allclose(slopes, expected, rtol=1e-8, atol=1e-9)
    assert np.isnan(found[-1]).any() or not found[-1].any()


@pytest.mark.slow
def test_a_pytree_with_an_order_and_a_rate_for_each_component_and_a_late_start():
    def f(t, u, args):
        return {"a": -u["a"], "b": -2j * u["b"]}

    alpha, rho = {"a": np.array([0.4, 1.0]), "b": 0.8}, {"a": 0.0, "b": 3.0}
    us = jt.solve(
        f, {"a": np.ones(2), "b": 1.0}, 5 + TS, alpha=alpha, rho=rho, method=TIGHT, save_at=[7.0, 5.0, 5.5]
    ).us
    t = np.array([2, 0, 0.5])
    assert_within(us["a"], jt.mittag_leffler(-(t[:, None] ** alpha["a"]), alpha["a"][None]), 1e-11)
    assert_within(us["b"], np.exp(-3 * t) * jt.mittag_leffler(-2j * t**0.8, 0.8), 1e-11)


def test_declared_jumps_save_steps_and_catch_a_short_pulse():
    def pulse(t, u, width):
        return (t >= 5) * (t < 5 + width) - u

    def solve(width, jumps):
        return jt.solve(pulse, 0.0, [0, 5, 8], alpha=0.4, args=width, method=jt.Adaptive(1e-9, 1e-11, jump_ts=jumps))

    def exact(width):
        return float(series(-((3 - width) ** 0.4), 0.4) - series(-(3**0.4), 0.4))

    assert_within(solve(1e-4, [5, 5.0001, 99]).us, [0, 0, exact(1e-4)], 1e-11)
    told, untold = solve(2.0, [5, 7, -1]), solve(2.0, [5, 5, 5])
    assert_within([told.us[-1], untold.us[-1]], exact(2.0), 1e-9)
    assert told.rejected_steps < untold.rejected_steps / 2


@pytest.mark.slow
def test_failures_are_clear_and_spare_what_came_before():
    def blow_up(u0, method=TIGHT):
        return jt.solve(lambda t, u, args: u**2, u0, [0, 0.5, 2], alpha=1.0, method=method)

    with pytest.raises(jt.SolveError, match=r"before t = 2: no step is short enough"):
        blow_up(1.0)
    with pytest.raises(jt.SolveError, match=r"ran out of steps.*max_steps"):
        blow_up(0.1, jt.Adaptive(max_steps=3))

    def masked(scale):
        solutions = jax.vmap(blow_up)(scale * jnp.array([1.0, 0.1]))
        return jnp.nansum(solutions.us[:, 1:]), solutions.status

    slope, status = jax.grad(masked, has_aux=True)(1.0)
    assert status.tolist() == [jt.Status.STEP_FAILED, jt.Status.OK]
    assert float(slope) == pytest.approx(1 / 0.5**2 + 0.1 / 0.95**2 + 0.1 / 0.8**2, rel=1e-8)


@pytest.mark.slow
def test_orders_above_one_with_their_slope():
    alpha, k = np.array([0.5, 1.0, 1.05, 1.5, 2.0]), 9.0
    for rho in (0.0, 0.7):
        us = jt.solve(relax, np.ones(5), TS, alpha=alpha, rho=rho, slope=2.0, args=k, method=TIGHT).us
        for t, found in zip(TS, us, strict=True):
            exact = [series(-k * t**a, a) + (a > 1) * (2 + rho) * t * series(-k * t**a, a, 2) for a in alpha]
            assert_within(found, np.exp(-rho * t) * np.array(exact, float), 1e-11)

    def brusselator(t, u, args):
        return [1 - 4 * u[0] + u[0] ** 2 * u[1], 3 * u[0] - u[0] ** 2 * u[1]]

    us = jt.solve(
        brusselator, [1.2, 2.8], [0, 220], alpha=[1.3, 0.8], slope=[1.0, 0.0], method=jt.Adaptive(1e-9, 1e-9)
    ).us
    assert_within(us[-1], PROBLEMS["brusselator_GH"].end_values, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.6, 1.6])
def test_diffusion_and_waves_match_their_modes_and_their_series(alpha):
    cells, method = 60, jt.Adaptive(1e-8, 1e-10)
    problem = jt.Diffusion(
        alpha, 0.5, 1.0, np.pi, jnp.sin, lambda x, t: jnp.sin(2 * x) * jnp.cos(t), lambda x: jnp.sin(3 * x)
    )
    xs, us = problem.grid(cells), problem.solve(TS, cells, method=method).us
    np.testing.assert_allclose(us, problem.series(xs, TS, modes=8), atol=1e-3)
    # Each sine is also a mode of the differences, with a rate of its own.
    rate = (2 * cells / np.pi * np.sin(np.pi / cells / 2)) ** 2
    first_mode = np.exp(-1) * (series(-rate * 2**alpha, alpha) + (alpha > 1) * series(-rate * 2**alpha, alpha, 2))
    assert_within(us[-1] @ np.sin(xs) * 2 / cells, float(first_mode), 1e-8)


@pytest.mark.slow
def test_bloch_and_layers_accept_it():
    bloch = jt.Bloch(alpha=0.9, rho=2.0, t1=1.0, t2=0.1, omega=30.0, m0=100.0)
    ts = [0, 0.1, 100]
    assert_within(bloch.solve(ts, [0, 100, 0], method=jt.Adaptive(1e-9, 1e-9)).us, bloch.exact(ts, [0, 100, 0]), 1e-9)
    layers = [
        jt.Layer(width=0.5, alpha=alpha, rho=rho, diffusivity=0.25, initial=1.0)
        for alpha, rho in ((0.9, 0.1), (0.6, 1))
    ]
    slab, xs = jt.Layered(layers, left=0.0, right=jnp.cos), np.linspace(0, 1, 5)
    np.testing.assert_allclose(
        slab.solve(xs, [0, 1.0], cells=40, method=jt.Adaptive()).us[1:], slab.semi_analytic(xs, [1.0]), atol=1e-4
    )


def fisher(rate, method, ts, structured, cells=30):
    diffusion = jt.Tridiagonal(0.01 * cells**2, -0.02 * cells**2, 0.01 * cells**2)
    term = jt.Semilinear(diffusion, logistic)
    f = term if structured else lambda t, u, args: term(t, u, args)
    return (
        jt.solve(f, jnp.exp(-(jnp.linspace(-5, 5, cells) ** 2)), ts, alpha=0.8, args=rate, method=method).us[-1].sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "ts"), [(jt.Adaptive(1e-7), [0, 1.0]), (jt.FastL1(), np.linspace(0, 1, 30))])
def test_a_linear_term_plus_a_nonlinear_one_agrees_with_dense_newton(method, ts):
    value, slope = jax.value_and_grad(fisher)(5.0, method, ts, structured=True)
    below, dense, above = jax.jit(jax.vmap(lambda rate: fisher(rate, method, ts, structured=False)))(
        np.array([4.99, 5, 5.01])
    )
    assert float(value) == pytest.approx(float(dense), rel=1e-7)
    assert float(slope) == pytest.approx(float(above - below) / 0.02, rel=1e-4)


def test_float32_is_followed_and_warns_of_what_it_cannot_do():
    with jax.enable_x64(False), pytest.warns(jt.PrecisionWarning, match="cannot deliver"):
        us = jt.solve(relax, 1.0, [0.0, 1.0], alpha=0.6, rho=0.5, args=2.0, method=TIGHT).us
    assert us.dtype == np.float32
    assert float(us[-1]) == pytest.approx(float(closed_form(0.6, 0.5, 2, 1, 1)), rel=2e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: dict(alpha=1.5, method=jt.Adaptive()), "and a slope"),
        (lambda: dict(alpha=2.5, slope=0.0, method=jt.Adaptive()), r"in \(0, 2\]"),
        (lambda: dict(alpha=1.5, slope=0.0), "need method=Adaptive"),
        (lambda: dict(alpha=0.5, method=jt.Adaptive(0, 0)), "atol"),
        (lambda: dict(alpha=0.5, method=jt.Adaptive(jump_ts=[np.nan])), "jump_ts"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jt.solve(relax, 1.0, TS, args=1.0, **options())


def test_the_manuals_multi_term_equation():
    (block,) = (block for block in python_blocks("docs/solver.md") if "bagley_torvik" in block)
    exec(block, names := {"jt": jt})
    assert_within(names["solution"].us[-1, 0], 1 + 5, 1e-9)
