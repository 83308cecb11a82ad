"""A user's model is traced and tried before it is fitted, so that a fault gets one message, and an edit is noticed."""

import contextlib
import hashlib
import itertools
import uuid
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..common.messages import InputError
from ..common.parameter import Limits
from ..data.protocol import Protocol
from ..kernels import Kernel
from ..runtime.identity import program_text
from .base import CurveShape, ModelClass, embed, variant
from .builtin import BUILT_IN
from .columns import Samples
from .coordinates import Coordinates, evenly_spread
from .formula import version_of_formula
from .lookup import explain, where_in_users_code

_TRIAL_POINTS = 512
_MOST_TRIAL_TIMES = 256


_passed: dict[tuple[ModelClass, tuple[Any, ...], Protocol], CurveShape] = {}


def identified(model: ModelClass, protocol: Protocol) -> ModelClass:
    """The model, as a class that stands for what it computes now. A built-in one is returned as it is.

    The fingerprint is a digest of the traced program, so it covers the formula, all that it calls, and any value that
    it reads. Compiled programs and finished chunks are tied to it.
    """
    return _traced(model, _trial(protocol))[0] if model.has_user_code else model


def vetted(model: ModelClass, protocol: Protocol, limits: Limits) -> tuple[ModelClass, CurveShape]:
    """The same, once the decay has been seen to be finite within `limits` and to contain what it claims to, and
    the shape of its curves."""
    if not model.has_user_code:
        return model, model.curve_shape()
    tried = _trial(protocol)
    model, lowered = _traced(model, tried)
    trial = (model, tuple(limits.items()), protocol)
    if trial in _passed:
        return model, _passed[trial]

    coordinates = model.coordinates.spanning(model.declared, limits, tried.t_max)
    with jax.enable_x64(True), _reporting(model):
        program = lowered.compile()

        def decay(x: np.ndarray) -> np.ndarray:
            points = np.resize(x.T, (_TRIAL_POINTS, len(x))).T
            return np.asarray(program(*_arguments(model, tried, coordinates, points))[0])

        points = _corners_and_inside(*coordinates.box(limits))
        require_finite(model, coordinates, points, curves := decay(points))
        if not model.uses_phase and np.ptp(curves) < 1e-12 < np.ptp(np.angle(_with_its_phase(model, limits, tried))):
            raise InputError(f"the model {model.name} is complex, and only its phase changes; fit it with --use-phase")
        for name in model.contains:
            values, expected = _special_case(model, name, tried.positions)
            if not np.allclose(decay(coordinates.encode(values)[:, None])[:, 0], expected, atol=1e-6):
                raise InputError(
                    f"the model {model.name} is not {name} at {model.contains[name]}, as `contains` claims"
                )
        # Starts, plots and the 1/e time need the decay at other times.
        fewer_times = _arguments(model, tried.take(slice(1, None)), coordinates, points)
        jax.eval_shape(lambda: model.tuned_decay(*jax.tree.map(jax.numpy.asarray, fewer_times)))
    return model, _passed.setdefault(trial, CurveShape.of(curves, protocol.is_decay))


def _arguments(model: ModelClass, protocol: Protocol, coordinates: Coordinates, points: np.ndarray) -> tuple[Any, ...]:
    """Those of `tuned_decay`. Every known map has its value without one."""
    inputs = {name: np.full(points.shape[1], float(model.constants[name])) for name in model.known_maps}
    inputs |= Samples.of(model, protocol).columns
    arguments = Kernel.final(protocol.positions / coordinates.t_max), coordinates, tuple(points)
    return (*arguments, inputs) if inputs else arguments


def _with_its_phase(model: Any, limits: Limits, protocol: Protocol) -> np.ndarray:
    """The formula itself, at the upper bounds."""
    values = {**model.constants, **Samples.of(model, protocol).columns} | {name: limits[name][1] for name in limits}
    return np.asarray(model.formula(values.pop(model.arguments[0], protocol.positions), **values))


def require_finite(model: ModelClass, coordinates: Coordinates, points: np.ndarray, curves: np.ndarray) -> None:
    """Name the first of `points` whose curve is not finite."""
    for index in np.flatnonzero(~np.isfinite(curves).all(0))[:1]:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in coordinates.decode(points[:, index]).items())
        raise InputError(
            f"the model {model.name} gives NaN or infinity inside its bounds, at {values}; narrow the bounds, or guard "
            "the formula"
        )


def _traced(model: ModelClass, protocol: Protocol) -> tuple[ModelClass, jax.stages.Lowered]:
    constants = tuple(model.constants.items())
    unknown, t_max = variant(model, constants, ""), protocol.t_max
    limits = {name: _checked_defaults(model, name, t_max) for name in model.declared}

    with jax.enable_x64(True), _reporting(model), version_of_formula(uuid.uuid4().hex):
        coordinates = model.coordinates.spanning(model.declared, limits, t_max)
        # A new function object, because JAX would remember the trace of an old one.
        function = jax.jit(lambda *arguments: unknown.tuned_decay(*arguments))
        arguments = _arguments(model, protocol, coordinates, np.zeros((len(limits), _TRIAL_POINTS)))
        traced = function.trace(*arguments)
        lowered = traced.lower()
        starts = model.starts(coordinates, *coordinates.box(limits), protocol.positions / t_max)
    program = program_text(traced, lowered)
    digest = hashlib.sha256(f"{program}{model.contains}{starts[1:]}{model.many_minima}".encode())
    digest.update(np.ascontiguousarray(starts.groups).data)
    if "callback" in program:  # it runs Python that no trace shows
        digest.update(uuid.uuid4().bytes)
    # A loop, such as a solver's, gathers rounding errors, and may have been given a tolerance that needs float64.
    float64 = "stablehlo.while" in program or not _traces_in_float32(unknown, arguments)
    return variant(model, constants, digest.hexdigest(), float64), lowered


def _traces_in_float32(model: ModelClass, arguments: tuple[Any, ...]) -> bool:
    arguments = jax.tree.map(np.float32, arguments)
    try:
        with jax.enable_x64(True):
            jax.eval_shape(lambda *arguments: model.tuned_decay(*arguments), *arguments)
    except Exception:  # it has just traced in float64, so this is a matter of types
        return False
    return True


def _checked_defaults(model: ModelClass, name: str, t_max: float) -> tuple[float, float]:
    parameter = model.declared[name]
    with _reporting(model):
        low, high = parameter.default_bounds(t_max)
    if not (np.isfinite([low, high]).all() and low <= high):
        raise InputError(f"the model {model.name} needs finite bounds for {name}, low first; got {low:g} and {high:g}")
    if parameter.positive and low <= 0:
        raise InputError(f"the model {model.name} needs a positive lower bound for {name}, which is logarithmic")
    return low, high


def _trial(protocol: Protocol) -> Protocol:
    rows = np.linspace(0, len(protocol) - 1, min(len(protocol), _MOST_TRIAL_TIMES))
    return protocol.in_order.take(rows.round().astype(int))


def _corners_and_inside(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Fits end on bounds all the time, so the corners are tried too."""
    corners = np.array(list(itertools.islice(itertools.product((0, 1), repeat=len(lower)), _TRIAL_POINTS // 4)))
    fractions = np.vstack([evenly_spread(_TRIAL_POINTS - len(corners), len(lower)), corners])
    return (lower + fractions * (upper - lower)).T


def _special_case(model: ModelClass, name: str, times: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Values at which `model` should be the model `name`, and that model's decay there."""
    if name not in BUILT_IN:
        raise InputError(f"the model {model.name} says that it contains {name!r}, which is not a built-in model")
    smaller, middle = BUILT_IN[name].with_phase() if model.uses_phase else BUILT_IN[name], {}
    for parameter in smaller.nonlinear_parameters():
        low, high = smaller.declared[parameter].default_bounds(times.max())
        middle[parameter] = np.sqrt(low * high) if smaller.declared[parameter].log else np.float64(low + high) / 2
    values = embed(model, name, smaller.with_all_forms(middle))
    if missing := [parameter for parameter in model.declared if parameter not in values]:
        raise InputError(f"the model {model.name} must say which value of {', '.join(missing)} makes it {name}")
    return values, np.asarray(smaller(1.0, *middle.values())(times))


@contextlib.contextmanager
def _reporting(model: ModelClass) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"the model {model.name} calls NumPy or SciPy on a traced value{where_in_users_code(error)}; use jax.numpy "
            "and jax.scipy"
        ) from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise InputError(
            f"the model {model.name} needs a traced value as a Python number{where_in_users_code(error)}; use "
            "jax.numpy in place of math and float, and jnp.where in place of if"
        ) from None
    except Exception as error:
        raise InputError(f"the model {model.name} failed with {explain(error)}") from None
