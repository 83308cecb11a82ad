"""Programs are compiled with the right options, kept safely, and used again."""

import concurrent.futures
import os
import stat
import sys
import time
import typing
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from support import SCANS, needs_scans, python, real_voxels, volume

from fitting.runtime import compiled, identity, jax_cache, loading, store


def test_the_cache_is_private():
    assert os.stat(os.environ["JAXTEMPER_CACHE_DIR"]).st_mode & 0o077 == 0  # noqa: PTH116


@pytest.mark.parametrize(("mode", "used"), [(0o2775, False), (0o777, False), (0o755, True)])
def test_a_cache_folder_keeps_its_mode_and_a_shared_one_is_not_used(mode, used, tmp_path):
    tmp_path.chmod(mode)
    assert store.is_private(tmp_path) == used
    assert stat.S_IMODE(tmp_path.stat().st_mode) == mode


def test_on_windows_only_a_cache_in_the_users_profile_is_used(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    assert store.is_private(tmp_path / "me/cache")
    assert not store.is_private(tmp_path / "everybody")


@pytest.mark.skipif(sys.platform != "linux", reason="the processor is described as Linux does it")
def test_a_program_is_not_shared_with_a_processor_of_other_features(monkeypatch):
    keys = []
    for features in ("avx2 amx_tile", "avx2", "avx2"):
        monkeypatch.setattr(Path, "read_text", lambda *_, flags=features, **__: f"flags : {flags}\n")
        keys.append(identity.processor.__wrapped__())
    monkeypatch.undo()
    assert keys[0] != keys[1] == keys[2]
    assert identity.processor() in identity.machine(jax.devices("cpu")[0])


def test_a_truncated_cache_entry_is_removed(tmp_path):
    from jax._src.compilation_cache import compress_executable

    entries = [tmp_path / f"jit_f-{n}-cache" for n in range(2)]
    for entry in entries:
        entry.write_bytes(compress_executable(os.urandom(999)))
    jax_cache._remove_damaged_entries(tmp_path, tmp_path / "checked.json")
    entries[0].write_bytes(entries[0].read_bytes()[:500])
    jax_cache._remove_damaged_entries(tmp_path, tmp_path / "checked.json")
    assert [entry.exists() for entry in entries] == [False, True]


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


@pytest.mark.slow
def test_a_few_voxels_get_drafts_which_give_the_optimised_programs_values(tmp_path):
    script = (
        "import fitting, numpy as np, sys; from fitting.runtime import compiled\n"
        "levels, original, te = set(), compiled.compile_with, np.arange(1, 9) / 200\n"
        "def noted(lowered, options):\n"
        "    levels.add(options['xla_backend_optimization_level']); return original(lowered, options)\n"
        "compiled.compile_with = noted\n"
        "signals = np.tile(np.exp(-te / 0.02) + np.sin(999 * te) / 99, (int(sys.argv[1]), 1))\n"
        "print(fitting.fit(signals, te, 'mono')['mono'].params['T2'][0], *levels)"
    )

    def run(voxels):
        """T2, and the levels of optimisation at which anything was compiled."""
        T2, *levels = python("-c", script, voxels, XLA_FLAGS="", JAXTEMPER_CACHE_DIR=str(tmp_path)).split()
        return float(T2), set(map(int, levels))

    drafted, levels = run(2)
    assert 0 in levels
    assert run(2000) == (pytest.approx(drafted, rel=1e-7), {1})
    assert run(2) == (pytest.approx(drafted, rel=1e-7), set())


def test_preloading_loads_what_was_used_last_and_survives_its_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXTEMPER_CACHE_DIR", str(tmp_path))
    device, x = jax.devices("cpu")[0], np.arange(3.0)
    # This number keeps the program new to JAX's cache. The second compile then comes out of it, and must not be stored.
    unique = float(time.time_ns())
    with loading.preloading(device, "a fit"):
        for _ in range(2):
            loading.save("double", jax.jit(lambda x: (2 * x).clip(max=unique)).lower(x).compile(), device)

    with loading.preloading(device, "a fit"):
        concurrent.futures.wait(loading._ahead[device].values())
        with monkeypatch.context() as without_a_store:
            without_a_store.setenv("JAXTEMPER_NO_CACHE", "1")
            np.testing.assert_array_equal(loading.load("double", device)(x), [0, 2, 4])
        assert loading.load("another", device) is None

    store.write("double", b"damaged")
    with loading.preloading(device, "a fit"):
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
