import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma
from scipy.integrate import solve_ivp
from support import optimised, reference

import jaxtemper as jt

START = [0.0, 100.0, -20.0]


def assert_gradients_match_differences(function, point, rtol=1e-5):
    both, point = jax.jit(jax.value_and_grad(function)), jnp.array(point)
    differences = [(both(point + 1e-5 * e)[0] - both(point - 1e-5 * e)[0]) / 2e-5 for e in np.eye(len(point))]
    np.testing.assert_allclose(both(point)[1], differences, rtol=rtol)


def test_bloch_matches_the_reference():
    table = reference("bloch").reshape(-1, 4)
    constants = np.stack([table[name][:, 0] for name in ("alpha", "rho", "t1", "t2", "omega")], axis=1)
    truth = np.stack([table["mx"], table["my"], table["mz"]], axis=-1)
    times, mesh = table["t"][0], jt.graded_mesh(0.06, 6000, 2.5)

    def both(row):
        bloch = jt.Bloch(*row, m0=100.0)
        return bloch.exact(times, START), bloch.solve(mesh, START, method=jt.FastTrapezoid(), save_at=times).us

    exact, stepped = jax.jit(jax.vmap(both))(constants)
    assert abs(exact - truth).max() < 1e-8 * 100
    assert abs(stepped - truth).max() < 1e-4 * 100


@pytest.mark.slow
def test_bloch_starts_at_its_initial_value_and_settles_below_m0():
    bloch = jt.Bloch(alpha=0.7, rho=2.0, t1=0.8, t2=0.1, omega=30.0, m0=100.0)
    np.testing.assert_allclose(bloch.exact([0.0, 50.0], START), [START, [0, 0, 100 / (1 + 0.8 * 2**0.7)]], atol=1e-9)
    assert_gradients_match_differences(
        lambda p: jt.Bloch(*p).exact([0.0, 0.1], START).sum(), [0.7, 2.0, 0.8, 0.1, 30.0]
    )


def test_bloch_with_a_pulse_and_a_drift_matches_a_classical_integrator():
    def field(t):
        return jnp.array([90 * jnp.exp(-(((t - 0.03) / 0.01) ** 2)), 20 * jnp.sin(50 * t), 400 * t])

    @jax.jit
    def classical(t, m):
        return jnp.cross(m, field(t) + jnp.array([0, 0, 60.0])) - (m - jnp.array([0, 0, 1.0])) / jnp.array(
            [0.08, 0.08, 0.9]
        )

    truth = solve_ivp(classical, (0, 0.1), [0, 0, 1.0], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    bloch = jt.Bloch(alpha=1.0, rho=0.0, t1=0.9, t2=0.08, omega=60.0, field=field)
    np.testing.assert_allclose(
        bloch.solve(jt.graded_mesh(0.1, 4000), [0, 0, 1], method=jt.FastTrapezoid()).us[-1], truth, atol=2e-6
    )
    with pytest.raises(ValueError, match="no closed-form"):
        bloch.exact([0.1], START)


@pytest.mark.slow
def test_diffusion_with_a_source_has_the_manufactured_solution():
    def source(x, t):
        return jnp.exp(-0.5 * t) * jnp.sin(2 * x) * (gamma(2.5) / gamma(1.9) * t**0.9 + 1.2 * (1 + t**1.5))

    problem = jt.Diffusion(0.6, 0.5, 0.3, np.pi, initial=lambda x: jnp.sin(2 * x), source=source)
    xs, ts = np.asarray(problem.grid(200)), np.array([0.0, 0.2, 1.0])
    truth = (np.exp(-0.5 * ts) * (1 + ts**1.5))[:, None] * np.sin(2 * xs)
    np.testing.assert_allclose(problem.series(xs, ts), truth, atol=1e-9)
    for method in (jt.L1(), jt.FastL1()):
        np.testing.assert_allclose(
            problem.solve(jt.graded_mesh(1.0, 500, 2.0), 200, method=method, save_at=ts).us, truth, atol=3e-4
        )


@pytest.mark.slow
def test_the_mean_squared_displacement_is_that_of_a_stepped_release():
    problem = jt.Diffusion(0.7, 0.4, 0.5, 30.0, initial=lambda x: jax.scipy.stats.norm.pdf(x, 15, 0.1))
    us = problem.solve(jt.graded_mesh(1.0, 300, 2.2), 1500, method=jt.FastTrapezoid(), save_at=1.0).us[0]
    moment = np.sum(us * (problem.grid(1500) - 15) ** 2) * 0.02 - 0.1**2 * np.exp(-0.4)
    np.testing.assert_allclose(problem.mean_squared_displacement([0.0, 1.0]), [0, moment], rtol=1e-4)


@pytest.mark.slow
def test_two_layers_match_the_reference():
    for case in reference("two_layer").reshape(3, 20):
        row, xs, ts = case[0], case["x"][:5], case["t"][::5]
        layers = [
            jt.Layer(width, *(float(row[f"{name}{i}"]) for name in ("alpha", "rho", "d", "sa", "sb", "x0_")))
            for i, width in ((1, row["interface"]), (2, 1 - row["interface"]))
        ]
        slab, truth = (
            jt.Layered(layers, left=float(row["left"]), right=float(row["right"])),
            case["value"].reshape(4, 5),
        )
        np.testing.assert_allclose(slab.semi_analytic(xs, ts), truth, atol=1e-8, rtol=0)
        stepped = optimised(functools.partial(slab.solve, xs, jt.graded_mesh(1.0, 3000, 3.0), 200, save_at=ts))
        np.testing.assert_allclose(stepped().us, truth, atol=1e-3)


def three_layers(alpha=0.6, rho=1.0, diffusivity=0.05):
    """With every feature: a curved initial profile, growth, and ends that move."""
    layers = [
        jt.Layer(0.3, alpha, rho, diffusivity, initial=lambda x: 1 + jnp.sin(9 * x)),
        jt.Layer(0.5, 0.95, 0.0, 1.0, source=0.3, reaction=2.0, initial=2.0),
        jt.Layer(0.2, 0.8, 0.5, 0.2, reaction=-1.0, initial=lambda x: x**2),
    ]
    return jt.Layered(layers, left=lambda t: jnp.cos(5 * t), right=lambda t: 1 + jnp.sqrt(t))


@pytest.mark.slow
def test_finite_differences_are_second_order_at_the_interfaces():
    slab, xs, ts = three_layers(), np.array([0, 0.15, 0.3, 0.8, 0.9, 1.0]), jt.graded_mesh(1.0, 4000, 3.0)
    truth = eqx.filter_jit(slab.semi_analytic)(xs, jnp.ones(1))
    coarse, fine = (abs(slab.solve(xs, ts, n, method=jt.FastTrapezoid(), save_at=1.0).us - truth)[0] for n in (20, 40))
    np.testing.assert_allclose(np.log2(coarse / fine)[1:-1], 2, atol=0.1)
    assert fine.max() < 3e-3
    assert fine[::5].max() < 1e-9


def test_finite_differences_conserve_mass_across_an_interface():
    def bump(x):
        return jnp.exp(-20 * (x - 5) ** 2)

    slab = jt.Layered([jt.Layer(5.0, 0.7, 0.0, 0.01, initial=bump), jt.Layer(5.0, 0.7, 0.0, 0.2, initial=bump)])
    mass = slab.solve((np.arange(100) + 0.5) / 10, jt.graded_mesh(0.1, 20, 2.0), cells=50).us.sum(1)
    np.testing.assert_allclose(mass, mass[0], rtol=1e-10)


@pytest.mark.parametrize("reaction", [5.0, 12.0], ids=["diffusion wins", "growth wins"])
def test_layers_with_a_positive_reaction(reaction):
    layer = jt.Layer(0.5, 0.5, 0.0, 1.0, reaction=reaction, initial=half_sine)
    truth = jt.mittag_leffler((reaction - np.pi**2) * 2**0.5, 0.5)
    np.testing.assert_allclose(jt.Layered([layer] * 2).semi_analytic([0.5], [2.0]), [[truth]], rtol=1e-8)


def half_sine(x):
    return jnp.sin(np.pi * x)


def test_one_layer_is_plain_diffusion():
    xs, ts = np.linspace(0, np.pi, 7), np.array([0.0, 0.5])
    truth = np.exp(-0.3 * ts) * jt.mittag_leffler(-0.4 * ts**0.7, 0.7)
    slab = jt.Layered([jt.Layer(np.pi, 0.7, 0.3, 0.4, initial=jnp.sin)])
    np.testing.assert_allclose(jax.jit(lambda: slab.semi_analytic(xs, ts))(), np.outer(truth, np.sin(xs)), atol=1e-10)
    with pytest.raises(ValueError, match="xs"):
        slab.semi_analytic([4.0], ts)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["stepped", "semi-analytic"])
def test_layers_are_differentiable(route):
    def probe(p):
        if route == "stepped":
            return three_layers(*p).solve([0.2], jt.graded_mesh(0.5, 40, 2.0), cells=8).us[-1, 0]
        return three_layers(*p).semi_analytic([0.2], [0.5], modes=16, nodes=33)[0, 0]

    assert_gradients_match_differences(probe, [0.6, 1.0, 0.05])
