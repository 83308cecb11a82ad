"""Sparse matrices against their eigenvectors, and integrals of samples against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from scipy.special import gamma, gammainc

import jaxtemper as jt

MESH = jt.graded_mesh(1.0, 60, 2.0)


def laplacian(side):
    """On the unit square, with its slowest mode and that mode's rate."""
    line = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side)) * (side + 1) ** 2
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    rate = 8 * (side + 1) ** 2 * np.sin(np.pi / (2 * side + 2)) ** 2
    return scipy.sparse.kronsum(line, line).tocsr(), np.outer(wave, wave).ravel(), rate


def test_a_stiff_matrix_that_is_too_large_to_be_dense():
    matrix, mode, rate = laplacian(100)
    ts = np.linspace(0, 1, 9)
    found = jt.solve(jt.Linear(sparse.BCOO.from_scipy_sparse(matrix)), mode, ts, alpha=0.7).us[-1]
    np.testing.assert_allclose(found, jt.solve(jt.Diagonal(-rate), 1.0, ts, alpha=0.7).us[-1] * mode, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("side", [3, 6])
def test_adaptive_steps_and_their_derivative_match_the_closed_form(side):
    matrix, mode, rate = laplacian(side)
    matrix = sparse.BCOO.from_scipy_sparse(matrix)

    def found(scale):
        term = jt.Linear(lambda t, scale: scale * matrix)
        return jt.solve(term, mode, [0, 1.0], alpha=0.7, args=scale, method=jt.Adaptive(1e-6)).us[-1] @ mode

    expected = jax.value_and_grad(lambda scale: jt.mittag_leffler(-scale * rate, 0.7) * (mode @ mode))(0.5)
    np.testing.assert_allclose(jax.value_and_grad(found)(0.5), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, complex])
def test_an_unsymmetric_semilinear_system_agrees_with_the_dense_one_under_grad_and_vmap(kind):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.2) - 5 * np.eye(12)
    dense = dense * (1 + 0.5j if kind is complex else 1)
    padded = sparse.BCOO.fromdense(dense, nse=np.count_nonzero(dense) + 3)

    def loss(scale, alpha, matrix):
        term = jt.Semilinear(jt.Linear(scale * matrix, forcing=1.0), lambda t, u, _: -(u**2))
        return abs(jt.solve(term, jnp.linspace(0, 1, 12), MESH, alpha=alpha).us[-1]) @ jnp.arange(12)

    both = jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, 0, None))
    found, expected = (both(jnp.array([1.0, 2.0]), jnp.array([0.5, 0.9]), matrix) for matrix in (padded, dense))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-7)


def test_other_sparse_forms_are_taken_or_refused_and_a_singular_step_fails():
    matrix = laplacian(2)[0]
    for form in (matrix, sparse.BCSR.from_scipy_sparse(matrix)):
        np.testing.assert_allclose(jt.Linear(form)(0.0, jnp.arange(4.0), None), matrix @ np.arange(4.0))
    with pytest.raises(ValueError, match="two sparse axes"):
        jt.Linear(sparse.BCOO.fromdense(np.eye(3), n_batch=1))
    with pytest.raises(jt.SolveError, match="step 1"):
        jt.solve(jt.Linear(sparse.eye(2)), jnp.ones(2), [0, 1.0], alpha=1.0, method=jt.L1())


def test_the_integral_of_a_constant_and_of_a_tempered_line():
    ts = 2 + np.append(0, np.sort(np.random.default_rng(0).random(400)))
    t, alphas = ts[:, None] - 2, np.array([0.1, 0.5, 1.0])
    line = jt.tempered_integral(1j * t * np.exp(-3 * t) * np.ones(3), ts, alpha=alphas, rho=3.0)
    np.testing.assert_allclose(line, 1j * t ** (alphas + 1) * np.exp(-3 * t) / gamma(alphas + 2), atol=1e-9)
    constant = jt.tempered_integral(np.ones((401, 3), complex), ts, alpha=alphas, rho=3.0)
    np.testing.assert_allclose(constant, gammainc(alphas, 3 * t) / 3**alphas, atol=2e-4)


@pytest.mark.slow
def test_the_integral_undoes_the_derivative_and_has_its_own():
    us = jnp.sin(3 * MESH)
    slopes = jnp.append(0, jt.tempered_derivative(us, MESH, alpha=0.6, rho=1.0))
    np.testing.assert_allclose(
        jt.tempered_integral(slopes, MESH, alpha=0.6, rho=1.0, method=jt.FastL1()), us, atol=1e-9
    )
    found = jax.grad(lambda alpha: jt.tempered_integral(MESH, MESH, alpha=alpha)[-1])(0.4)
    assert float(found) == pytest.approx((1 / gamma(2.4 + 1e-5) - 1 / gamma(2.4 - 1e-5)) / 2e-5, rel=1e-6)


def test_the_integral_names_what_is_wrong():
    with pytest.raises(ValueError, match="one row for each time"):
        jt.tempered_integral(np.ones(3), MESH, alpha=0.5)
    with pytest.raises(ValueError, match="integrate twice"):
        jt.tempered_integral(MESH, MESH, alpha=1.5)
