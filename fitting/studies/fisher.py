"""Sensitivities, Fisher information and Cramér–Rao bounds, under Gaussian noise."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..api import fit
from ..engine.batch import in_blocks
from ..errors import FitWarning, InputError
from ..kernels import SOLVERS
from ..kernels.stepped import PLAIN_RADIANS
from ..models import SignalModel
from ..plan import checked_times, require_choice
from ..statistics import unit_covariance

_BLOCK = 64
# Relative to the signal, smaller effects of a parameter are the solver's own error.
_LEAST_EFFECT = {"contour": 1e-9, "soe": 1e-4}


@dataclass(frozen=True)
class Sensitivity:
    """Arrays whose leading axes are those of the model's parameters, and whose last ones follow `names`.

    `normalised` is (θ/S) ∂S/∂θ. `crb` is the Cramér–Rao bound as a standard deviation, and is infinite for a
    parameter that the echoes cannot determine. `weakest` is the least identifiable direction: a unit vector, with
    each parameter measured by its own effect on the signal.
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
    """Raises for a value outside its domain. NaN, as from a voxel with no fit, passes."""
    values = {name: np.asarray(getattr(model, name), float) for name in model.parameters()}
    for name, value in values.items():
        positive = name in ("T2", "T2prime", "alpha")
        wrong = (
            np.isinf(value)
            | (value <= 0 if positive else (value < 0) & (name != "C"))
            | ((value > 1) & (name == "alpha"))
        )
        if wrong.any():
            domain = (
                "in (0, 1]" if name == "alpha" else "positive and finite" if positive else "finite and not negative"
            )
            raise InputError(f"{name} must be {domain}; got {value[wrong].flat[0]:g}")
    return np.stack(np.broadcast_arrays(*values.values()), axis=-1)


@functools.partial(jax.jit, static_argnames=("kind", "solver"))
def signal_and_jacobian(
    table: Float[Array, "sets parameters"], te: Array, kind: type[SignalModel], solver: str
) -> tuple[Float[Array, "sets echoes"], Float[Array, "sets echoes parameters"]]:
    def signal(values: Array) -> tuple[Array, Array]:
        return (kind(*values)(te, solver),) * 2

    return jax.vmap(jax.jacfwd(signal, has_aux=True))(table)[::-1]


def sensitivity(
    model: SignalModel, te: ArrayLike, sigma: ArrayLike = 1.0, *, fixed: Sequence[str] = (), solver: str = "contour"
) -> Sensitivity:
    """How well echoes at `te` seconds, with noise `sigma`, determine the parameters that are not `fixed`.

    The model's parameters may be arrays, for a sweep or for every voxel of a fit.

    >>> from fitting import Mono
    >>> study = sensitivity(Mono(A0=100, T2=0.05), [0.0, 0.05], sigma=1.0, fixed=["C"])
    >>> study.names, study.crb.round(5).tolist()
    (('A0', 'T2'), [1.0, 0.00145])
    """
    require_choice("solver", solver, SOLVERS)
    times, names, table = checked_times(te), free_names(model, fixed), parameter_table(model)
    shape, table = table.shape[:-1], table.reshape(-1, table.shape[-1])
    noise = np.broadcast_to(np.asarray(sigma, float), shape).reshape(-1, 1)
    if (noise < 0).any():
        raise InputError("sigma must not be negative")
    if solver == "soe" and np.nanmax(getattr(model, "omega", 0)) * times.max() > PLAIN_RADIANS:
        message = f"the soe solver loses accuracy where omega times the last echo exceeds {PLAIN_RADIANS}; use contour"
        warnings.warn(message, FitWarning, stacklevel=2)

    def evaluate(block: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.asarray(part).T for part in signal_and_jacobian(jnp.asarray(block.T), times, type(model), solver)
        )

    with jax.enable_x64(True):
        signal, jacobian = (part.T for part in in_blocks(evaluate, min(_BLOCK, len(table)), table.T))
    columns = [model.parameters().index(name) for name in names]
    jacobian, values = jacobian[..., columns], table[:, columns]

    with np.errstate(invalid="ignore", divide="ignore"):
        # A typical change of each parameter, in units of the signal's size, makes "no effect" comparable.
        typical = {"A0": table[:, 0], "C": table[:, 0], "rho": 1 / times.max(), "omega": 1 / times.max()}
        scale = np.stack([typical.get(n, values[:, i]) / table[:, 0] for i, n in enumerate(names)], axis=-1)
        scaled = jacobian * scale[:, None]
        covariance, lost = unit_covariance(list(scaled.T), np.zeros(scale.T.shape, bool), _LEAST_EFFECT[solver])
        covariance, lost, missing = covariance.T, lost.T, ~np.isfinite(scaled).all((1, 2))[:, None]
        spread = np.where(lost, np.nan, np.sqrt(np.einsum("sii->si", covariance)))
        fields = (
            signal,
            jacobian,
            jacobian * values[:, None] / signal[..., None],
            np.einsum("sei,sej->sij", jacobian, jacobian) / noise[..., None] ** 2,
            np.where(lost & ~missing, np.inf, spread * scale * noise),
            covariance / (spread[:, None] * spread[..., None]),
            np.where(missing, np.nan, _weakest(np.nan_to_num(scaled), _LEAST_EFFECT[solver])),
        )
    return Sensitivity(names, *(field.reshape(shape + field.shape[1:]) for field in fields))


def _weakest(jacobian: Float[np.ndarray, "sets echoes names"], least: float) -> Float[np.ndarray, "sets names"]:
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    unit = np.where(lengths > least, jacobian / lengths, 0)
    direction = np.linalg.eigh(np.einsum("sei,sej->sij", unit, unit))[1][..., 0]
    return direction * np.sign(np.take_along_axis(direction, abs(direction).argmax(1)[:, None], axis=1))


def monte_carlo(
    model: SignalModel,
    te: np.ndarray,
    sigma: float,
    repeats: int,
    *,
    fixed: Sequence[str] = (),
    solver: str = "contour",
) -> Float[np.ndarray, "... names"]:
    """The root-mean-square error of fits to simulated data with Gaussian noise: what the bounds bound."""
    names, table = free_names(model, fixed), parameter_table(model)
    rng, errors = np.random.default_rng(0), []
    for row in table.reshape(-1, table.shape[-1]):
        truth = dict(zip(model.parameters(), row, strict=True))
        with jax.enable_x64(True):
            signals = np.asarray(type(model)(*row)(te)) + sigma * rng.standard_normal((repeats, len(te)))
        # The bounds assume an unbiased fit, which C is not if it cannot go below a true value of 0.
        bounds = {"C": (-np.inf, np.inf)} if "C" in names else {}
        if "omega" in names:
            bounds["omega"] = (0, max(250, 2 * truth["omega"]))
        found = fit(signals, te, [model.name], bounds=bounds, fix={name: truth[name] for name in fixed}, solver=solver)
        errors.append([np.sqrt(np.nanmean((found[model.name].params[name] - truth[name]) ** 2)) for name in names])
    return np.reshape(errors, (*table.shape[:-1], len(names)))
