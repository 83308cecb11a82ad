import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import TE, decays

import fitting
from fitting import Fractional, InputError, Mono, Protocol, Tempered
from fitting.studies.fisher import monte_carlo

TISSUE = np.array([900, 0.07, 0.9, 12, 100, 30.0])


@pytest.mark.slow
def test_derivatives_match_differences_with_either_solver():
    differences = np.stack(
        [(Tempered(*TISSUE + h)(TE) - Tempered(*TISSUE - h)(TE)) / (2 * h.sum()) for h in np.diag(1e-6 * TISSUE)],
        axis=1,
    )
    scale = abs(differences).max(0, keepdims=True)
    contour, stepped = (fitting.sensitivity(Tempered(*TISSUE), TE, 2.0, solver=s) for s in ("contour", "soe"))
    assert (abs(contour.jacobian - differences) / scale).max() < 1e-6
    assert (abs(stepped.jacobian - differences) / scale).max() < 1e-3

    fisher = np.asarray(differences.T @ differences) / 4
    covariance = np.linalg.inv(fisher)
    np.testing.assert_allclose(contour.fisher, fisher, rtol=1e-5)
    np.testing.assert_allclose([contour.crb, stepped.crb], [np.sqrt(np.diag(covariance))] * 2, rtol=1e-2)
    np.testing.assert_allclose(contour.correlation, covariance / np.outer(contour.crb, contour.crb), atol=1e-4)
    np.testing.assert_allclose(contour.normalised[:, 0], 1 - 30 / contour.signal)


def test_what_cannot_be_identified_at_alpha_one():
    study = fitting.sensitivity(Tempered(1.0, 0.05, 1.0, 10.0, 100.0, 0.1), TE, fixed=["alpha"])
    assert dict(zip(study.names, np.isinf(study.crb), strict=True)) == dict(
        A0=False, T2prime=True, rho=True, omega=True, C=False
    )
    study = fitting.sensitivity(Tempered(1.0, 0.05, 1.0, 10.0, 100.0, 0.1), TE, fixed=["alpha", "omega"])
    np.testing.assert_allclose(study.weakest, [0, 0.5**0.5, 0.5**0.5, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "sigma"), [(Mono(1.0, 0.02, 0.0), 0.01), (Tempered(*TISSUE), 0.2)], ids=["mono", "tempered"]
)
def test_the_bounds_match_monte_carlo(model, sigma):
    np.testing.assert_allclose(
        monte_carlo(model, Protocol.of({"te": TE}), sigma, 2000), fitting.sensitivity(model, TE, sigma).crb, rtol=0.07
    )


def test_the_design_for_two_echoes_is_the_known_optimum():
    """The variance of T2 goes like (1 + e^2x) / x², with x the gap over T2, and is least at x = 1.1089."""
    design = fitting.design_echoes(Mono(1.0, 0.03), 2, 0.002, 0.1, 0.001, fixed=["C"])
    np.testing.assert_allclose(design.te, [0.002, 0.002 + 1.1089 * 0.03], rtol=2e-3)


@pytest.mark.slow
def test_a_design_keeps_its_limits_and_its_gain_is_real():
    tissues = Mono(1.0, np.linspace(0.01, 0.03, 16))
    design = fitting.design_echoes(tissues, 15, TE[0], TE[-1], 0.001)
    assert TE[0] <= design.te[0] and design.te[-1] <= TE[-1]
    assert np.diff(design.te).min() >= 0.001 - 1e-12
    truth = tissues.T2
    even, designed = (
        np.linalg.norm(monte_carlo(tissues, Protocol.of({"te": te}), 5e-4, 2000)[:, 1] / truth)
        for te in (design.even_te, design.te)
    )
    assert design.gain > 1.1
    assert even / designed == pytest.approx(design.gain, rel=0.05)


def test_impossible_studies_are_refused():
    with pytest.raises(InputError, match="do not fit"):
        fitting.design_echoes(Mono(1.0, 0.03), 10, 0.002, 0.01, 0.005)
    with pytest.raises(InputError, match="alpha must be"):
        fitting.sensitivity(Fractional(1.0, 0.03, 1.2), TE)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bounds"), [("fractional", {}), ("mono", {"C": (0.1, None)})], ids=["free", "bound"])
def test_the_derivative_of_a_fit_matches_refitting(name, bounds):
    signal = np.asarray(Fractional(1.0, 0.04, 0.8, 0.03)(TE)) + 2e-3 * np.sin(7e3 * TE**0.7)
    signal = decays(1, noise=0.005)[0][0] if bounds else signal

    def fitted(signal):
        return (jnp.stack(jax.tree.leaves(fitting.differentiable_fit(signal, TE, name, bounds=bounds))),) * 2

    def refit(signals):
        fit = fitting.fit(signals, TE, [name], bounds=bounds)[name]
        return np.stack([fit.params[parameter] for parameter in fit.kind.parameters()])

    (jacobian, values), steps = jax.jit(jax.jacrev(fitted, has_aux=True))(signal), 1e-4 * np.eye(len(TE))
    np.testing.assert_allclose(values, refit(signal), rtol=1e-3)
    differences = (refit(signal + steps) - refit(signal - steps)) / 2e-4
    assert (abs(jacobian - differences) <= 0.02 * abs(differences).max(1, keepdims=True) + 1e-9).all()
    assert bool(abs(jacobian[-1]).max() < 1e-9) == bool(bounds)


@pytest.mark.slow
def test_a_fit_sits_inside_a_larger_program():
    signals = jnp.asarray(decays(6)[0]).reshape(2, 3, -1)

    free = {"C": (-np.inf, np.inf)}

    def total_amplitude(gain):
        return jax.vmap(lambda rows: fitting.differentiable_fit(gain * rows, TE, bounds=free).A0)(signals).sum()

    value, slope = jax.jit(lambda gain: jax.jvp(total_amplitude, (gain,), (1.0,)))(2.0)
    assert slope == pytest.approx(value / 2)
