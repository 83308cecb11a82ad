import errno
import fcntl
import json
import math
import os
import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from support import TE, decays, local_cluster, read_json, save, small_scan, volume

import fitting
from fitting import InputError
from fitting.execution import cluster
from fitting.execution.resources import cpu_quota
from fitting.io.store.folder import OutputFolder, Replacement
from fitting.runtime import identity, jax_cache, store

MONO = ("--models", "mono", "--no-report")
OLD, NEW = {"a": "old a", "b": "old b"}, {"b": "new b", "c": "new c"}


def publish(folder, contents, overwrite=True):
    with OutputFolder(folder, "summary.json", overwrite).open() as output:
        for name, text in contents.items():
            (output.staging / name).write_text(text)
        output.publish({})


def contents(folder):
    names = read_json(folder / "summary.json")["files"]
    assert sorted(path.name for path in folder.glob("[!.]*")) == sorted([*names, "summary.json"])
    return {name: (folder / name).read_text() for name in names}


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


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ("3:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_containers_quota_is_found(membership, files, cores, tmp_path):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path, tmp_path / "membership") == cores


@pytest.fixture
def on_a_cluster(tmp_path):
    scan = save(tmp_path / "scan.nii", decays(2000)[0].reshape(10, 10, 20, -1), {"EchoTime": TE.tolist()})
    return ("fit", scan, *MONO, "--chunk-size", 20, "--out", tmp_path / "out", "--scheduler")


def test_a_task_can_be_read_without_jaxtemper():
    packed = pytest.importorskip("cloudpickle").dumps(cluster._portable_task())
    code = """
import sys, pickle
sys.modules.update(fitting=None, jaxtemper=None)
print(pickle.load(sys.stdin.buffer)("9", b"", b""))
"""
    assert (
        b"cannot import jaxtemper"
        in subprocess.run([sys.executable, "-c", code], input=packed, capture_output=True).stdout
    )


def test_a_lone_worker_without_jaxtemper_says_so(command, on_a_cluster):
    with local_cluster(workers=1) as workers, workers.get_client() as client:
        client.run(exec, "import sys; sys.modules.update(fitting=None, jaxtemper=None)")
        errors = command(*on_a_cluster, workers.scheduler_address, status=2)
    assert "cannot import jaxtemper" in errors


@pytest.mark.slow
def test_a_lost_scheduler_is_one_message_and_the_run_resumes(command, on_a_cluster, tmp_path):
    pytest.importorskip("distributed")
    code = """
import asyncio, distributed
async def main():
    scheduler = await distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    print(scheduler.address, flush=True)
    await scheduler.finished()
asyncio.run(main())
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as scheduler:
        address = scheduler.stdout.readline().decode().strip()
        threading.Timer(2, scheduler.kill).start()
        errors = command(*on_a_cluster, address, status=2)
    assert errors == f"error: the Dask scheduler at {address} was lost; the same command resumes the run\n"
    command(*on_a_cluster[:-1])
    assert volume(tmp_path / "out/mono_status.nii.gz").all()
