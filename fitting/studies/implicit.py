"""A fit that is itself a JAX function of the data."""

import functools
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.errors import FitWarning, InputError
from ..engine.batch import Batch, with_empty_echoes
from ..engine.minimise import StoppingRule, minimise
from ..engine.objective import Voxels, best_amplitude_and_offset
from ..engine.offset import offset_limit
from ..engine.search import Search
from ..execution.arrays import require_echo_axis
from ..models import Kind, SignalModel
from ..planning.bounds import Scale
from ..planning.choices import Choices, Range
from ..planning.plan import Plan
from .fisher import signal_and_slopes

_LANES = 64


def differentiable_fit(
    signals: Float[Array, "... echoes"],
    te: ArrayLike,
    model: str | Kind = "mono",
    *,
    bounds: Mapping[str, Range] | None = None,
    fix: Mapping[str, float] | None = None,
    solver: str = "contour",
) -> SignalModel:
    """The least-squares fit, usable under `jit`, `vmap`, `grad` and `jacfwd` in `signals`. It needs float64.

    Derivatives come from the optimality condition with the exact Hessian, not from the iterations. A parameter on a
    bound stays on it, and one that has no effect on the signal gets the derivative 0.

    Args:
        signals: of shape (..., echoes).
        te: echo times in seconds, which cannot be traced.
        model: one model, as for `fit`. The result is that model with the fitted values.
        bounds: as for `fit`.
        fix: as for `fit`.
        solver: "contour" or "soe".
    """
    if not jax.enable_x64.value:
        raise InputError('differentiable_fit needs float64: call jax.config.update("jax_enable_x64", True) first')
    plan = _outside_any_trace(lambda: Plan.checked(te, Choices([model], solver, bounds=bounds, fix=fix)))
    for note in plan.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    data = jnp.asarray(signals, jnp.float64)
    require_echo_axis(data.shape, plan)
    found = _program(plan)(data.reshape(-1, len(plan.te))[:, np.argsort(plan.te, kind="stable")].T)
    return jax.tree.map(lambda values: values.reshape(data.shape[:-1]), found)


def _outside_any_trace(work: Callable[[], Any]) -> Any:
    """Checks and grids are computed, not traced, and a new thread is outside whatever trace the caller is in."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(jax.enable_x64(True)(work)).result()


@functools.lru_cache(maxsize=16)
def _program(plan: Plan) -> Callable[[Array], SignalModel]:
    bounds, te, solver = plan.tasks[-1].bounds, np.sort(plan.te), plan.choices.solver

    batch = Batch.sized_for("cpu", len(te))
    search = _outside_any_trace(lambda: Search(plan.choices, bounds, te / bounds.t_max, batch, use_grid=True))
    _outside_any_trace(search.grid)

    def model_at(x: Array, peak: Any = 1.0) -> SignalModel:
        values = search.coordinates.decode(x[:-2]) | {"A0": x[-2] * peak, "C": x[-1] * peak}
        return bounds.model(*(values[name] for name in bounds.model.parameters()))

    def attach_derivative(x: Array, voxel: Voxels) -> Array:
        at_lower, at_upper = (abs(x - lax.stop_gradient(bound)) < 1e-6 for bound in (voxel.lower, voxel.upper))
        held, bound = at_lower | at_upper, jnp.where(at_lower, voxel.lower, voxel.upper)

        # The bounds stay out of the model, so that reverse mode need not transpose its second derivatives.
        def optimality(x: Array) -> Array:
            signal, slopes = signal_and_slopes(lambda x: model_at(x)(te, solver), x)
            return jnp.where(held, x - bound, 2 * (signal - voxel.signal) @ slopes)

        def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
            return jnp.linalg.pinv(jax.jacfwd(linear)(rhs), rtol=1e-12) @ rhs

        return lax.custom_root(optimality, jnp.where(held, lax.stop_gradient(bound), x), lambda _, x: x, tangent_solve)

    @jax.jit
    def program(signals: Float[Array, "echoes voxels"]) -> SignalModel:
        peak = jnp.where(signals.max(0) > 0, signals.max(0), jnp.nan)
        scaled = signals / peak[None]
        limit = offset_limit.traceable(scaled, jnp.asarray(te)) if plan.limits_offset else 1
        voxels = Voxels(scaled, *bounds.box(Scale(peak, limit * peak)), jnp.zeros_like(peak))
        x = jax.vmap(attach_derivative, in_axes=-1, out_axes=-1)(_optimum(search, lax.stop_gradient(voxels)), voxels)
        return model_at(x + 0 * peak[None], peak)

    return program


def _optimum(search: Search, voxels: Voxels) -> Float[Array, "parameters voxels"]:
    """Every start is taken all the way, because a derivative needs a far tighter optimum than a map does."""
    grid = search.grid()
    assert grid is not None
    starts = grid.traced_starts(voxels)
    voxels = voxels._replace(signal=with_empty_echoes(voxels.signal, len(search.final.kernel.times)))
    (size, count, each), dtype = starts.shape, search.final.kernel.times.dtype
    rule = StoppingRule(max_steps=300, tol=100 * float(np.finfo(dtype).eps), patience=3, steps_between_refills=4)
    owners = jnp.repeat(jnp.arange(count), each)
    problems = jnp.vstack([starts.reshape(size, -1), owners, jnp.full(len(owners), jnp.inf)])
    rows, problems = (table.T.astype(dtype) for table in (jnp.vstack(voxels), problems))
    lanes = min(_LANES, count * each)
    ends = minimise.traceable(search.final, rows, problems, count * each, rule, optimizer=search.optimizer, lanes=lanes)
    best = ends[:, -2].reshape(count, each).argmin(1) + each * jnp.arange(count)
    x = ends[best, :-2].T.astype(jnp.float64)
    x = jnp.stack(search.coordinates.canonical(x))
    curve = voxels.weighted(search.exact.decay(tuple(x))[0])
    return jnp.concatenate([x, jnp.stack(best_amplitude_and_offset(curve, voxels))])
