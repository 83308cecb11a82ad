"""Time meshes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .checks import concrete, require_positive


def graded_mesh(t_end: ArrayLike, steps: int, grading: ArrayLike = 1.0) -> Float[Array, " steps+1"]:
    """The times t_end · (n / steps)^grading for n = 0 … steps.

    Crowding the points near 0 restores a method's order on solutions that behave like t^α there;
    `method.grading(alpha)` gives the exponent that a method needs.

    >>> graded_mesh(1.0, 2, 2.0).tolist()
    [0.0, 0.25, 1.0]
    """
    if steps != int(steps) or steps < 1:
        raise ValueError(f"steps must be a whole number, at least 1; got {steps}")
    require_positive("t_end", t_end)
    require_positive("grading", grading)
    # A mesh that is known while tracing lets the fast methods size their memory to it.
    with jax.ensure_compile_time_eval():
        later = jnp.asarray(t_end) * jnp.asarray(np.arange(1, steps + 1) / steps) ** grading
        ts = jnp.concatenate([jnp.zeros(1, later.dtype), later])
    known = concrete(ts)
    if known is not None and not (np.diff(known) > 0).all():
        cure = "use method=Adaptive(), which needs no mesh"
        if ts.dtype != jnp.float64:
            cure = 'enable float64 with jax.config.update("jax_enable_x64", True), and give float64 values'
        raise ValueError(
            f"{ts.dtype} cannot hold {steps} distinct steps with this grading, since the first is too short: lower the "
            f"grading or the number of steps, or {cure}"
        )
    return ts
