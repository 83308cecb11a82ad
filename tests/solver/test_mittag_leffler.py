import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import gamma, rgamma
from support import SHARED, needs_scans, reference, series

from jaxtemper import mittag_leffler


def column(table, name):
    return table[f"{name}_re"] + 1j * table[f"{name}_im"]


def test_values_and_derivatives_match_the_reference():
    table = reference("mittag_leffler")
    z, alpha, beta, scale = column(table, "z"), table["alpha"], table["beta"], 1 + abs(column(table, "e"))
    assert (abs(mittag_leffler(z, alpha, beta) - column(table, "e")) / scale).max() < 1e-11
    by_z = jax.vmap(jax.grad(lambda z, a, b: mittag_leffler(z, a, b), holomorphic=True))(z, alpha, beta)
    by_alpha = jax.vmap(jax.jacfwd(mittag_leffler, 1))(z, alpha, beta)
    assert (abs(by_z - column(table, "dz")) / scale).max() < 1e-8
    assert (abs(by_alpha - column(table, "dalpha")) / scale).max() < 1e-8


@needs_scans
def test_other_libraries_values():
    table = reference("mittag_leffler_public", SHARED / "reference")
    table = table[table["alpha"] <= 2]
    error = abs(mittag_leffler(column(table, "z"), table["alpha"], table["beta"]) - column(table, "e"))
    rounded = table["source"] == "mittagleffler_mathematica"
    # The rows of order 2 are themselves up to 3e-11 from the series in mpmath.
    assert (
        error / (1 + abs(column(table, "e"))) < np.select([rounded, table["alpha"] == 2], [2e-5, 1e-9], 1e-11)
    ).all()


@pytest.mark.parametrize(
    ("alpha", "beta", "z", "expected"),
    [
        (0.5, 1, -30, 0.01879588886141675),
        (0.5, 1, -27, 0.02088160799042094),
        (0.125, 1, -1, 0.48195208153504835),
        (0.125, 1, -1 + 1e-12, 0.4819520815352996),
        (1, 2, 0, 1),
        (1, 1, -50, np.exp(-50)),
        (0.5, 1, -1e200, 1e-200 / np.sqrt(np.pi)),
        (0.5, 1, 50, np.inf),
    ],
)
def test_hard_cases(alpha, beta, z, expected):
    np.testing.assert_allclose(mittag_leffler(float(z), float(alpha), float(beta)), expected, rtol=1e-13)


def test_python_floats_are_evaluated_in_full_precision():
    assert abs(mittag_leffler(-1.0, 0.5) - float(mpmath.e * mpmath.erfc(1))) < 1e-14


@pytest.mark.slow
def test_a_wide_range_of_beta_and_poles_near_the_contour():
    rng = np.random.default_rng(0)
    alpha, beta = rng.uniform(0.1, 1, 150), np.exp(rng.uniform(np.log(0.02), np.log(40), 150))
    on_contour = (3.5 + beta) * (1 + 1j * rng.integers(0, 12, 150) * 0.15 / np.sqrt(3.5 + beta)) ** 2
    anywhere = np.exp(rng.uniform(-8, 3.5, 150) + 1j * rng.uniform(-4, 4, 150))
    z = np.where(np.arange(150) % 2, on_contour, anywhere) ** alpha
    expected = np.array([complex(series(*point)) for point in zip(z, alpha, beta, strict=True)])
    scale = abs(expected) + np.array([float(mpmath.rgamma(max(b, 1))) for b in beta])
    assert (abs(mittag_leffler(z, alpha, beta) - expected) / scale).max() < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "point", [(-2.0, 0.7, 1.3), (0.0, 0.5, 2.0), (-3.0, 1.0, 1.0), (1.5, 0.6, 0.4), (-9.0, 1.6, 2.0), (0.0, 2.0, 1.0)]
)
def test_gradients_and_curvature_match_mpmath(point):
    def truth(*orders):
        return float(mpmath.diff(series, point, orders, h=1e-9))

    with mpmath.workdps(40):
        first, mixed = [truth(*orders) for orders in np.eye(3, dtype=int).tolist()], truth(1, 1, 0)
    np.testing.assert_allclose(GRADIENT(jnp.array(point)), first, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(HESSIAN(jnp.array(point))[0, 1], mixed, rtol=1e-8, atol=1e-10)


GRADIENT = jax.jit(jax.grad(lambda p: mittag_leffler(*p)))
HESSIAN = jax.jit(jax.jacfwd(GRADIENT))


@pytest.mark.parametrize(("alpha", "beta", "name"), [(0.0, 1.0, "alpha"), (2.5, 1.0, "alpha"), (0.5, -21.0, "beta")])
def test_outside_the_domain_is_an_error_or_nan(alpha, beta, name):
    with pytest.raises(ValueError, match=name):
        mittag_leffler(-1.0, alpha, beta)
    assert np.isnan(jax.jit(mittag_leffler)(-1.0, alpha, beta))
    assert np.isnan(GRADIENT(jnp.array([-1.0, alpha, beta]))).all()


@pytest.mark.slow
def test_the_limit_at_minus_infinity():
    assert mittag_leffler(-np.inf, np.array([0.5, 1.0, 1.5])).tolist() == [0, 0, 0]
    assert not np.any(GRADIENT(jnp.array([-np.inf, 0.5, 1.0])))
    assert np.isnan(mittag_leffler(np.array([-np.inf, np.nan]), 2.0)).all()  # the cosine has no limit


def test_float32_is_followed():
    value = mittag_leffler(np.complex64(-2 + 5j), 0.9)
    assert value.dtype == np.complex64
    assert abs(value - complex(series(-2 + 5j, 0.9))) < 1e-5


def tail(z, alpha, beta):
    """The asymptotic series with its exponential terms, where the defining one would need too many digits."""
    if abs(z) ** (1 / alpha) < 120:
        return series(z, alpha, beta)
    z, alpha, beta = map(mpmath.mpmathify, (z, alpha, beta))
    angles = [(mpmath.arg(z) + 2 * mpmath.pi * k) / alpha for k in (-1, 0, 1)]
    poles = [abs(z) ** (1 / alpha) * mpmath.expj(angle) for angle in angles if -mpmath.pi < angle <= mpmath.pi]
    powers = mpmath.fsum(z**-n * mpmath.rgamma(beta - alpha * n) for n in range(1, int(50 / alpha)))
    return mpmath.fsum(p ** (1 - beta) * mpmath.exp(p) / alpha for p in poles) - powers


@pytest.mark.slow
def test_the_error_is_relative_in_the_tail_and_above_order_one():
    rng = np.random.default_rng(0)
    alpha = rng.choice([0.1, 0.5, 0.9, 0.99, 0.9989, 0.9999, 1 - 1e-9, 1, 1.0005, 1.1, 1.5, 1.9], 400)
    beta = np.choose(rng.integers(0, 4, 400), [1, alpha, 2, rng.uniform(0.1, 8, 400)])
    z = -(10 ** (rng.choice([2.3, 12], 400) * rng.random(400))) * np.exp(0.15j * rng.integers(-1, 2, 400) * (2 - alpha))
    with mpmath.workdps(40):
        expected = np.array([complex(tail(*point)) for point in zip(z, alpha, beta, strict=True)])
    np.testing.assert_allclose(mittag_leffler(z, alpha, beta), expected, rtol=1e-10, atol=1e-300)
    x = np.linspace(0, 300, 400)
    np.testing.assert_allclose(mittag_leffler(-(x**2) + 0j, np.full(400, 2.0), np.ones(400)), np.cos(x), atol=1e-12)


def test_the_tail_keeps_its_derivative_and_holds_in_float32():
    assert float(GRADIENT(jnp.array([-40.0, 1, 1]))[0]) == pytest.approx(np.exp(-40), rel=1e-12, abs=0)
    with mpmath.workdps(40):
        point = (-1e10, 0.9, 0.9)
        slopes = [float(mpmath.diff(tail, point, orders, h=1e-12).real) for orders in np.eye(3, dtype=int).tolist()]
    np.testing.assert_allclose(GRADIENT(jnp.array(point)), slopes, rtol=1e-10)
    single = mittag_leffler(*np.float32([-1e4, 0.9, 0.9]))
    assert float(single) == pytest.approx(float(tail(-1e4, 0.9, 0.9).real), rel=2e-5, abs=0)


def test_a_huge_argument_whose_pole_is_near_the_branch_cut():
    rng = np.random.default_rng(0)
    alpha, beta = rng.uniform(0.05, 0.999, 400), rng.choice([1, 0.5, 2.5], 400)
    angles = np.pi * alpha * (1 + rng.choice([-1, 0, 1], 400) * 10 ** rng.uniform(-12, -0.5, 400))
    z = 10 ** rng.uniform(6, 100, 400) * np.exp(1j * rng.choice([-1, 1], 400) * angles)
    expected = -sum((1 / z) ** n * rgamma(beta - alpha * n) for n in (1, 2, 3))
    np.testing.assert_allclose(mittag_leffler(z, alpha, beta), expected, rtol=1e-10)
    single = mittag_leffler(np.complex64(1e8 * np.exp(0.299j * np.pi)), np.float32(0.3))
    assert complex(single) == pytest.approx(-rgamma(0.7) / (1e8 * np.exp(0.299j * np.pi)), rel=1e-4, abs=0)


@pytest.mark.slow
def test_beta_that_is_not_positive():
    rng = np.random.default_rng(0)
    alpha = np.where(rng.random(400) < 0.3, rng.choice([0.5, 1, 2], 400), rng.uniform(0.15, 2, 400))
    beta = np.where(rng.random(400) < 0.5, -rng.integers(0, 6, 400), -20 * rng.random(400) ** 3)
    z = np.exp(alpha * rng.uniform(-6, 4.5, 400) + 1j * rng.uniform(-np.pi, np.pi, 400))
    with mpmath.workdps(40):
        expected = np.array([complex(series(*point)) for point in zip(z, alpha, beta, strict=True)])
        slopes = [float(mpmath.diff(series, (-2, 0.7, -1), n, h=1e-9)) for n in np.eye(3, dtype=int).tolist()]
    assert (abs(mittag_leffler(z, alpha, beta) - expected) / (abs(expected) + gamma(1 - beta))).max() < 1e-11
    np.testing.assert_allclose(GRADIENT(jnp.array([-2, 0.7, -1])), slopes, rtol=1e-9)
