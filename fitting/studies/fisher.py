"""Sensitivities, Fisher information and Cramér–Rao bounds, under Gaussian noise."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..common.messages import FitWarning, InputError, require_choice
from ..common.parameter import NOT_NEGATIVE
from ..data.data import Data
from ..data.protocol import Protocol, given_protocol
from ..engine.prediction import evaluate
from ..engine.uncertainty import range_information, unit_covariance
from ..kernels import SOLVERS
from ..kernels.stepped import PLAIN_RADIANS
from ..models import ModelClass, SignalModel
from ..models.base import finite_derivative
from ..models.columns import Samples, led_for
from ..models.vetting import identified
from ..planning.bounds import zero_by_default
from ..planning.choices import Choices
from ..planning.plan import Plan, require_used
from ..runtime.shapes import in_blocks
from ..steps.least_squares import fit_least_squares
from ..steps.run import Run

_BLOCK = 64
# Relative to the signal, smaller effects of a parameter are the solver's own error.
_LEAST_EFFECT = {"contour": 1e-9, "soe": 1e-4}


@dataclass(frozen=True)
class Sensitivity:
    """Arrays whose leading axes are those of the model's parameters, and whose last ones follow `names`.

    `normalised` is (θ/S) ∂S/∂θ. `crb` is the Cramér–Rao bound as a standard deviation, and is infinite for a
    parameter that the echoes cannot determine. `weakest` is the least identifiable direction: a unit vector, with
    each parameter measured by its own effect on the signal. With the phase, `signal`, `jacobian` and `normalised` are
    complex, and the imaginary part of `normalised` is the effect on the phase.
    """

    names: tuple[str, ...]
    signal: Float[np.ndarray, "... echoes"]
    jacobian: Float[np.ndarray, "... echoes names"]
    normalised: Float[np.ndarray, "... echoes names"]
    fisher: Float[np.ndarray, "... names names"]
    crb: Float[np.ndarray, "... names"]
    correlation: Float[np.ndarray, "... names names"]
    weakest: Float[np.ndarray, "... names"]


def free_names(model: SignalModel, fixed: Sequence[str]) -> tuple[str, ...]:
    for name in fixed:
        require_choice("parameter", name, model.parameters())
    if not (names := tuple(name for name in model.parameters() if name not in fixed)):
        raise InputError("every parameter is fixed")
    return names


def parameter_table(model: SignalModel) -> Float[np.ndarray, "... parameters"]:
    """Its parameters, and then any known values. It raises for a value outside its domain, but passes NaN, as from a
    voxel with no fit."""
    values = {name: np.asarray(value, float) for name, value in model.field_values().items()}
    for name in model.parameters():
        parameter, value = model.declaration(name), values[name]
        least, most = parameter.domain
        too_low = value <= 0 if parameter.positive else value < least
        wrong = np.isinf(value) | too_low | (value > most)
        if wrong.any():
            lower = "(0" if parameter.positive else f"[{least:g}"
            raise InputError(f"{name} must be finite and in {lower}, {most:g}]; got {value[wrong].flat[0]:g}")
    return np.stack(np.broadcast_arrays(*values.values()), axis=-1)


def with_table(model: SignalModel, table: Float[np.ndarray, "... parameters"]) -> SignalModel:
    """The inverse of `parameter_table`."""
    return type(model)(**dict(zip(model.field_values(), table.T, strict=True)))


@functools.partial(jax.jit, static_argnames=("kind", "names", "solver"))
def signal_and_jacobian(
    table: Float[Array, "sets parameters"], samples: Samples, kind: ModelClass, names: tuple[str, ...], solver: str
) -> tuple[Float[Array, "sets echoes"], Float[Array, "sets echoes parameters"]]:
    """`names` are those of the table's columns."""

    def signal(values: Array) -> Array:
        return kind(**dict(zip(names, values, strict=True)))(samples, solver)

    return jax.vmap(functools.partial(value_and_jacobian, signal))(table)


def value_and_jacobian(signal: Callable[[Array], Array], values: Array) -> tuple[Array, Array]:
    """The signal, and its Jacobian by a vector of values."""
    found, linear = jax.linearize(signal, values)
    jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(len(values), dtype=values.dtype))
    return found, finite_derivative(jacobian, found[:, None])


def with_phase(model: SignalModel, fixed: Sequence[str], use_phase: bool) -> tuple[SignalModel, Sequence[str]]:
    """If `use_phase`, the same tissue for complex signals, and what is still `fixed` now that there is no C."""
    if use_phase and not model.uses_phase:
        model = model.with_phase()(**{name: value for name, value in model.field_values().items() if name != "C"})
    return model, [name for name in fixed if name != "C" or not model.uses_phase]


def protocol_for(kind: ModelClass, te: Any, b: Any = None, protocol: Any = None) -> Protocol:
    """The one that the user gave, led as the model needs. `te` may hold the model's own column instead."""
    if kind.along not in (None, "te") and te is not None and b is None and not hasattr(te, "keys"):
        te = {kind.along: np.squeeze(te)}
    return led_for([kind], given_protocol(te, b, protocol))


def with_known(model: SignalModel, known: Mapping[str, Any] | None) -> SignalModel:
    """The same tissue, with these values of its known maps."""
    if not isinstance(model, SignalModel):
        raise InputError('give a model with values, such as Mono(A0=1, T2=0.05), or a fit\'s result["mono"].model()')
    require_used(known or {}, [type(model)])
    return type(model)(**model.field_values() | dict(known or {}))


def known_by_default(model: SignalModel, fixed: Sequence[str], protocol: Protocol) -> list[str]:
    """`fixed`, and what a fit fixes at 0 unasked, while the model has that value."""
    if model.uses_phase and protocol.varying == ("b",):
        raise InputError(f"the phase belongs to relaxation, and {model.name} is studied as a diffusion model")
    unasked = [name for name in zero_by_default(type(model), protocol) if np.all(getattr(model, name) == 0)]
    return list(dict.fromkeys([*fixed, *unasked]))


def real_jacobian(jacobian: Any) -> Any:
    """With the imaginary parts as further echoes, along the last axis but one. NumPy or JAX."""
    parts = [jacobian.real, jacobian.imag] if np.iscomplexobj(jacobian) else [jacobian]
    return jacobian.__array_namespace__().concatenate(parts, axis=-2)


def for_study(model: SignalModel, protocol: Protocol) -> SignalModel:
    """The same values, in a class that knows its echo train and stands for its code as it is now."""
    return identified(model.for_protocol(protocol).for_echoes(protocol.positions), protocol)(**model.field_values())


def sensitivity(
    model: SignalModel,
    te: ArrayLike | None = None,
    sigma: ArrayLike = 1.0,
    *,
    b: ArrayLike | None = None,
    protocol: Mapping[str, ArrayLike] | Protocol | None = None,
    known: Mapping[str, ArrayLike] | None = None,
    fixed: Sequence[str] = (),
    solver: str = "contour",
    use_phase: bool = False,
) -> Sensitivity:
    """How well samples with noise `sigma` determine the parameters that are not `fixed`.

    Args:
        model: a model with values. They may be arrays, for a sweep or for every voxel of a fit.
        te: echo times, in seconds.
        sigma: the standard deviation of the Gaussian noise.
        b: in place of `te`, the b-value of each volume, in s/mm². C is then known while it is 0.
        protocol: in place of `te`, named columns, as for `fit`.
        known: the values of the model's known maps, as numbers or as arrays like the model's own values.
        fixed: parameters that need not be estimated.
        solver: "contour" or "soe".
        use_phase: study complex signals, whose frequency and phase are unknown too. `sigma` is that of each part.

    >>> from fitting import Mono
    >>> study = sensitivity(Mono(A0=100, T2=0.05), [0.0, 0.05], sigma=1.0, fixed=["C"])
    >>> study.names, study.crb.round(5).tolist()
    (('A0', 'T2'), [1.0, 0.00145])
    """
    model, fixed = with_phase(with_known(model, known), fixed, use_phase)
    samples = protocol_for(type(model), te, b, protocol)
    return sensitivity_within(model, known_by_default(model, fixed, samples), samples, sigma, solver)


def sensitivity_within(
    model: SignalModel,
    fixed: Sequence[str],
    protocol: Protocol,
    sigma: ArrayLike,
    solver: str,
    offset_limit: np.ndarray | None = None,
) -> Sensitivity:
    """`sensitivity`, for a fit that may also know each C to lie between 0 and `offset_limit`."""
    require_choice("solver", solver, SOLVERS)
    samples, names, table = Samples.of(model, protocol), free_names(model, fixed), parameter_table(model)
    shape, table = table.shape[:-1], table.reshape(-1, table.shape[-1])
    noise = np.broadcast_to(np.asarray(sigma, float), shape).reshape(-1, 1)
    if (noise < 0).any():
        raise InputError("sigma must not be negative")
    kind, frequency = type(for_study(model, protocol)), model.turns_with
    if solver == "soe" and frequency and np.nanmax(np.abs(getattr(model, frequency))) * protocol.t_max > PLAIN_RADIANS:
        message = f"the soe solver loses accuracy where {frequency} times the last echo exceeds {PLAIN_RADIANS}"
        warnings.warn(f"{message}; use contour", FitWarning, stacklevel=3)

    def on_block(block: np.ndarray) -> tuple[np.ndarray, ...]:
        found = signal_and_jacobian(jnp.asarray(block.T), samples, kind, tuple(model.field_values()), solver)
        return tuple(np.asarray(part).T for part in found)

    with jax.enable_x64(True):
        signal, jacobian = (part.T for part in in_blocks(on_block, min(_BLOCK, len(table)), table.T))
    columns = [model.parameters().index(name) for name in names]
    jacobian, values = jacobian[..., columns], table[:, columns]
    weighted = jacobian * np.sqrt(protocol.counts)[:, None]

    with np.errstate(invalid="ignore", divide="ignore"):
        # A typical change of each parameter, in units of the signal's size, makes "no effect" comparable.
        scale = np.stack([_typical_change(kind, name, table, protocol.t_max) / table[:, 0] for name in names], axis=-1)
        scaled = real_jacobian(weighted) * scale[:, None]
        known = {}
        if offset_limit is not None and "C" in names:
            variance, width = (noise[:, 0] / table[:, 0]) ** 2, offset_limit.ravel() / table[:, 0]
            known[names.index("C")] = range_information(variance, width)
        covariance, lost = unit_covariance(list(scaled.T), np.zeros(scale.T.shape, bool), _LEAST_EFFECT[solver], known)
        covariance, lost, missing = covariance.T, lost.T, ~np.isfinite(scaled).all((1, 2))[:, None]
        spread = np.where(lost, np.nan, np.sqrt(np.einsum("sii->si", covariance)))
        fields = (
            signal,
            jacobian,
            jacobian * values[:, None] / signal[..., None],
            np.einsum("sei,sej->sij", weighted.conj(), weighted).real / noise[..., None] ** 2,
            np.where(lost & ~missing, np.inf, spread * scale * noise),
            covariance / (spread[:, None] * spread[..., None]),
            np.where(missing, np.nan, _weakest(np.nan_to_num(scaled), _LEAST_EFFECT[solver])),
        )
    return Sensitivity(names, *(field.reshape(shape + field.shape[1:]) for field in fields))


def _typical_change(kind: ModelClass, name: str, table: np.ndarray, t_max: float) -> np.ndarray | float:
    if name in kind.linear_part.declared:
        return {"Hz": 1 / t_max, "rad": 1.0}.get(kind.declaration(name).unit, table[:, 0])
    if kind.declared[name].positive:
        return table[:, kind.parameters().index(name)]
    low, high = kind.declared[name].default_bounds(t_max)
    return (high - low) / 10


def _weakest(jacobian: Float[np.ndarray, "sets echoes names"], least: float) -> Float[np.ndarray, "sets names"]:
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    unit = np.where(lengths > least, jacobian / lengths, 0)
    direction = np.linalg.eigh(np.einsum("sei,sej->sij", unit, unit))[1][..., 0]
    return direction * np.sign(np.take_along_axis(direction, abs(direction).argmax(1)[:, None], axis=1))


def monte_carlo(
    model: SignalModel,
    protocol: Protocol,
    sigma: float,
    repeats: int,
    *,
    fixed: Sequence[str] = (),
    solver: str = "contour",
) -> Float[np.ndarray, "... names"]:
    """The root-mean-square error of fits to simulated data with Gaussian noise: what the bounds bound."""
    names, table = free_names(model, fixed), parameter_table(model)
    kind, rng, errors = type(for_study(model, protocol)), np.random.default_rng(0), []
    for row in table.reshape(-1, table.shape[-1]):
        truth = dict(zip(model.field_values(), row, strict=True))
        signals = evaluate(kind(**truth), protocol) + sigma * rng.standard_normal((repeats, len(protocol)))
        if kind.uses_phase:
            signals += 1j * sigma * rng.standard_normal(signals.shape)
        bounds = _roomy_bounds(kind, {name: truth[name] for name in names}, protocol.t_max)
        fix = {name: truth[name] for name in fixed}
        choices = Choices([kind], solver, bounds=bounds, fix=fix, use_phase=kind.uses_phase)
        known = {name: np.full(repeats, truth[name]) for name in model.known_values()}
        plan = Plan.checked(protocol, choices, tuple(known))
        maps = fit_least_squares(Run(Data(signals, protocol, known), choices, plan=plan)).maps
        errors.append([np.sqrt(np.nanmean((maps[f"{kind.name}_{name}"] - truth[name]) ** 2)) for name in names])
    return np.reshape(errors, (*table.shape[:-1], len(names)))


def _roomy_bounds(kind: ModelClass, truth: dict[str, float], t_max: float) -> dict[str, tuple[float | None, float]]:
    """The Cramér–Rao bound assumes an unbiased fit, so C may fall below a true 0, and a rate may exceed its truth."""
    bounds: dict[str, tuple[float | None, float]] = {"C": (-np.inf, np.inf)} if "C" in truth else {}
    for name, parameter in kind.declared.items():
        if name in truth and parameter.domain == NOT_NEGATIVE and not parameter.positive:
            bounds[name] = (None, max(parameter.default_bounds(t_max)[1], 2 * truth[name]))
    return bounds
