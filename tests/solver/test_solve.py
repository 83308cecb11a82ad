import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxtemper as jt


def test_a_stiff_nonlinear_system_against_a_classical_integrator():
    def robertson(t, u, args):
        a, b, c = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return jnp.array([b - a, a - b - c, c])

    truth = solve_ivp(jax.jit(lambda t, u: robertson(t, u, None)), (0, 40), [1.0, 0, 0], "Radau", rtol=1e-9, atol=1e-13)
    us = jt.solve(robertson, [1.0, 0.0, 0.0], jt.graded_mesh(40.0, 2000, 3.0), alpha=1.0).us
    np.testing.assert_allclose(us[-1], truth.y[:, -1], rtol=2e-3)


def test_a_complex_right_hand_side_need_not_be_holomorphic():
    ts = jt.graded_mesh(1.0, 500)
    us = jt.solve(lambda t, u, args: 1j * abs(u) ** 2 * u, 2.0 + 0j, ts, alpha=1.0, method=jt.FastTrapezoid()).us
    np.testing.assert_allclose(us, 2 * np.exp(4j * ts), atol=1e-4)


def test_direct_solves_agree_with_newton():
    rng = np.random.default_rng(0)
    lower, diagonal, upper = rng.normal(size=4), rng.normal(size=5) - 3, rng.normal(size=4)
    matrix = np.diag(lower, -1) + np.diag(diagonal) + np.diag(upper, 1)

    def forcing(t, args):
        return jnp.sin(t) * jnp.arange(5.0)

    terms = (
        lambda t, u, args: matrix @ u + forcing(t, args),
        jt.Linear(matrix, forcing=forcing),
        jt.Tridiagonal(lower, diagonal, upper, forcing=forcing),
    )
    options = dict(alpha=np.linspace(0.5, 1, 5), rho=0.3, method=jt.FastTrapezoid())
    newton, *direct = (jt.solve(term, np.ones(5), jt.graded_mesh(1.0, 50, 2.0), **options).us for term in terms)
    np.testing.assert_allclose(direct, [newton, newton], atol=1e-10)


def test_an_infinite_slope_at_the_start_is_not_mistaken_for_convergence():
    def final(u0):
        return jt.solve(root_loss, u0, jt.graded_mesh(1.0, 200, 2.0), alpha=0.8).us[-1]

    def root_loss(t, u, args):
        return 1 - jnp.sqrt(u)

    assert float(final(0.0)) == pytest.approx(float(final(1e-30)))


def test_lists_serve_as_vectors_under_grad():
    def position(x):
        ts, method = jt.graded_mesh(1.0, 200), jt.FastTrapezoid()
        return jt.solve(lambda t, u, args: [u[1], -u[0]], [x, 0.0], ts, alpha=1.0, method=method).us[-1, 0]

    assert float(jax.jit(jax.grad(position))(1.0)) == pytest.approx(np.cos(1), abs=1e-5)


def test_a_nearly_empty_step_does_no_harm():
    ts = np.union1d(np.linspace(0, 1, 101), [0.35, 0.57, 0.7])
    us = jt.solve(jt.Diagonal(-1 + 5j), 1.0, ts, alpha=1.0, method=jt.FastTrapezoid()).us
    np.testing.assert_allclose(us, np.exp((-1 + 5j) * ts), atol=5e-4)


def test_a_step_that_fails_is_reported():
    def blow_up(u0):
        return jt.solve(lambda t, u, args: u**2, u0, jt.graded_mesh(2.0, 100), alpha=1.0)

    with pytest.raises(jt.SolveError, match=r"step 4\d of 100 .*did not converge"):
        blow_up(1.0)
    solutions = jax.vmap(blow_up)(jnp.array([1.0, 0.1]))
    assert solutions.status.tolist() == [jt.Status.STEP_FAILED, jt.Status.OK]
    assert np.isfinite(solutions.us).sum(1).tolist() == (solutions.completed_steps + 1).tolist()


def diffuse(alpha, steps, **options):
    term, ts = jt.Tridiagonal(1.0, -2.0, 1.0), jt.graded_mesh(1.0, steps, 2.0)
    return jt.solve(term, jnp.ones(200), ts, alpha=alpha, method=jt.FastL1(1e-6, decades=10), **options)


def scratch_bytes(function):
    return jax.jit(function).lower(0.7).compile().memory_analysis().temp_size_in_bytes


def test_chosen_times_interpolate_the_whole_solution():
    whole, times = diffuse(0.7, 50), np.array([1.0, 0.0, 0.3, 0.3, 0.31, 0.0004])
    expected = np.interp(times, whole.ts, whole.us[:, 0])
    np.testing.assert_allclose(diffuse(0.7, 50, save_at=times).us[:, 0], expected, atol=1e-14)


def test_saving_chosen_times_takes_no_memory_for_the_states():
    few, many = (scratch_bytes(lambda a, n=n: diffuse(a, n, save_at=[0.5, 1.0]).us) for n in (100, 20_000))
    assert many - few < 20_000 * 8 * 3  # a few copies of the mesh, against 200 for the states


@pytest.mark.slow
def test_checkpointing_saves_memory_and_keeps_the_gradient():
    plain, saving = (jax.grad(lambda a, c=c: diffuse(a, 1000, checkpoint=c).us[:, 0].sum()) for c in (False, True))
    assert scratch_bytes(saving) < scratch_bytes(plain) / 8
    np.testing.assert_allclose(jax.jit(saving)(0.7), jax.jit(plain)(0.7), rtol=1e-10)


def test_second_derivatives_pass_through_newton():
    @jax.jit
    def final(k):
        return jt.solve(lambda t, u, k: -k * u**3, 1.0, jt.graded_mesh(1.0, 30, 2.0), alpha=0.6, args=k).us[-1]

    differences = (final(2.001) - 2 * final(2.0) + final(1.999)) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(final))(2.0), differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(alpha=1.2), "alpha must be"),
        (dict(alpha=[0.5, 0.6, 0.7]), "alpha must be a scalar, or match"),
        (dict(rho=-1.0), "rho must be"),
        (dict(ts=[0.0, 0.5, 0.5]), "strictly increasing"),
        (dict(ts=[0.0]), "at least two"),
        (dict(save_at=[2.0]), "within the mesh"),
        (dict(f=lambda t, u, args: jnp.ones(3)), "shapes of u0"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jt.solve(**dict(f=jt.Diagonal(-1.0), u0=jnp.ones(2), ts=[0.0, 1.0], alpha=0.5) | change)


def test_a_bad_traced_argument_gives_a_status_and_nan():
    solution = jax.jit(lambda alpha: diffuse(alpha, 5))(1.5)
    assert solution.status == jt.Status.INVALID_ARGUMENT
    assert np.isnan(solution.us).all()


def test_a_coarse_step_beside_the_tempering_is_warned_of():
    with pytest.warns(jt.PrecisionWarning, match="rho times the longest step is 1.2"):
        jt.solve(jt.Diagonal(-1.0, forcing=1.0), 0.0, np.linspace(0, 30, 51), alpha=0.5, rho=2.0)


def test_newton_converges_as_the_state_decays_to_nothing():
    ts = np.linspace(0, 60, 1001)
    us = jt.solve(lambda t, u, args: 1 - jnp.exp(u), 1.0, ts, alpha=0.8, rho=1.0).us
    assert abs(us[-1]) < 1e-15
    assert 0.02 < us[17] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.FastL1(), jt.FastTrapezoid()])
def test_the_recommended_grading_works_for_a_traced_small_order(method):
    def final(alpha):
        return jt.solve(
            jt.Diagonal(-1.0), 1.0, jt.graded_mesh(1.0, 1000, method.grading(alpha)), alpha=alpha, method=method
        ).us[-1]

    alphas = np.array([0.05, 0.25, 0.8])
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(alphas), jt.mittag_leffler(-1.0, alphas), atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_late_failure_leaves_earlier_gradients_alone(checkpoint):
    def states(k, u0, steps):
        ts = np.linspace(0, 2, 101)[: steps + 1]
        return jt.solve(lambda t, u, _: k * u**2, u0, ts, alpha=k - 0.1, checkpoint=checkpoint, throw=False).us

    def masked(k, steps):
        us = jax.vmap(lambda u0: states(k, u0, steps))(jnp.array([1.0, 0.1]))
        return us[:, 10].sum(), us

    (slope, us), (expected, _) = (jax.grad(masked, has_aux=True)(1.0, steps) for steps in (100, 10))
    assert np.isnan(us[:, -1]).tolist() == [True, False]
    assert float(slope) == pytest.approx(float(expected), rel=1e-7)


def test_a_float_in_args_is_traced_once_unless_f_needs_its_value():
    traces = []

    def f(t, u, k):
        traces.append(k)
        return -k * u

    def final(f, k):
        return float(jt.solve(f, 1.0, [0.0, 1.0], alpha=1.0, args=k).us[-1])

    assert final(f, 1.0) == pytest.approx(1 / 2)
    traces.clear()
    assert (final(f, 3.0), traces) == (pytest.approx(1 / 4), [])
    assert final(lambda t, u, k: -k * u if k > 0 else u, 4.0) == pytest.approx(1 / 5)


def test_messages_name_the_cause_and_a_cure_that_applies():
    term = jt.Diagonal(-1.0)
    with pytest.raises(ValueError, match="rounded away when 1 was added"):
        jt.solve(term, 1.0, 1 + jt.graded_mesh(1.0, 1000, 8.0), alpha=0.4)
    with pytest.raises(ValueError, match=r"alpha must be a number.*cannot vary in time"):
        jt.solve(term, 1.0, [0.0, 1.0], alpha=lambda t: 0.5)
    with pytest.raises(ValueError, match="Adaptive") as refusal:
        jt.graded_mesh(1.0, 1000, jt.FastL1().grading(0.03))
    assert "enable" not in str(refusal.value)
