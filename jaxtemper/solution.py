"""What a solve gives back."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    STEP_FAILED = 1
    INVALID_ARGUMENT = 2
    UNSUITABLE_MESH = 3
    OUT_OF_STEPS = 4


class SolveError(RuntimeError):
    """A solve failed."""


class Solution(eqx.Module):
    """`us` has the structure of `u0`, with time as a new first axis. It is NaN from a failed step onwards.

    `completed_steps` counts the steps that were kept, and `rejected_steps` those that `Adaptive` tried and shortened.
    """

    ts: Float[Array, " times"]
    us: PyTree
    status: Int[Array, ""]
    completed_steps: Int[Array, ""]
    rejected_steps: Int[Array, ""] = eqx.field(default=0, converter=jnp.asarray)
