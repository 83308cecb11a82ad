"""A fit that is itself a JAX function of the data."""

import dataclasses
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

from ..common.arrays import Lanes, Points, take
from ..common.messages import FitWarning, InputError
from ..data.data import require_samples
from ..data.known import Known, Level, Values
from ..data.protocol import Protocol
from ..engine.minimise import Minima, Problems, StoppingRule, minimise
from ..engine.multistart import MultiStart
from ..engine.objective import Joint, Voxels
from ..linear import Coefficients, Scale
from ..linear.offset_limit import offset_limit
from ..models import ModelClass, SignalModel, find_model
from ..models.builtin.spectrum import NO_FORMULA
from ..models.columns import Samples
from ..planning.choices import Choices, Range
from ..planning.plan import Plan
from ..runtime.shapes import Batch, Table, pad_samples
from .fisher import protocol_for, value_and_jacobian

_LANES = 64


def differentiable_fit(
    signals: Float[Array, "... echoes"],
    te: ArrayLike | None = None,
    model: str | ModelClass = "mono",
    *,
    protocol: Mapping[str, ArrayLike] | Protocol | None = None,
    known: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Range] | None = None,
    fix: Mapping[str, float] | None = None,
    solver: str = "contour",
) -> SignalModel:
    """The least-squares fit, usable under `jit`, `vmap`, `grad` and `jacfwd` in `signals` and in any known maps.

    It needs float64. Derivatives come from the optimality condition with the exact Hessian, not from the iterations. A
    parameter on a bound stays on it, and one that has no effect on the signal gets the derivative 0. A voxel that
    cannot be fitted gives NaN, and adds nothing to any derivative.

    Args:
        signals: of shape (..., echoes).
        te: echo times in seconds, or for a diffusion model b-values in s/mm². They cannot be traced.
        model: one model, as for `fit`. The result is that model with the fitted values.
        protocol: in place of `te`, named columns, as for `fit`. They cannot be traced.
        known: the model's known maps, each with the shape of the voxels, or one number.
        bounds: as for `fit`.
        fix: as for `fit`.
        solver: "contour" or "soe".
    """
    if not jax.enable_x64.value:
        raise InputError('differentiable_fit needs float64: call jax.config.update("jax_enable_x64", True) first')
    kind = find_model(model)
    choices = Choices([kind], solver, bounds=bounds, fix=fix)
    plan = _outside_any_trace(lambda: Plan.checked(protocol_for(kind, te, None, protocol), choices, tuple(known or ())))
    for note in plan.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    data = jnp.asarray(signals, jnp.float64)
    require_samples(data.shape, plan.protocol)
    maps = {name: jnp.asarray(values, jnp.float64) for name, values in (known or {}).items()}
    for name in (name for name, values in maps.items() if values.shape not in ((), data.shape[:-1])):
        raise InputError(
            f"the known map {name} has the shape {maps[name].shape}, but the voxels have {data.shape[:-1]}"
        )
    rows = {name: jnp.broadcast_to(values, data.shape[:-1]).ravel() for name, values in maps.items()}
    found = _program(plan)(data.reshape(-1, len(plan.protocol))[:, plan.protocol.order].T, rows)
    return jax.tree.map(lambda values: values.reshape(data.shape[:-1]), found)


def _outside_any_trace(work: Callable[[], Any]) -> Any:
    """Checks and dictionaries are computed, not traced, and a new thread is outside whatever trace the caller is in."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(jax.enable_x64(True)(work)).result()


@functools.lru_cache(maxsize=16)
def _program(plan: Plan) -> Callable[[Array, Values], SignalModel]:
    if plan.spectrum:
        raise InputError(NO_FORMULA)
    bounds, solver = plan.tasks[-1].bounds, plan.choices.solver
    samples, te = Samples.of(bounds.model, bounds.protocol), bounds.protocol.positions
    multistart = _outside_any_trace(lambda: MultiStart(plan, bounds, Batch.sized_for("cpu", len(te))))
    _outside_any_trace(lambda: multistart.search(Level()))
    # The derivative is of all the parameters together.
    joint = Joint(multistart.exact, multistart.linear_part, plan.weighted_likelihood)

    def model_at(variables: Points, known: Values, peak: Lanes = 1.0) -> SignalModel:
        (x, coefficients), units = joint.split(variables), bounds.model.linear_part.units(peak)
        values = bounds.coordinates.decode(x) | {name: coefficients[name] * units[name] for name in units}
        return bounds.model(*(values[name] for name in bounds.model.parameters()), **known)

    def attach_derivative(x: Array, data: Array, known: Values, lower: Array, upper: Array) -> Array:
        at_lower, at_upper = (abs(x - lax.stop_gradient(bound)) < 1e-6 for bound in (lower, upper))
        held, bound = at_lower | at_upper, jnp.where(at_lower, lower, upper)

        # The bounds stay out of the model, so that reverse mode need not transpose its second derivatives.
        def optimality(x: Array) -> Array:
            signal, jacobian = value_and_jacobian(lambda x: model_at(x, known)(samples, solver), x)
            return jnp.where(held, x - bound, 2 * (signal - data) @ jacobian)

        def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
            return jnp.linalg.pinv(jax.jacfwd(linear)(rhs), rtol=1e-12) @ rhs

        return lax.custom_root(optimality, jnp.where(held, lax.stop_gradient(bound), x), lambda _, x: x, tangent_solve)

    @jax.jit
    def program(signals: Float[Array, "echoes voxels"], known: Values) -> SignalModel:
        has_signal = (abs(signals) if plan.is_signed else signals).max(0) > 0
        is_usable = has_signal & jnp.isfinite(jnp.vstack([signals, *known.values()])).all(0)
        # The others get harmless stand-ins, since a NaN would spread to the derivative by anything that voxels share.
        signals = jnp.where(is_usable[None], signals, np.linspace(1, 0.5, len(te))[:, None])
        known = {name: jnp.where(is_usable, values, bounds.model.constants[name]) for name, values in known.items()}
        peak = abs(signals).max(0)
        scaled = signals / peak[None]
        limit = offset_limit.traceable(scaled, jnp.asarray(te)) if plan.limits_offset else 1
        voxels = Voxels(scaled, *bounds.box(Scale(peak, limit * peak)), jnp.zeros_like(peak), Known(known, {}))
        optimum = joint.join(*_optimum(multistart, lax.stop_gradient(voxels)))
        x = jax.vmap(attach_derivative, in_axes=-1, out_axes=-1)(optimum, scaled, known, *joint.box(voxels))
        return jax.tree.map(lambda values: jnp.where(is_usable, values, jnp.nan), model_at(x, known, peak))

    return program


def _optimum(multistart: MultiStart, voxels: Voxels) -> tuple[Points, Coefficients]:
    """Every start is taken all the way, because a derivative needs a far tighter optimum than a map does."""
    starts, objective = multistart.search(Level()).traced_starts(voxels), multistart.final
    (size, count, each), times = starts.shape, objective.decay.kernel.times
    voxels = dataclasses.replace(voxels, signal=pad_samples(voxels.signal, len(times)))
    problems = Problems(starts.reshape(size, -1), jnp.repeat(jnp.arange(count), each), jnp.full(count * each, jnp.inf))
    tables = Table.of(voxels, count, times.dtype), Table.of(problems, count * each, times.dtype)
    rule = StoppingRule(max_steps=300, tol=100 * float(np.finfo(times.dtype).eps), patience=3, steps_between_refills=4)
    rows = minimise(objective, *tables, count * each, rule, optimizer="lm", lanes=min(_LANES, count * each))
    minima = Minima.from_rows(rows)
    best = take(minima, minima.loss.reshape(count, each).argmin(1) + each * jnp.arange(count))
    x = jnp.stack(multistart.bounds.coordinates.canonical(best.x.astype(jnp.float64)))
    data = multistart.likelihood.padded(len(times)).weigh(voxels.signal)
    return x, multistart.model.linear_part.solve(
        multistart.exact(x, voxels.known.values)[0], data, voxels.linear_limits
    )
