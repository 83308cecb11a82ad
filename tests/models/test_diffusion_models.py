"""The diffusion models against their definitions and against SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import series

import fitting
from benchmarks.diffusion_peers import MODELS as PEERS
from benchmarks.diffusion_peers import weighted_mse
from fitting.engine.prediction import evaluate
from fitting.kernels import RealContour
from fitting.noise.magnitude import add_noise

SHELLS, COUNTS = np.array([0.0, 500, 1000, 2000, 3000, 4000, 5000]), np.array([8, 6, 9, 12, 15, 18, 21])
B = SHELLS.repeat(COUNTS)
TISSUES = {
    "adc": {},
    "qdi": {"alpha": 0.7},
    "ctrw": {"alpha": 0.6, "beta": 0.85},
    "subdiffusion": {"alpha": 0.75},
    "stretched_adc": {"beta": 0.7},
    "kurtosis": {"K": 0.6},
}


def signal(name, b=B, diffusivity=8e-4):
    return 500 * PEERS[name][0](b * diffusivity, *TISSUES[name].values())


def quick_if(*names):
    return [name if name in names else pytest.param(name, marks=pytest.mark.slow) for name in TISSUES]


@pytest.mark.parametrize(("form", "tolerance"), [(RealContour.final, 1e-9), (RealContour.rough, 1e-4)])
def test_the_real_mittag_leffler_function_and_its_derivatives(form, tolerance):
    kernel = form(np.ones(1))
    x, alpha = np.array([[0, 1e-3, 0.4, 1.5, 2.2]]).T * [[1, 1, 5, 25]], np.array([0.2, 0.45, 0.8, 1.0])
    found = jax.jit(RealContour.mittag_leffler)(kernel, x.astype(kernel.times.dtype), alpha.astype(kernel.times.dtype))
    step = mpmath.mpf(10) ** -6
    for (row, lane), value in np.ndenumerate(x):
        z, order = mpmath.mpf(-value), mpmath.mpf(alpha[lane])
        by_log_x = (series(z * (1 + step), order) - series(z * (1 - step), order)) / (2 * step)
        by_alpha = (series(z, order + step) - series(z, order - step)) / (2 * step)
        expected = np.array([series(z, order), by_log_x, by_alpha], float)
        errors = abs(np.array([part[row, lane] for part in found]) - expected)
        assert (errors < tolerance * np.array([1, 10, 10])).all()


@pytest.mark.parametrize("name", quick_if("adc", "qdi", "ctrw"))
def test_a_clean_signal_gives_back_its_parameters(name):
    fit = fitting.fit(signal(name), b=B, models=[name])[name]
    for key, value in {"A0": 500, "D": 8e-4, "C": 0, **TISSUES[name]}.items():
        assert fit.params[key] == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(fit.predict([0, 700, 6000]), signal(name, np.array([0, 700, 6000.0])), atol=1e-3)
    assert fit.decay_time is None


@pytest.mark.slow
@pytest.mark.parametrize("name", TISSUES)
def test_noisy_fits_are_as_good_as_scipys(name):
    rng = np.random.default_rng(0)
    signals = add_noise(np.array([signal("ctrw", diffusivity=d) for d in np.geomspace(3e-4, 3e-3, 8)]), 15, rng)
    result = fitting.fit(signals, b=B, models=[name])
    means = np.stack([signals[:, b == B].mean(1) for b in SHELLS], axis=1)
    expected = [weighted_mse(name, SHELLS, COUNTS, True, voxel) for voxel in means]
    np.testing.assert_allclose(result[name].mse, expected, rtol=2e-3)
    assert (result.b.tolist(), result.weights.tolist()) == (SHELLS.tolist(), COUNTS.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("name", TISSUES)
def test_the_sensitivities_match_finite_differences(name):
    study = fitting.sensitivity(fitting.DIFFUSION_MODELS[name](A0=500, D=8e-4, **TISSUES[name]), b=SHELLS)
    assert study.names == ("A0", "D", *TISSUES[name])
    values = np.array([500, 8e-4, *TISSUES[name].values()])
    for column, step in enumerate(np.diag(1e-5 * values)):
        above, below = (p[0] * PEERS[name][0](SHELLS * p[1], *p[2:]) for p in (values + step, values - step))
        np.testing.assert_allclose(study.jacobian[:, column] * step[column], (above - below) / 2, atol=1e-8)


@pytest.mark.slow
def test_the_kurtosis_of_subdiffusion_is_the_curvature_of_its_log_signal():
    fit = fitting.fit(signal("subdiffusion") + np.cos(B), b=B, models=["subdiffusion"])["subdiffusion"]
    small = np.linspace(0, 0.01, 20)
    _, second, first, _ = np.polyfit(small, np.log(PEERS["subdiffusion"][0](small, fit.params["alpha"])), 3)
    assert fit.params["K"] == pytest.approx(6 * second / first**2, rel=1e-3)
    assert 0 < fit.sd["K"] < 0.1
    with pytest.raises(fitting.InputError, match="K of subdiffusion follows from"):
        fitting.fit(signal("adc"), b=B, models=["subdiffusion"], fix={"K": 1})


def test_the_offset_is_free_only_on_request():
    fit = fitting.fit(signal("adc") + 20, b=B, models=["adc"], bounds={"C": (0, np.inf)})["adc"]
    assert (fit.params["C"], fit.params["D"]) == pytest.approx((20, 8e-4), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": B[:-1]}, "there are 88 b-values"),
        ({"b": B / 1000}, "ms/µm², multiply"),
        ({"b": B * 1e6}, "s/m², divide"),
        ({"b": B, "te": B}, "not both"),
        ({}, "give the echo times as te, or"),
        ({"b": B, "models": ["tempered"]}, "tempered is a relaxation model, but these are diffusion data"),
        ({"te": B / 1e5, "models": ["qdi"]}, "qdi is a diffusion model, but these are relaxation data"),
        ({"b": B, "max_b": 2000, "models": ["ctrw"]}, "needs at least 5 shells, but there are 4"),
        ({"b": B, "max_b": 100}, "leaves 1 of the 7 shells"),
        ({"b": B, "solver": "soe"}, "belongs to relaxation fits"),
        ({"b": 1000 + np.arange(89) % 3}, "one shell"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(fitting.InputError, match=message):
        fitting.fit(signal("adc"), **arguments)


@pytest.mark.slow
def test_a_users_model_along_b_and_one_that_shares_a_diffusion_models_name():
    @fitting.model(f=fitting.Parameter(0, 1), D=fitting.Parameter(1e-4, 2e-3, "mm^2/s", log=True))
    def kurtosis(b, f, D):
        return f * jnp.exp(-b * 3e-3) + (1 - f) * jnp.exp(-b * D)

    data = 0.3 * np.exp(-SHELLS * 3e-3) + 0.7 * np.exp(-SHELLS * 6e-4)
    result = fitting.fit(data, SHELLS / 1e3, ["mono", kurtosis])
    assert result.codes == {"mono": 1, "kurtosis": 9}
    with pytest.raises(fitting.InputError, match="has the name of a built-in one"):
        fitting.fit(data, b=SHELLS, models=[kurtosis])

    @fitting.model(**kurtosis.declared, contains={"adc": {"f": 0}})
    def free_water(b, f, D):
        return kurtosis.formula(b, f, D)

    params = fitting.fit(data, b=SHELLS, models=[free_water])["free_water"].params
    assert (params["f"], params["D"]) == pytest.approx((0.3, 6e-4), rel=1e-4)


@pytest.mark.slow
def test_the_rician_posterior_covers_truths_from_its_prior():
    rng, model = np.random.default_rng(0), fitting.MODELS["qdi"]
    truth = {
        "A0": rng.uniform(0.8, 1.2, 1500),
        "D": 10 ** rng.uniform(-5, -2, 1500),
        "alpha": rng.uniform(0.2, 1, 1500),
    }
    signals = add_noise(evaluate(model(**truth), SHELLS).repeat(COUNTS, axis=1), 0.04, rng)
    result = fitting.fit(signals, b=B, models=["qdi"], posterior=True, prior="flat", bounds={"A0": (0.8, 1.2)})
    assert result["qdi"].sigma == pytest.approx(0.04, rel=0.03)
    for name, values in truth.items():
        posterior = result["qdi"].posterior[name]
        assert 0.93 < np.mean((posterior.low <= values) & (values <= posterior.high)) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("b", [B, B[7:]], ids=["repeats at 0", "one volume at 0"])
def test_the_noise_floor_is_not_taken_for_anomalous_diffusion(b):
    rng = np.random.default_rng(0)
    signals = add_noise(np.exp(-np.outer(rng.uniform(5e-4, 3e-3, 600), b)), 0.04, rng)
    result = fitting.fit(signals, b=b, models=["adc", "qdi"], posterior=True)
    assert np.mean(result["qdi"].probability > 0.95) < 0.02


@pytest.mark.slow
def test_a_posterior_that_must_ignore_the_floor_says_so():
    with pytest.warns(fitting.FitWarning, match="ignores the noise floor"):
        fitting.fit(signal("adc", SHELLS) + np.cos(SHELLS), b=SHELLS, models=["adc"], posterior=True)


@pytest.mark.slow
def test_two_b_values_are_designed_as_theory_says():
    """With one volume at 0 and one at b, the variance of D goes as (1 + exp(2bD)) / b², least at bD = 1.109."""
    design = fitting.design_b_values(fitting.MODELS["adc"](A0=1.0, D=1e-3), 2, 5000)
    np.testing.assert_allclose(design.b, [0, 1109], atol=5)


@pytest.mark.slow
def test_the_differentiable_fit_and_the_trainable_form_take_b_values():
    gradient = jax.grad(lambda data: fitting.differentiable_fit(data, [0.0, 1000.0], "adc").D)(jnp.array([2.0, 1.0]))
    np.testing.assert_allclose(gradient, [0.5e-3, -1e-3], rtol=1e-6)
    trainable = fitting.Trainable(fitting.MODELS["qdi"](A0=500, D=8e-4, alpha=0.7), SHELLS)
    assert trainable.names == ("D", "alpha", "A0")
    np.testing.assert_allclose(trainable(), signal("qdi", SHELLS), rtol=1e-4)
