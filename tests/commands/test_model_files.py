"""A user's model, given to the commands as FILE.py:NAME."""

import json
import shutil

import numpy as np
import pytest
from support import TE, TE_LIST, interrupt, local_cluster, read_json, save, small_scan, volume

import fitting
from fitting import InputError
from fitting.cli import main

MODEL = """
import fitting
from my_helpers import fall

@fitting.model(T=fitting.Parameter(0.001, 1.0, unit="s", log=True), beta=fitting.Parameter(0.3, 1.0), reference="ours")
def my_decay(t, T, beta):
    "exp(-(t/T)^beta) <b>"
    return fall((t / T) ** beta)
"""
HELPERS = "import jax.numpy as jnp\ndef fall(x):\n    return jnp.exp(-{} * x)\n"
T = small_scan()[1]


def write_inputs(folder):
    (folder / "my code").mkdir()
    (folder / "my code/my_models.py").write_text(MODEL)
    (folder / "my code/my_helpers.py").write_text(HELPERS.format(1))
    scan = save(folder / "scan.nii", np.exp(-((TE / T[..., None]) ** 0.8)), {"EchoTime": TE.tolist()})
    return scan, f"{folder}/my code/my_models.py:my_decay"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A finished fit whose model's file has been moved away since."""
    folder = tmp_path_factory.mktemp("own")
    scan, model = write_inputs(folder)
    assert main(["fit", str(scan), "--models", f"mono,{model}", "--out", str(folder / "out")]) == 0
    (folder / "my code").rename(folder / "moved")
    return folder


def test_the_maps_summary_and_report_describe_it(fitted):
    np.testing.assert_allclose(volume(fitted / "out/my_decay_T.nii.gz"), T, rtol=1e-4)
    assert (volume(fitted / "out/best_model.nii.gz") == 9).all()
    summary = read_json(fitted / "out/summary.json")
    assert summary["best_model_codes"] == {"1": "mono", "9": "my_decay"}
    assert summary["models"]["my_decay"]["parameters"]["T"]["unit"] == "s"
    page = (fitted / "out/report.html").read_text(encoding="utf-8")
    assert "user-defined model my_decay (ours) was exp(-(t/T)^beta) &lt;b&gt;, with T from 0.001 to 1 s" in page
    assert "Feng" not in page


def test_its_results_open_without_the_file(fitted, command, tmp_path):
    fit = fitting.load(fitted / "out")["my_decay"]
    np.testing.assert_allclose(fit.params["beta"], 0.8, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(TE), volume(fitted / "scan.nii"), rtol=1e-4)
    with pytest.raises(InputError, match="do not hold the code of my_decay"):
        fit.predict([0.001])
    command("plot", fitted / "out", "--voxel", "1,1,1", "--out", tmp_path / "voxel.svg")
    assert "my_decay, MSE" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")


def test_a_summary_cannot_make_anything_run(fitted, tmp_path):
    out = shutil.copytree(fitted / "out", tmp_path / "out")
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    summary = read_json(out / "summary.json")
    for built_in in (True, False):
        summary["definitions"]["my_decay"] |= {"name": f"{tmp_path}/trap.py:x", "built_in": built_in}
        (out / "summary.json").write_text(json.dumps(summary))
        with pytest.raises(InputError):
            fitting.load(out)
    assert not (tmp_path / "ran").exists()


def test_with_the_file_its_fit_can_be_studied_unless_it_was_edited(fitted, command, tmp_path):
    study = ("sensitivity", "--fit", fitted / "out", "--sigma", 0.01, "--out", tmp_path / "study", "--model")
    assert "FILE.py:my_decay" in command(*study, "my_decay", status=2)
    edited = shutil.copytree(fitted / "moved", tmp_path / "edited")
    (edited / "my_helpers.py").write_text(HELPERS.format(2))
    assert "has been edited" in command(*study, edited / "my_models.py:my_decay", status=2)
    command(*study, fitted / "moved/my_models.py:my_decay")
    expected = fitting.sensitivity(fitting.MODELS["stretched"](1.0, T, 0.8), TE, 0.01).crb[..., 1]
    np.testing.assert_allclose(volume(tmp_path / "study/my_decay_T_crb.nii.gz"), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 2])
def test_chunks_are_kept_unless_a_helper_was_edited(speed, command, monkeypatch, tmp_path):
    scan, model = write_inputs(tmp_path)
    arguments = (
        "fit",
        scan,
        "--models",
        model,
        "--no-report",
        "--chunk-size",
        3,
        "--workers",
        1,
        "--out",
        tmp_path / "o",
    )
    interrupt(command, arguments, monkeypatch)
    (tmp_path / "my code/my_helpers.py").write_text(HELPERS.format(speed))
    assert ("Resuming: 15 of 24" if speed == 1 else "fitted again") in command(*arguments)
    np.testing.assert_allclose(volume(tmp_path / "o/my_decay_T.nii.gz"), T * speed ** (1 / 0.8), rtol=1e-4)


@pytest.mark.slow
def test_dask_workers_need_neither_the_file_nor_its_helpers(command, tmp_path):
    with local_cluster(workers=1) as cluster:
        scan, model = write_inputs(tmp_path)
        options = ("--no-report", "--scheduler", cluster.scheduler_address, "--out", tmp_path / "out")
        command("fit", scan, "--models", model, *options)
    np.testing.assert_allclose(volume(tmp_path / "out/my_decay_T.nii.gz"), T, rtol=1e-4)


def test_bids_names_and_cites_it(command, tmp_path):
    scan, model = write_inputs(tmp_path)
    for n, te in enumerate(TE):
        save(tmp_path / f"raw/sub-1/anat/sub-1_echo-{n + 1}_MESE.nii", volume(scan)[..., n], {"EchoTime": te})
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    command("bids", tmp_path / "raw", tmp_path / "out", "participant", "--models", model, "--no-report")
    stem = tmp_path / "out/sub-1/anat/sub-1_desc-mydecay_T2map"
    np.testing.assert_allclose(volume(f"{stem}.nii.gz"), T, rtol=1e-4)
    assert read_json(f"{stem}.json")["EstimationReference"] == "ours"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "does not exist"),
        ("def other(): pass", "defines no model my_decay"),
        ("def my_decay(t): pass", "decorate it"),
        ("\nimport no_such_package", "(m.py, line 2)"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_faulty_file_gets_one_message(source, message, command, tmp_path):
    if source:
        (tmp_path / "m.py").write_text(source)
    scan = save(tmp_path / "scan.nii", small_scan()[0])
    errors = command("fit", scan, "--te", TE_LIST, "--models", tmp_path / "m.py:my_decay", "--out", tmp_path, status=2)
    assert message in errors
    assert errors.count("\n") == 1
