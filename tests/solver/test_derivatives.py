"""Derivatives of adaptive solves where the solution alone would not show what they need, against closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxtemper as jt

pytestmark = pytest.mark.slow
orders = st.floats(0.3, 1.0)


def forced(t, u, args):
    return -u + args["amplitude"] * jnp.sin(args["frequency"] * t) + args["level"]


@jax.jit
def by_the_amplitude(alpha, frequency, level, scale):
    def final(amplitude, level):
        args = {"amplitude": scale * amplitude, "frequency": frequency, "level": level}
        return jt.solve(forced, 0.0, [0, 5.0], alpha=alpha, args=args, method=jt.Adaptive(1e-6, 1e-14)).us[-1]

    return jax.grad(final, (0, 1))(0.0, level)[0]


def response_to_a_sine(alpha, frequency, t):
    """The poles at ±i · frequency, and the integral round the branch cut."""

    def along_the_cut(r):
        return (
            mpmath.exp(-r * t) * frequency / (r**2 + frequency**2) * (1 / (mpmath.expjpi(-alpha) * r**alpha + 1)).imag
        )

    steady = (mpmath.expj(frequency * t) / ((1j * frequency) ** alpha + 1)).imag
    return float(steady + mpmath.quad(along_the_cut, [0, 0.1, 0.5, 0.9, 1, 1.1, 2, 20]) / mpmath.pi)


@settings(max_examples=12)
@given(st.floats(0.3, 0.9), st.floats(1, 40), st.sampled_from([0.0, 3.0]), st.sampled_from([1.0, 1e-5]))
@example(0.8, 20.0, 0.0, 1.0)
def test_the_tolerance_holds_for_a_derivative_that_is_rougher_than_the_solution(alpha, frequency, level, scale):
    found = by_the_amplitude(alpha, frequency, level, scale) / scale
    assert float(found) == pytest.approx(response_to_a_sine(alpha, frequency, 5), abs=1e-6)


def test_the_derivative_by_the_start_of_a_solution_that_rests():
    def final(u0):
        return jt.solve(lambda t, u, _: -(1 + 30j) * u, u0, [0, 2.0], alpha=0.98, method=jt.Adaptive(1e-6)).us[-1]

    found = jax.jvp(final, (0j,), (1 + 0j,))[1]
    assert abs(found - jt.mittag_leffler(-(1 + 30j) * 2**0.98, 0.98)) < 1e-6


def switched_off(t, u, args):
    return jnp.where(t < args["jump"], 1.0, 0.0) - args["rate"] * u


@jax.jit
def by_the_times(alpha, rate, jump, outputs):
    def values(jump, outputs):
        method, args = jt.Adaptive(1e-7, jump_ts=[jump]), {"jump": jump, "rate": rate}
        return jt.solve(switched_off, 0.0, [0, 4.0], alpha=alpha, args=args, method=method, save_at=outputs).us

    return jax.jacrev(values, (0, 1))(jump, outputs)


@settings(max_examples=25)
@given(orders, st.sampled_from([0.0, 2.0]), st.floats(0.01, 3), st.sampled_from([0, 1, -1]))
@example(0.5, 0.0, 1.0, 0)
def test_a_jump_that_falls_on_an_output_keeps_its_derivative(alpha, rate, jump, roundings):
    outputs = np.array([jump + roundings * np.spacing(jump), jump + 1, jump + 1])
    by_jump, by_outputs = by_the_times(alpha, rate, jump, outputs)

    def impulse_response(t):
        return t ** (alpha - 1) * float(jt.mittag_leffler(-rate * t**alpha, alpha, alpha))

    np.testing.assert_allclose(by_jump[1:], impulse_response(1.0), rtol=1e-5)
    later = impulse_response(jump + 1) - impulse_response(1.0)
    np.testing.assert_allclose(by_outputs[1:], [[0, later, 0], [0, 0, later]], atol=1e-5)
    if roundings <= 0:
        np.testing.assert_allclose([by_jump[0], *by_outputs[0]], [0, impulse_response(jump), 0, 0], 1e-4, 1e-6)


def logistic(t, u, p):
    return p[0] * u * (1 - u) + p[1] * jnp.cos(p[2] * t)


@jax.jit
def end_of_logistic(p):
    return jt.solve(logistic, p[3], [0, 2.0], alpha=p[4], rho=p[5], args=p, method=jt.Adaptive(1e-10, 1e-12)).us[-1]


GRADIENT = jax.jit(jax.grad(end_of_logistic))


@settings(max_examples=8)
@given(
    st.floats(0.5, 2), st.sampled_from([0.0, 0.1]), st.floats(5, 30), st.sampled_from([0.2, 1.0]), st.floats(0.4, 0.99)
)
def test_a_nonlinear_equation_against_finite_differences(growth, amplitude, frequency, u0, alpha):
    p, step = np.array([growth, amplitude, frequency, u0, alpha, 0.3]), 1e-4
    differences = [
        (end_of_logistic(p + step * axis) - end_of_logistic(p - step * axis)) / (2 * step) for axis in np.eye(6)
    ]
    np.testing.assert_allclose(GRADIENT(p), differences, atol=1e-6)
