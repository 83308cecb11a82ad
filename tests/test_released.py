"""What releases 0.1.0, 0.2.0 and 0.3.0 offered, and what they wrote, still work."""

import importlib
import inspect
import shutil

import numpy as np
import pytest
import typer.main
from support import ROOT, TE, read_json, volume

import fitting
from fitting.cli import app

INTERFACES = {
    release: read_json(ROOT / f"tests/reference/interface_{release}.json") for release in ("0_1", "0_2", "0_3")
}
STORED = ROOT / "tests/reference/format_1_three_models"
STORED_0_2 = ROOT / "tests/reference/release_0_2"
STORED_0_3 = ROOT / "tests/reference/release_0_3"
RUNS_0_3 = {
    "phase": "mag.nii.gz --phase phase.nii.gz --te 4:4:40 --models mono --posterior",
    "own_model": "mag.nii.gz --te 4:4:40 --models decays.py:bell --noise rician --sigma 5",
    "diffusion": "dwi.nii.gz --models adc --posterior",
}


def every(what):
    return [(release, name) for release, interface in INTERFACES.items() for name in interface[what]]


def assert_accepts(function, released):
    """Old arguments keep their name, place and default, and new ones are optional."""
    now = inspect.signature(function).parameters
    for position, (name, kind, default) in enumerate(released):
        assert now[name].kind.name == kind
        assert default is None or repr(now[name].default) == default
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == name
    for name in now.keys() - {name for name, _, _ in released}:
        assert now[name].default is not inspect.Parameter.empty or now[name].kind.name.startswith("VAR")


@pytest.mark.parametrize(("release", "path"), every("names"))
def test_a_released_name_takes_the_same_arguments(release, path):
    (package, name), released = path.split("."), INTERFACES[release]["names"][path]
    assert name in importlib.import_module(package).__all__
    thing = getattr(importlib.import_module(package), name)
    for member, value in released.get("values", {}).items():
        assert thing[member] == value
    if released.get("arguments") is not None:
        assert_accepts(thing, released["arguments"])
    for member, arguments in released.get("members", {}).items():
        assert hasattr(thing, member)
        if arguments is not None:
            assert_accepts(getattr(thing, member), arguments)


@pytest.mark.parametrize(("release", "name"), every("flags"))
def test_a_released_command_has_the_same_flags(release, name):
    parameters = typer.main.get_command(app).commands[name].params
    flags = {flag for parameter in parameters for flag in parameter.opts + parameter.secondary_opts}
    assert flags >= set(INTERFACES[release]["flags"][name])


def test_a_released_folder_opens_whole():
    result, signals = fitting.load(STORED / "results"), volume(STORED / "scan.nii.gz")
    assert [fit.kind for fit in result.values()] == [fitting.Mono, fitting.Fractional, fitting.Tempered]
    assert sorted(result.best_model.ravel()) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    for label, fit in result.items():
        np.testing.assert_allclose(np.mean((fit.predict(TE) - signals) ** 2, axis=-1), fit.mse, rtol=1e-3)
        for name, values in fit.params.items():
            np.testing.assert_array_equal(values, volume(STORED / f"results/{label}_{name}.nii.gz"))
            np.testing.assert_array_equal(np.isnan(fit.sd[name]), fit.at_bound[name] | fit.unidentified[name])


def test_a_released_folder_can_be_plotted_studied_and_replaced(command, tmp_path):
    out = shutil.copytree(STORED / "results", tmp_path / "out")
    command("plot", out, "--voxel", "2,2,0", "--data", STORED, "--out", tmp_path / "voxel.svg")
    assert "tempered, MSE" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")
    command("sensitivity", "--fit", out, "--model", "mono", "--out", tmp_path / "study")
    deviations = volume(out / "mono_T2_sd.nii.gz")
    np.testing.assert_allclose(volume(tmp_path / "study/mono_T2_crb.nii.gz"), deviations, rtol=1e-4)
    command("fit", STORED / "scan.nii.gz", "--models", "mono", "--no-report", "--out", out, "--overwrite")
    assert not list(out.glob("tempered*"))


def assert_has_every_key(new, old):
    for key, value in old.items():
        assert key in new
        if isinstance(value, dict):
            assert_has_every_key(new[key], value)


def test_the_released_options_give_the_released_folder(command, tmp_path):
    command("fit", STORED / "scan.nii.gz", "--bounds", "C=0:inf", "--no-report", "--out", tmp_path)
    old, new = (read_json(folder / "summary.json") for folder in (STORED / "results", tmp_path))
    assert_has_every_key(new, old)
    assert new["options"]["limits"] == old["options"]["limits"]
    assert set(new["files"]) >= set(old["files"])

    old, new = fitting.load(STORED / "results"), fitting.load(tmp_path)
    np.testing.assert_array_equal(new.best_model, old.best_model)
    for code, label in enumerate(old, 1):
        np.testing.assert_allclose(new[label].mse, old[label].mse, rtol=1e-3)
        np.testing.assert_allclose(new[label].decay_time, old[label].decay_time, rtol=1e-3)
        well_posed = old.best_model == code
        for name in old[label].params:
            for measure in ("params", "sd", "at_bound", "unidentified"):
                found, stored = (getattr(result[label], measure)[name][well_posed] for result in (new, old))
                np.testing.assert_allclose(found, stored, rtol=2e-3, err_msg=f"{label} {measure} {name}")


def resume_from(name, folder):
    shutil.copytree(STORED / f"chunks_{name}", folder / ".summary.partial/chunks")
    return ("fit", STORED / "scan.nii.gz", "--no-report", "--chunk-size", 3, "--out", folder)


def test_a_run_that_the_release_left_unfinished_resumes(command, tmp_path):
    assert "Resuming: 6 of 9" in command(*resume_from("free_offset", tmp_path), "--bounds", "C=0:inf,rho=:100")
    for name in ("mono_T2", "fractional_alpha", "tempered_mse"):
        np.testing.assert_allclose(
            volume(tmp_path / f"{name}.nii.gz"), volume(STORED / f"results/{name}.nii.gz"), rtol=1e-3
        )


def test_chunks_whose_offset_was_free_by_default_are_fitted_again(command, tmp_path):
    output = command(*resume_from("default", tmp_path))
    assert "this release corrects their results" in output
    assert "Resuming" not in output


def test_a_released_posterior_opens_whole():
    result = fitting.load(STORED_0_2 / "results")
    assert result.priors["prior"] == "image"
    np.testing.assert_allclose(sum(fit.probability for fit in result.values()), 1, rtol=1e-6)
    for label, fit in result.items():
        for name, posterior in fit.posterior.items():
            for statistic, values in posterior._asdict().items():
                np.testing.assert_array_equal(values, volume(STORED_0_2 / f"results/{label}_{name}_{statistic}.nii.gz"))


@pytest.mark.slow
def test_a_posterior_that_the_release_left_unfinished_resumes(command, tmp_path):
    shutil.copytree(STORED_0_2 / "chunks", tmp_path / ".summary.partial/chunks")
    options = ("--models", "mono,fractional", "--posterior", "--sigma", 5, "--no-report", "--chunk-size", 3)
    assert "Resuming: 6 of 9" in command("fit", STORED / "scan.nii.gz", *options, "--out", tmp_path)
    old, new = (read_json(folder / "summary.json") for folder in (STORED_0_2 / "results", tmp_path))
    assert_has_every_key(new, old)
    assert set(new["files"]) >= set(old["files"])
    for name in ("mono_T2", "fractional_alpha"):
        stored = volume(STORED_0_2 / f"results/{name}.nii.gz")
        np.testing.assert_allclose(volume(tmp_path / f"{name}.nii.gz"), stored, rtol=0.02)
        # The posterior is sampled again, under today's prior.
        low, high = (volume(STORED_0_2 / f"results/{name}_{end}.nii.gz") for end in ("low", "high"))
        median = volume(tmp_path / f"{name}_median.nii.gz")
        assert ((low < median) & (median < high)).all()


@pytest.mark.parametrize("run", RUNS_0_3)
def test_a_folder_of_release_0_3_opens_whole(run, command, tmp_path):
    folder = STORED_0_3 / run / "results"
    result = fitting.load(folder)
    for name, file in read_json(folder / "summary.json")["maps"].items():
        np.testing.assert_array_equal(result.maps[name], volume(folder / file))
    (fit,) = result.values()
    signals = volume(STORED_0_3 / ("dwi.nii.gz" if run == "diffusion" else "mag.nii.gz"))
    if run == "diffusion":
        signals = signals.reshape(3, 3, 1, 5, 3).mean(-1)
    if run == "phase":
        signals = signals * np.exp(1j * volume(STORED_0_3 / "phase.nii.gz"))
    squares = fit.protocol.counts * abs(fit.predict() - signals) ** 2
    np.testing.assert_allclose(squares.mean(-1) / (2 if run == "phase" else 1), fit.mse, rtol=1e-3)
    command("plot", folder, "--voxel", "2,2,0", "--data", STORED_0_3, "--out", tmp_path / "voxel.svg")
    assert f"{next(iter(result))}, MSE" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS_0_3)
def test_a_run_that_release_0_3_left_unfinished_resumes(run, command, tmp_path, monkeypatch):
    monkeypatch.chdir(STORED_0_3)
    shutil.copytree(f"{run}/chunks", tmp_path / ".summary.partial/chunks")
    options = ("--mask", "mask.nii.gz", "--chunk-size", 3, "--no-report", "--out", tmp_path)
    expected = "this release corrects their results" if run == "phase" else "Resuming: 6 of 9"
    assert expected in command("fit", *RUNS_0_3[run].split(), *options)
    old, new = (read_json(folder / "summary.json") for folder in (STORED_0_3 / run / "results", tmp_path))
    assert_has_every_key(new, old)
    assert set(new["files"]) >= set(old["files"])
    for name, file in old["maps"].items():
        # A posterior's draws differ between processors, so its medians alone are compared.
        if name.endswith(("_A0", "_T2", "_T", "_D", "_frequency", "_mse", "_sd", "_median", "_status")):
            stored = volume(STORED_0_3 / run / "results" / file)
            np.testing.assert_allclose(
                volume(tmp_path / file), stored, rtol=0.02, atol=0.02 * np.nan_to_num(stored).std()
            )
