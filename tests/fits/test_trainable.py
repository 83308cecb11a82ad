"""The form of a model that a user's own optax loop trains."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from support import decays, python_blocks, series

import fitting
from fitting import InputError, Trainable

TE = np.array([0.02, 0.0, 0.004, 0.01, 0.01, 0.03, 0.045])
TISSUE = fitting.Tempered(A0=900.0, T2prime=0.07, alpha=0.85, rho=6.0, omega=80.0, C=15.0)
slow = pytest.mark.slow


@jax.jit(static_argnums=1)
def signals_and_gradient(model, solver):
    def total(model):
        return abs(signals := model(solver)).sum(), signals

    gradient, signals = jax.grad(total, has_aux=True)(model)
    return signals, gradient.raw


def with_raw(model, raw):
    return eqx.tree_at(lambda model: model.raw, model, jnp.asarray(raw, model.raw.dtype))


def hard_points(model):
    """Both bounds and the middle of each parameter, in random combinations, and entries that have run far away."""
    rng, shape = np.random.default_rng(0), (128, len(model.names))
    corners, far = np.pi / 2 * rng.integers(-1, 2, shape), rng.normal(size=shape) * 10 ** rng.uniform(0, 6, shape)
    return np.vstack([corners, far])


@pytest.mark.parametrize(("solver", "tol"), [("contour", 1e-8), pytest.param("soe", 5e-4, marks=slow)])
def test_values_follow_the_definition_and_gradients_follow_finite_differences(solver, tol):
    model, step = Trainable(TISSUE, TE), 1e-6
    steps = step * np.vstack([np.zeros(6), np.eye(6), -np.eye(6)])
    signals, gradient = signals_and_gradient(with_raw(model, model.raw[None] + steps), solver)
    decay = np.array([abs(complex(series(-(1 / 0.07 + 80j) * t**0.85, 0.85))) for t in TE])
    np.testing.assert_allclose(signals[0], 900 * np.exp(-6 * TE) * decay + 15, atol=900 * tol)
    np.testing.assert_allclose(gradient[0], (signals[1:7] - signals[7:]).sum(1) / (2 * step), rtol=1e-5)
    # Well scaled: no entry matters a hundred times as much as another.
    sizes = np.linalg.norm(signals[1:7] - signals[7:], axis=1) / (2 * step) / 900
    assert 0.1 < sizes.min() < sizes.max() < 10


@slow
@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("solver", ["contour", "soe"])
@pytest.mark.parametrize("kind", [fitting.Tempered, fitting.Tempered.with_phase()])
def test_nothing_is_nan_at_time_zero_or_a_bound_and_both_solvers_agree(kind, solver, float64):
    with jax.enable_x64(float64):
        model = Trainable(kind, TE)
        model = with_raw(model, hard_points(model))
        signals, gradient = signals_and_gradient(model, solver)
        params = jax.tree.map(lambda values: np.asarray(values, float), model.params)
    assert signals.real.dtype == gradient.dtype == (np.float64 if float64 else np.float32)
    assert np.isfinite(signals).all()
    assert np.isfinite(gradient).all()
    assert (params["alpha"].min(), params["alpha"].max()) == pytest.approx((0.3, 1))
    assert params["alpha"].max() <= 1
    assert 0 in params["rho"]
    expected = kind(**{name: params[name] for name in kind.parameters()})(TE)
    assert np.quantile(abs(np.asarray(signals) - expected).max(1) / params["A0"].clip(1), 0.9) < 2e-3


@slow
@pytest.mark.parametrize("name", [name for name in fitting.MODELS if name != "tempered"])
def test_every_model_has_the_form_in_float32_and_under_vmap(name):
    te = 0.01 * np.arange(1, 7) if name == "epg" else TE
    with jax.enable_x64(False):
        model = Trainable(name, te)
        points = with_raw(model, np.vstack([model.raw, hard_points(model)]))
        signals, gradient = jax.vmap(lambda one: signals_and_gradient(one, "soe"))(points)
        params = jax.tree.map(float, model.params)
    assert np.isfinite(signals).all()
    assert np.isfinite(gradient).all()
    kind = fitting.MODELS[name]
    np.testing.assert_allclose(signals[0], kind(**{key: params[key] for key in kind.parameters()})(te), atol=5e-4)


def test_the_start_is_kept_and_bounds_and_fixed_values_hold():
    start = fitting.Tempered(A0=np.array([5.0, 900]), T2prime=0.07, alpha=1.0, rho=6.0, omega=0.0)
    model = Trainable(start, TE, bounds={"alpha": (0.6, None), "C": (0, np.inf)}, fix={"rho": 2})
    assert model.names == ("tau", "alpha", "omega", "A0", "C")
    assert [leaf.shape for leaf in jax.tree.leaves(model)] == [(2, 5)]
    for name, value in {"A0": [5, 900], "T2prime": 0.07, "alpha": 1, "rho": 2, "omega": 0}.items():
        np.testing.assert_allclose(model.params[name], value, rtol=1e-6, atol=1e-4)
    anywhere = with_raw(model, hard_points(model)).params
    assert (anywhere["alpha"].min(), anywhere["alpha"].max()) == (0.6, 1)
    assert (anywhere["rho"] == 2).all()


def test_mistakes_are_named():
    with pytest.raises(fitting.InputError, match="start of alpha must lie within"):
        Trainable(TISSUE, TE, bounds={"alpha": (0.9, 1)})
    with pytest.raises(fitting.InputError, match="outside jit"):
        jax.jit(lambda t2: Trainable(fitting.Mono(1.0, t2), TE))(0.05)
    with pytest.raises(fitting.InputError, match="nothing to train"):
        Trainable("mono", TE, fix={"A0": 1, "T2": 0.05, "C": 0})


@slow
def test_the_readmes_loop_recovers_the_tissue():
    (block,) = (block for block in python_blocks("README.md") if "optax" in block)
    with jax.enable_x64(False):
        exec(block, found := {})
        model, signal = found["model"], np.asarray(found["signal"], float)
        params, error = jax.tree.map(float, model.params), float(np.mean((model("soe") - signal) ** 2))
    assert error < 1.05 * fitting.fit(signal, found["te"], fix={"C": 0})["tempered"].mse
    assert params["alpha"] == pytest.approx(0.9, abs=0.02)
    assert params["omega"] == pytest.approx(100, rel=0.1)


@slow
def test_a_users_model_has_the_form_too():
    @fitting.model(T=fitting.Parameter(0.001, 1.0, unit="s", log=True), beta=fitting.Parameter(0.3, 2))
    def stretched_decay(t, T, beta):
        return jnp.exp(-((t / T) ** beta))

    signals, gradient = signals_and_gradient(Trainable(stretched_decay(3.0, 0.02, 0.6), TE), "soe")
    np.testing.assert_allclose(signals, 3 * np.exp(-((TE / 0.02) ** 0.6)), atol=1e-5)
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_it_starts_from_a_fit_within_that_fits_bounds():
    signals = np.vstack([decays(3)[0], np.zeros(len(support.TE))])
    result = fitting.fit(signals, support.TE, ["mono", "fractional"], bounds={"alpha": (0.1, 0.9)})
    for model in (Trainable(result["fractional"]), Trainable(result["fractional"], support.TE)):
        np.testing.assert_allclose(model()[:3], result["fractional"].predict()[:3], atol=1e-5)
        assert np.isfinite(model()).all() and model.params["alpha"].max() <= 0.9
    assert Trainable(result["fractional"], fix={"T2prime": 0.03, "C": 0}).names == ("alpha", "A0")
    with pytest.raises(InputError, match=r'result\["fractional"\]'):
        Trainable(result)
