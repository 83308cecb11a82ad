import subprocess
import sys

import jax
import numpy as np
import pytest
from support import TE, decays

import fitting
from fitting.axes import EchoTimes
from fitting.engine.chunk import ChunkFitter
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan
from fitting.runtime.compiled import compiled
from fitting.runtime.shapes import Batch


def python(code):
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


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
    monkeypatch.setattr("fitting.engine.decay_time._MOST_SHIFTS", 1)
    fitter = ChunkFitter(Plan.checked(EchoTimes.checked(TE), Choices(solver=solver)), jax.devices()[0])
    fitter.batch = Batch.sized_for("gpu", len(TE))
    fitter(decays(4)[0])

    assert fitter.batch.lanes >= 2**15
    assert {key[1].name for key in lowered if key[0] == "minimise"} == {"mono", "fractional", "tempered"}
    for key, program in lowered.items():
        assert "callback" not in program.mlir_module()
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
    assert not any("callback" in program.mlir_module() for program in lowered.values())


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
