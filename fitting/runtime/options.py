"""The options with which XLA compiles a program for a CPU. They change its speed, and are not a stable interface."""

import functools
import os
from typing import Any, Literal

import jax
import numpy as np

# How hard the compiler works.
Effort = Literal["fast", "default", "thorough"]

_ALWAYS = {
    # Where the processor has such vectors, they make the searches a fifth faster.
    "xla_cpu_prefer_vector_width": 512,
    # The workers keep the cores busy, so no loop is split between threads. That saves up to 5% on a fast processor.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The workers compile several programs at once, so none is split between threads. That saves 6% of a first run.
    "xla_cpu_parallel_codegen_split_count": 1,
}
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    # For most programs, LLVM's higher levels gain nothing, and would add a fifth to a first run.
    "default": {"xla_backend_optimization_level": 1},
    # XLA's older code generator, where it still has one, saves a quarter of a first run. Its code is slower.
    "fast": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    # The stepper's scan runs 1.5 to 2 times as fast at the highest level.
    "thorough": {"xla_backend_optimization_level": 3},
}


def options_for(device: jax.Device, effort: Effort) -> dict[str, Any]:
    """Without those that the user has set."""
    options = _ALWAYS | _BY_EFFORT[effort] if device.platform == "cpu" else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """An option that this XLA refuses is left out, and the others are kept."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if is_accepted(name, value)})


@functools.cache
def is_accepted(name: str, value: Any) -> bool:
    """Whether this XLA compiles a trivial program with the option."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
