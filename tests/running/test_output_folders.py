"""An output folder is whole or absent, and never costs the user a file."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import TE, read_json, save, small_scan, visible, volume

import fitting
from fitting import InputError
from fitting.io.store.folder import OutputFolder, Replacement

OLD, NEW = {"a": "old a", "b": "old b"}, {"b": "new b", "c": "new c"}
MONO = ("--models", "mono", "--no-report")


def contents(folder):
    names = read_json(folder / "summary.json")["files"]
    assert sorted(path.name for path in folder.glob("[!.]*")) == sorted([*names, "summary.json"])
    return {name: (folder / name).read_text() for name in names}


def publish(folder, contents, overwrite=True):
    with OutputFolder(folder, "summary.json", overwrite).open() as output:
        for name, text in contents.items():
            (output.staging / name).write_text(text)
        output.publish({})


@pytest.mark.slow
def test_finished_results_are_replaced_only_on_request(command, arguments, tmp_path):
    out = tmp_path / "out"
    command(*arguments, "--cross-validate")
    (out / "notes.txt").write_text("mine")
    assert "--overwrite" in command(*arguments, status=2)
    command(*arguments, "--overwrite")
    assert visible(out) == sorted([*read_json(out / "summary.json")["files"], "summary.json", "notes.txt"])
    assert "mono_loo_mse.nii.gz" not in visible(out)


def test_a_users_own_file_is_not_replaced(command, arguments, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/mask.nii.gz").write_text("mine")
    assert "mask.nii.gz already exists" in command(*arguments, status=2)
    assert (tmp_path / "out/mask.nii.gz").read_text() == "mine"


def test_overwrite_spares_inputs_and_ignores_a_strangers_summary(command, arguments, tmp_path):
    (tmp_path / "summary.json").write_text('{"files": ["scan.nii"]}')
    mask, here = (
        save(tmp_path / "mask.nii.gz", np.full((10, 10, 6), 7, np.uint8)),
        (*arguments[:-1], tmp_path, "--overwrite"),
    )
    assert "would replace the input" in command(*here, "--mask", mask, status=2)
    command(*here)
    assert (tmp_path / "scan.nii").exists()


def test_a_full_disk_is_a_clear_error_and_loses_nothing(command, arguments, monkeypatch, tmp_path):
    command(*arguments)
    before = volume(tmp_path / "out/mono_C.nii.gz")

    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full)
        assert "the disk is full" in command(*arguments, "--fix", "C=0", "--overwrite", status=2)
    np.testing.assert_array_equal(fitting.load(tmp_path / "out")["mono"].params["C"], before)
    assert "Resuming: 600 of 600" in command(*arguments, "--fix", "C=0", "--overwrite")


def test_two_runs_cannot_share_a_folder(command, arguments, tmp_path):
    with OutputFolder(tmp_path / "out", "summary.json", False).open():
        assert "another run" in command(*arguments, status=2)


def test_results_that_arrive_while_a_run_reads_its_input_are_kept(tmp_path):
    late = OutputFolder(tmp_path, "summary.json", overwrite=False)
    publish(tmp_path, OLD)
    with pytest.raises(InputError, match="--overwrite"), late.open():
        pass
    assert contents(tmp_path) == OLD


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("moves", range(8))
def test_one_whole_set_survives_a_failure_at_any_move(moves, killed, tmp_path, monkeypatch):
    publish(tmp_path / "out", OLD)
    replace, calls = Path.replace, iter(range(99))

    def failing(self, target):
        if next(calls) == moves:
            shutil.copytree(tmp_path / "out", tmp_path / "as a kill leaves it")
            raise PermissionError(errno.EACCES, "in use", str(self))
        return replace(self, target)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", failing)
        if moves == 7:
            patched.setattr(Replacement, "settle", lambda self: None)
            publish(tmp_path / "out", NEW)
            shutil.copytree(tmp_path / "out", tmp_path / "as a kill leaves it")
        else:
            with pytest.raises(PermissionError):
                publish(tmp_path / "out", NEW)
    folder = tmp_path / ("as a kill leaves it" if killed else "out")
    if killed:
        with pytest.raises(InputError, match="already holds finished results"):
            publish(folder, NEW, overwrite=False)
    assert contents(folder) == (NEW if moves == 7 else OLD)


def test_load_restores_the_results_that_a_killed_run_was_replacing(command, tmp_path):
    scan = save(tmp_path / "scan.nii", small_scan()[0], {"EchoTime": TE.tolist()})
    command("fit", scan, *MONO, "--out", tmp_path / "out")
    dying = """
import os, sys, pathlib
from fitting.io.store.folder import OutputFolder
replace = pathlib.Path.replace
pathlib.Path.replace = lambda self, target: os._exit(9) if self.name == "mono_T2.nii.gz" else replace(self, target)
with OutputFolder(pathlib.Path(sys.argv[1]), "summary.json", True).open() as folder:
    folder.publish({})
"""
    assert subprocess.run([sys.executable, "-c", dying, tmp_path / "out"]).returncode == 9
    assert not (tmp_path / "out/summary.json").exists()
    np.testing.assert_allclose(fitting.load(tmp_path / "out")["mono"].params["T2"], small_scan()[1], rtol=1e-5)


def test_an_input_table_is_never_replaced(command, tmp_path):
    text = "time_s,signal\n" + "\n".join(f"{t},{np.exp(-t / 0.02)}" for t in TE)
    (tmp_path / "parameters.csv").write_text(text)
    errors = command("fit", tmp_path / "parameters.csv", *MONO, "--out", tmp_path, "--overwrite", status=2)
    assert "would replace the input" in errors
    assert (tmp_path / "parameters.csv").read_text() == text


def test_a_second_dataset_is_not_taken_for_the_first(command, tmp_path):
    def dataset(name, description, gain):
        for n, te in enumerate(TE):
            path = tmp_path / f"{name}/sub-1/anat/sub-1_echo-{n + 1}_MEGRE.nii"
            save(path, gain * small_scan()[0][..., n], {"EchoTime": te})
        (tmp_path / name / "dataset_description.json").write_text(json.dumps({"Name": description}))
        return ("bids", tmp_path / name, tmp_path / "out", "participant", *MONO)

    command(*dataset("first", "one", 1))
    assert "another dataset" in command(*dataset("second", "two", 2), status=2)
    assert "came from other images" in command(*dataset("namesake", "one", 2), status=2)
    assert "Already fitted" in command(*dataset("copy", "one", 1))

    summary = read_json(path := tmp_path / "out/sub-1/anat/sub-1_from-MEGRE_summary.json")
    del summary["input"]["digest"]  # as release 0.1.0 wrote it
    path.write_text(json.dumps(summary))
    assert "came from other images" in command(*dataset("namesake", "one", 2), status=2)
    assert "Already fitted" in command(*dataset("copy", "one", 1))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_will_do(code, tmp_path, monkeypatch):
    def refusing(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refusing)
    publish(tmp_path, OLD)
    assert contents(tmp_path) == OLD
