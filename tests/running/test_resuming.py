"""A run that is stopped goes on where it was, unless something has changed."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from exports import dicom_train
from support import TE, assert_same_maps, decays, interrupt, save, visible, volume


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
