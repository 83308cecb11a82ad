"""Chunks on the workers of a Dask scheduler."""

import contextlib
import os
import signal
import subprocess
import sys
import threading

import pytest
from support import TE, assert_same_maps, decays, local_cluster, save, volume

from fitting.execution import cluster

MONO = ("--models", "mono", "--no-report")


@pytest.fixture
def on_a_cluster(tmp_path):
    scan = save(tmp_path / "scan.nii", decays(2000)[0].reshape(10, 10, 20, -1), {"EchoTime": TE.tolist()})
    return ("fit", scan, *MONO, "--chunk-size", 20, "--out", tmp_path / "out", "--scheduler")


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


@pytest.mark.slow
def test_workers_of_one_machine_take_different_devices(tmp_path):
    code = """
import sys
from fitting.execution.cluster import device_of_this_worker
print(device_of_this_worker("cpu").id, device_of_this_worker("cpu").id, flush=True)
sys.stdin.read()
"""
    common, taken = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "TMPDIR": str(tmp_path)}, []
    with contextlib.ExitStack() as stack:
        for own in ({}, {}, {"CUDA_VISIBLE_DEVICES": "1,0"}, {}):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            worker = stack.enter_context(subprocess.Popen([sys.executable, "-c", code], env=common | own, **pipes))
            taken.append(worker.stdout.readline().strip())
    assert taken == ["0 0", "1 1", "0 0", "0 0"]
