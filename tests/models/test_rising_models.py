"""Curves that rise, or are negative, or are faint at every sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import read_json, save, volume

import fitting

TIMES = np.linspace(0.05, 2.5, 10)
T1 = np.array([0.6, 3.4, 3.6, 5.0])
SIGNALS = 700 * (1 - 2 * np.exp(-TIMES / T1[:, None]))
SOURCE = """
import jax.numpy as jnp
import fitting

@fitting.model(T1=fitting.Parameter(0.05, 8.0, unit="s", log=True))
def inversion(t, T1):
    return 1 - 2 * jnp.exp(-t / T1)
"""
exec(SOURCE, names := {})
inversion = names["inversion"]


@pytest.mark.parametrize("fix", [{}, {"C": 0}])
def test_an_inversion_recovery_is_found_even_if_it_never_turns_positive(fix):
    fit = fitting.fit(SIGNALS, TIMES, [inversion], fix=fix)["inversion"]
    np.testing.assert_allclose(fit.params["T1"], T1, rtol=1e-6)
    np.testing.assert_allclose(fit.params["A0"], 700, rtol=1e-6)
    assert (fit.status == fitting.Status.CONVERGED).all()


@pytest.mark.slow
def test_a_saturation_recovery_may_be_far_below_its_amplitude():
    @fitting.model(T1=fitting.Parameter(0.05, 100.0, unit="s", log=True))
    def saturation(t, T1):
        return 1 - jnp.exp(-t / T1)

    fit = fitting.fit(700 * (1 - np.exp(-TIMES / 60)), TIMES, [saturation])["saturation"]
    assert (fit.params["A0"], fit.params["T1"]) == pytest.approx((700, 60), rel=1e-4)


@pytest.mark.slow
def test_its_posterior_covers_the_truth():
    noisy = np.tile(SIGNALS, (500, 1)) + np.random.default_rng(0).normal(0, 5, (2000, len(TIMES)))
    found = fitting.fit(noisy, TIMES, [inversion], posterior=True, prior="flat")["inversion"].posterior["T1"]
    truth = np.tile(T1, 500)
    assert 0.92 < np.mean((found.low < truth) & (truth < found.high)) < 0.98


@pytest.mark.slow
def test_its_fit_can_be_differentiated():
    fitted = jax.jit(jax.value_and_grad(lambda s: fitting.differentiable_fit(s, TIMES, inversion, fix={"C": 0}).T1))
    value, gradient = fitted(SIGNALS[-1])
    assert value == pytest.approx(5.0)
    jacobian = fitting.sensitivity(inversion(700.0, 5.0), TIMES, fixed=["C"]).jacobian
    np.testing.assert_allclose(gradient, np.linalg.pinv(jacobian)[1], rtol=1e-5)


@pytest.mark.slow
def test_the_command_takes_its_negative_images(command, tmp_path):
    image = np.zeros((8, 8, 1, len(TIMES)), np.float32)
    image[2:6, 2:6, 0] = SIGNALS
    image += np.random.default_rng(0).normal(0, 0.5, image.shape).astype(np.float32)
    (tmp_path / "models.py").write_text(SOURCE)
    scan = save(tmp_path / "scan.nii.gz", image, {"EchoTime": TIMES.tolist()})
    command("fit", scan, "--models", f"{tmp_path}/models.py:inversion", "--out", tmp_path / "out")
    assert volume(tmp_path / "out/mask.nii.gz").sum() == 16
    np.testing.assert_allclose(
        volume(tmp_path / "out/inversion_T1.nii.gz")[2:6, 2:6, 0], np.tile(T1, (4, 1)), rtol=0.01
    )
    assert read_json(tmp_path / "out/summary.json")["warnings"] == []
