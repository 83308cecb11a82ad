import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from exports import dicom_train
from support import TE, decays, interrupt, local_cluster, read_json, save, volume

import fitting
from fitting.io.store.folder import OutputFolder


@pytest.fixture
def arguments(tmp_path):
    scan = save(tmp_path / "scan.nii", decays(600)[0].reshape(10, 10, 6, -1), {"EchoTime": TE.tolist()})
    return (
        "fit",
        scan,
        "--models",
        "mono",
        "--no-report",
        "--chunk-size",
        50,
        "--workers",
        1,
        "--out",
        tmp_path / "out",
    )


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def assert_same_maps(one, other):
    assert visible(one) == visible(other)
    for path in one.glob("*.nii.gz"):
        np.testing.assert_array_equal(volume(path), volume(other / path.name))


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_and_gives_the_same_maps(how, command, tmp_path):
    scan = save(tmp_path / "scan.nii", decays(12_000)[0].reshape(100, 40, 3, -1), {"EchoTime": TE.tolist()})
    arguments = ["fit", str(scan), "--models", "mono", "--no-report", "--chunk-size", "50", "--out"]
    # A process started in the background would otherwise ignore the interrupt.
    start = "import signal, runpy; signal.signal(2, signal.default_int_handler); runpy.run_module('fitting.cli')"
    with subprocess.Popen(
        [sys.executable, "-c", start, *arguments, tmp_path / "out"], stderr=subprocess.PIPE
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("out/.*/chunks/*.chunk"))) < 5:
            time.sleep(0.01)
        process.send_signal(how)
        errors = process.stderr.read()
    assert b"Traceback" not in errors
    assert b"voxels/s" not in errors  # the bar stays out of logs
    assert visible(tmp_path / "out") == []

    assert "Resuming" in command(*arguments, tmp_path / "out")
    command(*arguments, tmp_path / "whole")
    assert_same_maps(tmp_path / "out", tmp_path / "whole")
    assert not list(tmp_path.glob("out/.*"))


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGHUP])
def test_a_terminated_run_leaves_no_copy_of_the_patients_files(how, tmp_path):
    archive = shutil.make_archive(tmp_path / "export", "zip", dicom_train(tmp_path / "export"))
    (scratch := tmp_path / "scratch").mkdir()
    start = "import signal, runpy; signal.signal(1, signal.SIG_DFL); runpy.run_module('fitting.cli')"
    line = [sys.executable, "-c", start, "fit", archive, "--out", tmp_path / "out"]
    with subprocess.Popen(line, env=os.environ | {"TMPDIR": str(scratch)}) as process:
        while process.poll() is None and not any(scratch.glob("jaxtemper-*/*")):
            time.sleep(0.005)
        process.send_signal(how)
    assert (process.returncode, list(scratch.iterdir())) == (128 + how, [])


def test_a_damaged_chunk_is_fitted_again(command, arguments, monkeypatch, tmp_path):
    interrupt(command, arguments, monkeypatch)
    chunk = min(tmp_path.glob("out/.*/chunks/*.chunk"))
    chunk.write_bytes(chunk.read_bytes()[:-9])
    assert "Resuming: 200 of 600" in command(*arguments)
    command(*arguments[:-1], tmp_path / "whole")
    assert_same_maps(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize("change", ["input", "options", "times"])
def test_changes_never_reuse_chunks(change, command, arguments, monkeypatch):
    interrupt(command, arguments, monkeypatch)
    data = volume(arguments[1]).copy()
    data[-1, -1, -1, -1] += 0.01 * (change == "input")
    save(arguments[1], data, {"EchoTime": (TE * (1.1 if change == "times" else 1)).tolist()})
    assert "Resuming" not in command(*arguments, *["--bounds", "C=0:0.01"] * (change == "options"))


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


def test_the_cache_is_private():
    assert os.stat(os.environ["JAXTEMPER_CACHE_DIR"]).st_mode & 0o077 == 0  # noqa: PTH116


@pytest.mark.slow
def test_dask_gives_the_local_maps_even_if_a_worker_is_killed(command, tmp_path):
    scan = save(tmp_path / "scan.nii", decays(2000)[0].reshape(10, 10, 20, -1), {"EchoTime": TE.tolist()})
    arguments = ("fit", scan, "--no-report", "--chunk-size", 50, "--out")
    command(*arguments, tmp_path / "local")
    with local_cluster(workers=2) as cluster, cluster.get_client() as client:
        victim, finished_at_kill, over = next(iter(client.run(os.getpid).values())), [], threading.Event()

        def kill_midway():
            while (finished := len(list(tmp_path.glob("dask/.*/chunks/*.chunk")))) < 3 and not over.wait(0.01):
                pass
            os.kill(victim, signal.SIGKILL)
            finished_at_kill.append(finished)

        (killer := threading.Thread(target=kill_midway)).start()
        try:
            command(*arguments, tmp_path / "dask", "--scheduler", cluster.scheduler_address)
        finally:
            over.set()
            killer.join()
    assert 3 <= finished_at_kill[0] < 30
    assert_same_maps(tmp_path / "local", tmp_path / "dask")
