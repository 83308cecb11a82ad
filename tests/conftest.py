import gc
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most tests compile far longer than they run, so XLA is spared its optimising. Set XLA_FLAGS to "" to keep it.
# A flag that XLA does not know ends the process, and later releases have no older code generator.
FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# Tracing makes many objects and little garbage.
gc.set_threshold(100_000)
# Only profilers read the tracebacks that programs carry.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded", derandomize=True, max_examples=50, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Compiling dominates the suite's time, so its processes and the commands that it starts share one cache.
os.environ["JAXTEMPER_CACHE_DIR"] = str(Path(__file__).parents[1] / ".jaxtemper_cache")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache():
    from fitting.runtime.jax_cache import use_compilation_cache

    use_compilation_cache()


@pytest.fixture(scope="session", autouse=True)
def optimised_where_it_pays():
    """These few programs run for longer than they compile."""
    from fitting.runtime.compiled import _Job

    as_asked = _Job.compile

    def compile(job, lowered):
        if job.title.startswith(("propose", "weigh", "tempered smc", "minimise for tempered", "curves for tempered")):
            job = job._replace(options=job.options | {"xla_backend_optimization_level": 1})
        return as_asked(job, lowered)

    with mock.patch.object(_Job, "compile", compile):
        yield


@pytest.fixture
def command(capsys):
    """Runs `jaxtemper` in this process. Returns what it printed, or its error message if `status` is not 0."""
    from fitting.cli import main

    def run(*arguments, status=0):
        ending = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        assert ending == status, output + errors
        return errors if status else output

    return run
