import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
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
    table = table[table["alpha"] <= 1]
    error = abs(mittag_leffler(column(table, "z"), table["alpha"], table["beta"]) - column(table, "e"))
    rounded = table["source"] == "mittagleffler_mathematica"
    assert (error / (1 + abs(column(table, "e"))) < np.where(rounded, 2e-5, 1e-11)).all()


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


def test_a_wide_range_of_beta_and_poles_near_the_contour():
    rng = np.random.default_rng(0)
    alpha, beta = rng.uniform(0.1, 1, 150), np.exp(rng.uniform(np.log(0.02), np.log(40), 150))
    on_contour = (3.5 + beta) * (1 + 1j * rng.integers(0, 12, 150) * 0.15 / np.sqrt(3.5 + beta)) ** 2
    anywhere = np.exp(rng.uniform(-8, 3.5, 150) + 1j * rng.uniform(-4, 4, 150))
    z = np.where(np.arange(150) % 2, on_contour, anywhere) ** alpha
    expected = np.array([complex(series(*point)) for point in zip(z, alpha, beta, strict=True)])
    scale = abs(expected) + np.array([float(mpmath.rgamma(max(b, 1))) for b in beta])
    assert (abs(mittag_leffler(z, alpha, beta) - expected) / scale).max() < 1e-11


@pytest.mark.parametrize("point", [(-2.0, 0.7, 1.3), (0.0, 0.5, 2.0), (-3.0, 1.0, 1.0), (1.5, 0.6, 0.4)])
def test_gradients_and_curvature_match_mpmath(point):
    def truth(*orders):
        return float(mpmath.diff(series, point, orders, h=1e-9))

    with mpmath.workdps(40):
        first, mixed = [truth(*orders) for orders in np.eye(3, dtype=int).tolist()], truth(1, 1, 0)
    np.testing.assert_allclose(GRADIENT(jnp.array(point)), first, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(HESSIAN(jnp.array(point))[0, 1], mixed, rtol=1e-8, atol=1e-10)


GRADIENT = jax.jit(jax.grad(lambda p: mittag_leffler(*p)))
HESSIAN = jax.jit(jax.jacfwd(GRADIENT))


@pytest.mark.parametrize(("alpha", "beta", "name"), [(0.0, 1.0, "alpha"), (1.5, 1.0, "alpha"), (0.5, 0.0, "beta")])
def test_outside_the_domain_is_an_error_or_nan(alpha, beta, name):
    with pytest.raises(ValueError, match=name):
        mittag_leffler(-1.0, alpha, beta)
    assert np.isnan(jax.jit(mittag_leffler)(-1.0, alpha, beta))
    assert np.isnan(GRADIENT(jnp.array([-1.0, alpha, beta]))).all()


def test_float32_is_followed():
    value = mittag_leffler(np.complex64(-2 + 5j), 0.9)
    assert value.dtype == np.complex64
    assert abs(value - complex(series(-2 + 5j, 0.9))) < 1e-5
