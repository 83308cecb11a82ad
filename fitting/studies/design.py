"""Echo times, inversion times, flip angles or b-values that minimise the Cramér–Rao bound."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from ..common.messages import InputError, require_choice
from ..data.protocol import COLUMNS, B, Column, Protocol
from ..kernels import SOLVERS
from ..models import ModelClass, SignalModel
from ..models.columns import Samples, led_for
from .fisher import (
    for_study,
    free_names,
    known_by_default,
    parameter_table,
    real_jacobian,
    sensitivity_within,
    signal_and_jacobian,
    with_phase,
    with_table,
)

# Gradient steps, and starts besides even spacing. A gradient through the stepper costs a thousand times more.
_EFFORT = {"contour": (400, 7), "soe": (60, 0)}


@dataclass(frozen=True)
class Design:
    """`error` is the Cramér–Rao bound over the parameter's value, for σ = 1, as a root mean square over the tissues
    and the `targets`. `even_error` is the same for the evenly spaced times `even_te`. In a design of b-values,
    `b` is another name for `te`."""

    te: Float[np.ndarray, " echoes"]
    even_te: Float[np.ndarray, " echoes"]
    targets: tuple[str, ...]
    error: float
    even_error: float

    @property
    def b(self) -> Float[np.ndarray, " volumes"]:
        """The designed b-values."""
        return self.te

    @property
    def gain(self) -> float:
        """How many times smaller the standard deviations are than with even spacing."""
        return self.even_error / self.error


def design_echoes(
    tissues: SignalModel,
    count: int,
    earliest: float,
    latest: float,
    spacing: float,
    *,
    targets: Sequence[str] | None = None,
    fixed: Sequence[str] = (),
    solver: str = "contour",
    use_phase: bool = False,
) -> Design:
    """`count` times in [earliest, latest] seconds, at least `spacing` apart, found by gradient descent.

    For a model of inversion recovery they are inversion times, and for `vfa` they are flip angles in degrees.

    Args:
        tissues: a model whose values are arrays, with an entry for each tissue.
        count: the number of echoes.
        earliest: the earliest possible echo.
        latest: the latest possible echo.
        spacing: the least time between echoes.
        targets: the parameters to measure well; by default, the nonlinear ones that are not `fixed`.
        fixed: parameters that need not be estimated.
        solver: "contour" or "soe".
        use_phase: design for complex signals, whose frequency and phase are unknown too.
    """
    tissues, fixed = with_phase(tissues, fixed, use_phase)
    return design_along(
        COLUMNS[tissues.along or "te"], tissues, count, earliest, latest, spacing, targets, fixed, solver
    )


def design_b_values(
    tissues: SignalModel,
    count: int,
    max_b: float,
    *,
    min_b: float = 0.0,
    spacing: float = 0.0,
    targets: Sequence[str] | None = None,
    fixed: Sequence[str] = (),
) -> Design:
    """The b-values of `count` volumes, found by gradient descent. They usually gather into a few shells.

    Args:
        tissues: a diffusion model whose values are arrays, with an entry for each tissue.
        count: the number of volumes.
        max_b: the highest possible b-value, in s/mm².
        min_b: the lowest.
        spacing: the least difference between two b-values.
        targets: the parameters to measure well; by default, the nonlinear ones that are not `fixed`.
        fixed: parameters that need not be estimated. C is one of them while it is 0.
    """
    return design_along(B, tissues, count, min_b, max_b, spacing, targets, fixed)


def design_along(
    column: Column,
    tissues: SignalModel,
    count: int,
    earliest: float,
    latest: float,
    spacing: float,
    targets: Sequence[str] | None,
    fixed: Sequence[str],
    solver: str = "contour",
) -> Design:
    """What both do. The positions run from `earliest` to `latest`, in the column's unit."""
    require_choice("solver", solver, SOLVERS)
    if not (0 <= earliest < latest < np.inf and spacing >= 0):
        raise InputError(
            f"the first {column.quantity} must come before the last, and neither it nor the spacing may be negative"
        )
    if (count - 1) * spacing > (latest - earliest) * (1 + 1e-9):
        raise InputError(
            f"{count} {column.samples} {spacing:g} {column.unit} apart do not fit between {earliest:g} "
            f"and {latest:g} {column.unit}"
        )

    even = np.linspace(earliest, latest, max(count, 2))
    evenly = led_for([tissues], Protocol.of({column.name: even}))
    fixed = known_by_default(tissues, fixed, evenly)
    names, table = free_names(tissues, fixed), parameter_table(tissues)
    table = table.reshape(-1, table.shape[-1])
    targets = tuple(targets or (name for name in names if name in tissues.declared)) or names
    if count < max(2, len(names) / (1 + tissues.uses_phase)):
        raise InputError(f"{count} {column.samples} cannot determine {len(names)} parameters")
    if tissues.constants_from_echoes is not SignalModel.constants_from_echoes:
        raise InputError(f"{tissues.name} needs a regular train, so its echo times cannot be designed one by one")

    tissues = for_study(tissues, evenly)
    for name in targets:
        require_choice("target", name, names)
    values = table[:, [tissues.parameters().index(name) for name in targets]]
    if not (abs(values) > 0).all():
        raise InputError(
            f"a relative error needs {', '.join(targets)} to be nonzero; fix that parameter, or choose other targets"
        )

    def error(te: np.ndarray) -> float:
        bounds = sensitivity_within(with_table(tissues, table), fixed, Protocol.of({column.name: te}), 1.0, solver).crb
        return float(np.sqrt(np.mean((bounds[:, [names.index(name) for name in targets]] / values) ** 2)))

    if not np.isfinite(even_error := error(even)):
        raise InputError(
            "these tissues' parameters cannot be told apart, as happens where a model reduces to a smaller one; fix "
            "some of them"
        )
    with jax.enable_x64(True):
        fields = tuple(tissues.field_values())
        te = np.asarray(
            _descend(table, earliest, latest, spacing, type(tissues), fields, names, targets, count, solver)
        )
    te = te.clip(earliest, latest) if error(te) < even_error else even
    return Design(te, even, targets, error(te), even_error)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7, 8, 9))
def _descend(
    table: Array,
    earliest: float,
    latest: float,
    spacing: float,
    kind: ModelClass,
    fields: tuple[str, ...],
    names: tuple[str, ...],
    targets: tuple[str, ...],
    count: int,
    solver: str,
) -> Array:
    columns = np.array([fields.index(name) for name in names])
    wanted = np.array([names.index(name) for name in targets])
    steps, restarts = _EFFORT[solver]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def times(z: Array) -> Array:
        """Squares share the spare time among the gaps, so that every z is feasible and a gap can close smoothly."""
        spare = jnp.maximum(latest - earliest - (count - 1) * spacing, 0)
        return earliest + spacing * jnp.arange(count) + spare * jnp.cumsum(z**2)[:-1] / jnp.sum(z**2)

    def log_variance(z: Array) -> Array:
        samples = Samples(times(z), {}, times(z))
        jacobian = real_jacobian(signal_and_jacobian(table, samples, kind, fields, solver)[1])[..., columns]
        lengths = jnp.linalg.norm(jacobian, axis=1)
        unit = jacobian / lengths[:, None]
        inverse = jnp.linalg.inv(jnp.einsum("sei,sej->sij", unit, unit) + 1e-13 * jnp.eye(len(names))[None])
        return jnp.log(
            jnp.mean(jnp.einsum("sii->si", inverse)[:, wanted] / (lengths * table[:, columns])[:, wanted] ** 2)
        )

    def run(z: Array) -> tuple[Array, Array]:
        def step(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
            z, state = carry
            value, gradient = jax.value_and_grad(log_variance)(z)
            updates, state = optimizer.update(gradient, state)
            return (optax.apply_updates(z, updates), state), (value, z)

        return lax.scan(step, (z, optimizer.init(z)), length=steps)[1]

    starts = np.exp(np.random.default_rng(0).normal(0, 0.7, (1 + restarts, count + 1)))
    starts[0] = 1
    starts[:, [0, -1]] = 0.1
    values, points = lax.map(run, starts)
    return times(points.reshape(-1, count + 1)[jnp.nanargmin(values)])
