"""What makes the first answer quick, judged by what is imported and compiled rather than by the clock."""

import concurrent.futures
import os
import subprocess
import sys
import time
import typing
from unittest import mock

import jax
import numpy as np
import pytest
from support import ROOT, SCANS, TE, decays, needs_scans, real_voxels, volume

import fitting
from fitting.engine.prediction import evaluate
from fitting.runtime import compiled, loading, store
from fitting.runtime.compiled import watching


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--help"], "Usage"), (["fit", "--help"], "stretched"), (["fit", "no.nii", "--out", "x"], "no.nii does not")],
)
def test_help_and_a_missing_file_do_not_wait_for_jax(arguments, expected):
    output = python("-X", "importtime", "-m", "fitting.cli", *arguments)
    assert expected in output
    assert "typer" in output
    assert "jaxlib" not in output
    assert "numpy" not in output


def test_the_help_names_the_models_that_there_are(command):
    words = " ".join(command("fit", "--help").split())
    assert f"From {', '.join(sorted(fitting.MODELS | fitting.DIFFUSION_MODELS))}, or" in words
    assert f"default: {','.join(fitting.models.DEFAULT_MODELS)}, or for diffusion adc,qdi,ctrw]" in words


@pytest.mark.slow
def test_a_second_interpreter_compiles_nothing_unless_the_cache_is_off(tmp_path):
    script = (
        "import fitting, jax, numpy, sys; from fitting.runtime.compiled import watching\n"
        "before = dict(jax.config.values)\n"
        "with watching(print): fitting.fit([9, 7, 5, 4.5, 3], numpy.arange(1, 6) / 99, 'mono', fix={'C': 0})\n"
        "print(before == jax.config.values, 'optax' in sys.modules)"
    )
    assert "minimise for mono" in python("-c", script, JAXTEMPER_CACHE_DIR=str(tmp_path))
    assert python("-c", script, JAXTEMPER_CACHE_DIR=str(tmp_path)) == "True False\n"
    assert "minimise for mono" in python("-c", script, JAXTEMPER_CACHE_DIR=str(tmp_path), JAXTEMPER_NO_CACHE="1")


def test_nibabel_comes_without_pydicom_which_can_still_be_imported():
    script = (
        "import sys; from fitting.cli.parsing import import_nibabel_alone\n"
        "import_nibabel_alone()\n"
        "print('nibabel' in sys.modules, 'pydicom' in sys.modules)\n"
        "import pydicom; print(pydicom.Dataset.__name__)"
    )
    assert python("-c", script) == "True False\nDataset\n"


def test_preloading_loads_what_was_used_last_and_survives_its_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXTEMPER_CACHE_DIR", str(tmp_path))
    device, x = jax.devices("cpu")[0], np.arange(3.0)
    # This number keeps the program new to JAX's cache. The second compile then comes out of it, and must not be stored.
    unique = float(time.time_ns())
    with loading.preloading(device):
        for _ in range(2):
            loading.save("double", jax.jit(lambda x: (2 * x).clip(max=unique)).lower(x).compile(), device)

    with loading.preloading(device):
        concurrent.futures.wait(loading._ahead[device].values())
        with monkeypatch.context() as without_a_store:
            without_a_store.setenv("JAXTEMPER_NO_CACHE", "1")
            np.testing.assert_array_equal(loading.load("double", device)(x), [0, 2, 4])
        assert loading.load("another", device) is None

    store.write("double", b"damaged")
    with loading.preloading(device):
        assert loading.load("double", device) is None


@pytest.mark.parametrize("effort", typing.get_args(compiled.Effort))
def test_xla_accepts_the_options_that_it_is_given(effort, monkeypatch):
    """A refused one would only make the programs slower, which nothing else would show."""
    device = jax.devices("cpu")[0]
    monkeypatch.setenv("XLA_FLAGS", "")
    chosen = compiled.options_for(device, effort)
    refused = {name for name, value in chosen.items() if not compiled.is_accepted(name, value)}
    assert chosen
    assert refused <= (set() if jax.__version_info__ < (0, 11) else {"xla_cpu_use_fusion_emitters"})


def test_an_option_that_xla_refuses_does_not_take_the_others_with_it():
    x, known = np.arange(3.0), {"xla_cpu_prefer_vector_width": 512}
    lowered = mock.Mock(wraps=jax.jit(lambda x: 2 * x).lower(x))
    program = compiled.compile_with(lowered, known | {"xla_cpu_no_such_option": True})
    np.testing.assert_array_equal(program(x), [0, 2, 4])
    lowered.compile.assert_called_with(known)


def test_echoes_that_pad_a_train_have_no_weight():
    signals, t2 = decays(5, noise=0)
    fitting.fit(signals, TE, ["mono"])
    with watching((waits := []).append):
        for count in (13, 14):
            fit = fitting.fit(signals[:, -count:], TE[-count:], ["mono"], bounds={"C": (0, 1)})["mono"]
            np.testing.assert_allclose(fit.params["T2"], t2, rtol=1e-6)
    assert waits == []


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fractional", "tempered"])
def test_predictions_by_the_fits_own_programs_are_the_plain_models(model):
    fit = fitting.fit(decays(20)[0], TE)[model]
    times = np.random.default_rng(0).permutation([0, 0, *TE, *np.geomspace(1e-5, 0.3, 150)])
    expected = evaluate(fit.model(), times)
    np.testing.assert_allclose(fit.predict(times), expected, atol=1e-7)
    np.testing.assert_allclose(fit.predict(times, slice(3)), expected[:3], atol=1e-7)


def test_predictions_at_the_echoes_keep_the_order_in_which_they_were_given():
    order = np.random.default_rng(0).permutation(len(TE))
    fit = fitting.fit(decays(20)[0][:, order], TE[order])["tempered"]
    np.testing.assert_allclose(fit.predict(TE[order]), evaluate(fit.model(), TE[order]), rtol=1e-8)


@pytest.mark.slow
@needs_scans
def test_the_optimised_programs_find_the_best_minima_and_serve_one_echo_fewer(tmp_path):
    """With XLA's own settings, which the other tests turn down."""
    scan = SCANS / "rat_brain_gre"
    line = ["-m", "fitting.cli", "fit", scan / "mag.nii.gz", "--te", scan / "te_ms.txt", "--mask", scan / "mask.nii.gz"]
    line += ["--bounds", "C=0:inf"]
    environment = {"XLA_FLAGS": "", "JAXTEMPER_CACHE_DIR": str(tmp_path / "cache")}
    assert "Compiling" in python(*line, "--out", tmp_path / "all", **environment)
    best = real_voxels("rat_brain_gre")[2]
    mse = volume(tmp_path / "all/tempered_mse.nii.gz")[best["i"], best["j"], best["k"]]
    assert np.mean(mse <= 1.01 * best[best.dtype.names[5]]) >= 0.99

    output = python(*line, "--skip-echoes", 1, "--out", tmp_path / "fewer", **environment)
    assert "Fitted 11,905 voxels" in output
    assert "Compiling" not in output
