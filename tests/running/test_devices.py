"""Cores and GPUs: what is used, and that every program can run there."""

import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jaxlib import xla_client
from support import TE, decays

import fitting
from benchmarks import device as gpu_check
from fitting import Protocol
from fitting.engine.chunk import Chunk, ChunkFitter
from fitting.execution.resources import cpu_quota
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan
from fitting.runtime.compiled import compiled
from fitting.runtime.shapes import Batch


def coarse_products(program):
    """Matrix products in float32 that a GPU would work out in TF32."""
    return [line for line in re.findall(r".*dot_general.*xf32>", program.mlir_module()) if "HIGHEST" not in line]


def python(code):
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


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


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["contour", "soe"])
def test_every_program_of_a_fit_lowers_for_cuda_without_calling_the_host(solver, monkeypatch):
    """Nothing is run here: each program is lowered, and answers with placeholders of the right shapes."""
    lowered = {}

    def lower(self, *args, **static):
        key = (
            self.traceable.__name__,
            getattr(args[0], "model", None),
            str(jax.tree.map(np.shape, args)),
            str(static),
            str(jax.tree.leaves(args)[0].dtype),
        )
        if key not in lowered:
            function = jax.jit(lambda *flat: self.traceable(*jax.tree.structure(args).unflatten(flat), **static))
            lowered[key] = jax.export.export(function, platforms=["cuda"])(*jax.tree.leaves(args))
        return lowered[key].out_tree.unflatten([np.ones(a.shape, a.dtype) for a in lowered[key].out_avals])

    monkeypatch.setattr(compiled, "__call__", lower)
    monkeypatch.setattr("fitting.engine.prediction._MOST_SHIFTS", 1)
    fitter = ChunkFitter(Plan.checked(Protocol.of({"te": TE}), Choices(solver=solver)), jax.devices()[0])
    fitter.batch = Batch.sized_for("gpu", len(TE))
    fitter(Chunk(decays(4)[0]))

    assert fitter.batch.lanes >= 2**15
    assert {key[1].name for key in lowered if key[0] == "minimise"} == {"mono", "fractional", "tempered"}
    for key, program in lowered.items():
        assert "callback" not in program.mlir_module()
        assert not coarse_products(program)
        assert ("stablehlo.while" in program.mlir_module()) or key[0] != "minimise"


@pytest.mark.slow
def test_the_posteriors_programs_lower_for_cuda(monkeypatch):
    call, lowered = compiled.__call__, {}

    def lower_too(self, *args, **static):
        if self.traceable.__name__ in ("propose", "weigh", "tempered_smc") and self.traceable not in lowered:
            function = jax.jit(lambda *flat: self.traceable(*jax.tree.structure(args).unflatten(flat), **static))
            lowered[self.traceable] = jax.export.export(function, platforms=["cuda"])(*jax.tree.leaves(args))
        return call(self, *args, **static)

    monkeypatch.setattr(compiled, "__call__", lower_too)
    fitting.fit(decays(2, noise=1e-4)[0], TE, ["tempered"], posterior=True, prior="flat", noise_level=1e-4)
    assert len(lowered) == 3
    assert not any("callback" in program.mlir_module() or coarse_products(program) for program in lowered.values())


@pytest.mark.slow
def test_chunks_are_placed_on_each_of_several_devices():
    python("""
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import fitting
from fitting.runtime.compiled import _loaded
te = np.arange(1, 9) / 100
t2 = np.linspace(0.02, 0.05, 3000)
found = fitting.fit(np.exp(-te / t2[:, None]), te, ["mono"], device=jax.devices()[1:], chunk_size=100)
np.testing.assert_allclose(found["mono"].params["T2"], t2, rtol=1e-6)
programs = [program for (key, _), program in _loaded.items() if key[0] == "minimise"]
used = {device for program in programs for device in program.output_shardings.device_set}
assert used == set(jax.devices()[1:]), used
""")


@pytest.mark.slow
def test_importing_and_fitting_change_no_global_setting():
    python("""
import jax, numpy as np
before = dict(jax.config.values)
import fitting, fitting.cli, jaxtemper
te = np.arange(1, 9) / 100
t2 = fitting.fit(np.exp(-te / 0.03), te, ["mono"])["mono"].params["T2"]
assert t2.dtype == np.float64 and abs(t2 - 0.03) < 1e-10
assert dict(jax.config.values) == before
""")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_an_absent_gpu_is_a_clear_error():
    with pytest.raises(fitting.InputError, match="no GPU"):
        fitting.fit(np.ones(15), TE, device="gpu")


@pytest.mark.slow
def test_a_device_that_runs_out_of_memory_gets_smaller_batches(monkeypatch):
    call, (signals, _) = compiled.__call__, decays(50)
    expected, room = fitting.fit(signals, TE, ["mono"])["mono"].params["T2"], {"lanes": 64}

    def cramped(self, *args, **static):
        if self.traceable.__name__ == "minimise" and static["lanes"] > room["lanes"]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 4096 bytes.")
        return call(self, *args, **static)

    monkeypatch.setattr(compiled, "__call__", cramped)
    found = fitting.fit(signals, TE, ["mono"], bounds={"T2": (1e-3, 3)})["mono"].params["T2"]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    room["lanes"] = 0
    with pytest.raises(fitting.InputError, match="too little free memory"):
        fitting.fit(signals, TE, ["mono"], bounds={"T2": (1e-3, 4)})


@pytest.mark.slow
def test_the_cpu_flag_starts_no_other_back_end(tmp_path):
    np.savetxt(table := tmp_path / "curve.csv", np.c_[TE, decays(1)[0][0]], delimiter=",")
    python(f"""
import os
os.environ["JAX_PLATFORMS"] = "cuda,cpu"
from fitting.cli import main
flags = ["--models", "mono", "--device", "cpu", "--no-report"]
assert main(["fit", r"{table}", *flags, "--out", r"{tmp_path / "out"}"]) == 0
import jax
assert jax.config.jax_platforms == "cpu"
""")


@pytest.mark.slow
def test_every_route_of_the_gpu_check_passes_on_a_cpu_device_with_a_gpus_batches(monkeypatch, capsys):
    """A runtime of its own stands in for the GPU. It gets more lanes than a CPU, but not the 65,536 of a real one."""
    stand_in, create = xla_client.make_cpu_client().local_devices()[0], ChunkFitter.__init__

    def with_more_lanes(self, plan, device, batch=None):
        create(self, plan, device, Batch(512, 2048) if device is stand_in else batch)

    monkeypatch.setattr(ChunkFitter, "__init__", with_more_lanes)
    assert gpu_check.check(stand_in, shape=(48, 56, 1)) == []
    assert capsys.readouterr().out.count("maps agree") == 8


@pytest.mark.slow
def test_the_gpu_check_forgives_rounding_where_a_fraction_has_no_spread():
    *_, (_, signals, options) = gpu_check.routes((48, 56, 1))
    rounded = signals * np.random.default_rng(0).normal(1, 3e-7, signals.shape)
    shares = gpu_check.agreement(fitting.fit(signals, **options), fitting.fit(rounded, **options))
    assert shares["spectrum_mwf"] > 0.99


def test_the_gpu_check_notices_a_wrong_map_and_a_failure(monkeypatch, capsys):
    signals, fit = decays(40)[0], fitting.fit

    def on_a_faulty_device(signals, device, fault, **options):
        return fit(signals if device == "cpu" else fault(signals), TE, ["mono"])

    monkeypatch.setattr(fitting, "fit", on_a_faulty_device)
    faults = {"rounding": np.float32, "order": np.flipud, "crash": lambda signals: 1 / 0}
    passes = [
        gpu_check.check_route(name, signals, {"fault": fault}, jax.devices()[0]) for name, fault in faults.items()
    ]
    assert passes == [True, False, False]
    output, errors = capsys.readouterr()
    assert re.search("TOO FEW VOXELS.*mono_T2", output) and "ZeroDivisionError" in errors


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_the_gpu_check_is_an_error_without_a_gpu():
    with pytest.raises(SystemExit, match="JAX finds no GPU"):
        gpu_check.main()
