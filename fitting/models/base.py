"""What a signal model declares, and the hooks by which it may improve on what follows from that."""

import abc
import dataclasses
import functools
import types
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtemper.checks import concrete

from ..common.arrays import Curves, Jacobian, Lanes, moduli
from ..common.messages import InputError, require_choice
from ..common.parameter import Parameter
from ..data.protocol import Protocol
from ..kernels import SOLVERS, Kernel
from ..linear import AmplitudeAndOffset, ComplexAmplitude, LinearPart
from .columns import Samples, led_for
from .coordinates import Candidates, Coordinates, DeclaredCoordinates, throughout_the_box

ModelClass = type["SignalModel"]


class CurveShape(NamedTuple):
    """How a model's curves depart from a positive decay that starts near 1, which the defaults are made for.

    `faintest` is the least absolute value that a curve's peak may have, so that A0 is given room to make up for it.
    """

    is_signed: bool = False
    rises: bool = False
    faintest: float = 1.0
    is_complex: bool = False

    @classmethod
    def of(cls, curves: np.ndarray, is_decay: bool) -> "CurveShape":
        is_complex, curves = np.iscomplexobj(curves), moduli(curves)
        peaks = abs(curves).max(0)
        is_signed, rises = curves.min() < -0.05 * peaks.max(), np.mean(curves[-1] > curves[0] + 0.01 * peaks) > 0.1
        faintest = max(peaks.min(), 1e-3 * peaks.max()) if rises or not is_decay else peaks.max()
        return cls(bool(is_signed), bool(rises), float(faintest) if 0 < faintest < 0.5 else 1.0, is_complex)


class SignalModel(eqx.Module):
    """S(t) = A0 · decay(t) + C, where t is an echo time in seconds, or another column of the protocol.

    A subclass is a model, and an instance is that model with values: scalars, or arrays of one shape. Its fields are
    A0, the nonlinear parameters, and C. `with_phase` gives the form that is fitted to complex data.
    """

    name: ClassVar[str]
    declared: ClassVar[Mapping[str, Parameter]]
    # Those of them that follow from the others. They are reported, but cannot be bounded.
    derived_parameters: ClassVar[tuple[str, ...]] = ()
    # The column that it is meant for, such as "te" or "b". None suits any.
    along: ClassVar[str | None] = None
    # Its formula's first argument, and any others that need a column of the protocol.
    arguments: ClassVar[tuple[str, ...]] = ("t",)
    linear_part: ClassVar[LinearPart] = AmplitudeAndOffset()
    # Whether this is the form `with_phase`, and the declarations that differ there.
    uses_phase: ClassVar[bool] = False
    declared_with_phase: ClassVar[Mapping[str, Parameter]] = {}
    # Values that are not fitted, but that `fix` may change.
    constants: ClassVar[Mapping[str, Any]] = {}
    # Those of them that a map may give for each voxel. Each is also a field, which is None unless it is given.
    known_maps: ClassVar[tuple[str, ...]] = ()

    # For each model that is a special case of this one, the values that make it so: numbers, or names of its own
    # parameters. Parameters of the same name carry over. The first is `nested`: always fitted, as a start.
    contains: ClassVar[Mapping[str, Mapping[str, float | str]]] = {}
    nested: ClassVar[str | None] = None
    # Those of them that are special cases only while a constant, which is named here, is None.
    contains_without: ClassVar[Mapping[str, str]] = {}
    # A user's model has this found by trial.
    shape_of_curves: ClassVar[CurveShape] = CurveShape()

    coordinates: ClassVar[type[Coordinates]] = DeclaredCoordinates
    # Whether the starts should first be screened under a loose tolerance.
    many_minima: ClassVar[bool] = True
    # The kernel that `tuned_decay` is given for each `solver`, and the angular frequency that it must resolve.
    solvers: ClassVar[Mapping[str, type[Kernel]]] = dict.fromkeys(SOLVERS, Kernel)
    turns_with: ClassVar[str | None] = None
    # The parameter that is the 1/e time, if one is.
    decay_time_is: ClassVar[str | None] = None
    # From the known maps of some voxels to narrower limits of some parameters in each, if that is what the maps mean.
    limits_from_known: ClassVar[Callable[[Mapping[str, Any]], Mapping[str, tuple[Any, Any]]] | None] = None

    # For the methods text and the figures.
    equation: ClassVar[str] = ""
    reference: ClassVar[str] = ""
    colour: ClassVar[str | None] = None
    dashes: ClassVar[tuple[int, ...]] = ()

    # A user's code may change from call to call, so it is known by a digest of what it computes.
    has_user_code: ClassVar[bool] = False
    fingerprint: ClassVar[str] = ""
    # How another process can make this class, if it cannot import it.
    recipe: ClassVar[tuple[Callable[..., ModelClass], tuple[Any, ...]] | None] = None

    def __call__(self, te: Any, solver: str = "contour") -> Float[Array, "... echoes"]:
        """The signal.

        Args:
            te: a protocol, or the values of the model's one column: times in seconds, or b-values in s/mm².
            solver: "contour" for the closed form, or "soe" to step the equation.
        """
        require_choice("solver", solver, SOLVERS)
        if hasattr(te, "keys"):
            protocol = led_for([self], Protocol.of(te))
            return self.for_protocol(protocol)(**self.field_values())(Samples.of(self, protocol), solver)
        if len(self.arguments) > 1 and not isinstance(te, Samples):
            raise InputError(f"{self.name} takes the columns {', '.join(self.arguments)}; call it with a protocol")
        positions, columns, echo_times = te if isinstance(te, Samples) else (te, {}, te)
        settled = type(self) if (train := concrete(positions)) is None else self.for_echoes(train.ravel())
        fields = self.field_values()
        values = jnp.broadcast_arrays(*(jnp.asarray(value)[..., None] * 1.0 for value in fields.values()))
        model = settled(**dict(zip(fields, values, strict=True)))
        times = jnp.asarray(positions).reshape((1,) * (values[0].ndim - 1) + (-1,)) * 1.0
        decay = model.decay(times, solver, columns) if columns else model.decay(times, solver)  # type: ignore[call-arg]
        coefficients = {name: getattr(model, name)[..., 0] for name in self.linear_part.declared}
        signal = self.linear_part.at(jnp.asarray(echo_times) * 1.0).signal(coefficients, jnp.moveaxis(decay, -1, 0))
        return jnp.moveaxis(signal, 0, -1)

    def field_values(self) -> dict[str, Any]:
        """Its parameters and its `known_values`, by name."""
        return dict(zip(self.parameters(), self.as_tuple(), strict=True)) | self.known_values()

    def known_values(self) -> dict[str, Any]:
        """Those of its `known_maps` that it was given."""
        return {name: getattr(self, name) for name in self.known_maps if getattr(self, name) is not None}

    def as_tuple(self) -> tuple[Any, ...]:
        """The values, in the order of `parameters`."""
        return tuple(getattr(self, name) for name in self.parameters())

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        """A0, then the nonlinear parameters in the order of their coordinates, then C."""
        return tuple(field.name for field in dataclasses.fields(cls) if field.name not in cls.known_maps)

    @classmethod
    def nonlinear_parameters(cls) -> tuple[str, ...]:
        """Those that the linear part does not solve for, in the order of their coordinates."""
        return tuple(name for name in cls.parameters() if name not in cls.linear_part.declared)

    @classmethod
    def dimensions(cls) -> int:
        """The number of nonlinear parameters."""
        return len(cls.nonlinear_parameters())

    @classmethod
    def reported(cls) -> tuple[str, ...]:
        """The parameters, with any other forms of them."""
        amplitude, *others = cls.linear_part.declared
        return (amplitude, *cls.declared, *others)

    @classmethod
    def declaration(cls, name: str) -> Parameter:
        """The bounds, unit and scale of a reported parameter."""
        return {**cls.linear_part.declared, **cls.declared}[name]

    @classmethod
    def given(cls, **constants: Any) -> ModelClass:
        """The same model with other values for its constants."""
        changed = dict(cls.constants)
        for name, value in constants.items():
            require_choice(f"constant of {cls.name}", name, cls.constants)
            # A count stays an integer, though the command line reads every number as a float.
            is_count = isinstance(cls.constants[name], int) and value is not None and float(value).is_integer()
            changed[name] = int(value) if is_count else np.asarray(value).item()
        return cls if changed == cls.constants else variant(cls, tuple(changed.items()), cls.fingerprint)

    @classmethod
    def with_phase(cls) -> ModelClass:
        """The same model for complex signals: S(t) = A0 e^(iφ) e^(2πi f t) · decay(t). The decay keeps its phase, and
        the fields `frequency` (f, in Hz) and `phase` (φ, in radians) take the place of C."""
        for name in cls.declared.keys() & ComplexAmplitude.declared:
            raise InputError(f"with the phase, the fit adds {name} itself; rename that parameter of {cls.name}")
        return _variant(vars(cls).get("_original", cls), tuple(cls.constants.items()), cls.fingerprint, False, True)

    @classmethod
    def for_echoes(cls, te: np.ndarray) -> ModelClass:
        """The same model, with the constants that depend on the echo train settled."""
        return cls.given(**cls.constants_from_echoes(te, cls.constants))

    @classmethod
    def for_protocol(cls, protocol: Protocol) -> ModelClass:
        """The same model, with the constants that depend on the protocol's other columns settled."""
        return cls.given(**cls.constants_from_protocol(protocol, cls.constants))

    @classmethod
    def special_cases(cls) -> list[str]:
        """Those that it `contains`, with its present constants."""
        return [name for name in cls.contains if cls.constants.get(cls.contains_without.get(name, "")) is None]

    @classmethod
    def curve_shape(cls) -> CurveShape:
        """That of a built-in model."""
        return cls.shape_of_curves._replace(is_complex=cls.uses_phase and bool(cls.turns_with))

    @abc.abstractmethod
    def decay(self, te: Array, solver: str) -> Array:
        """The plain form, differentiable in everything. The last axis is the echoes'; the values' has length 1.

        A model that takes columns by name is given them in a dictionary, as a further argument.
        """

    @classmethod
    @abc.abstractmethod
    def tuned_decay(cls, kernel: Any, coordinates: Any, x: tuple[Lanes, ...]) -> tuple[Curves, Jacobian]:
        """The decay of a batch of voxels, with its derivative along each coordinate. `coordinates.t_max` is a scalar,
        or has an entry for each voxel. Any named columns and known maps come in a dictionary, as a further argument."""

    @classmethod
    def starts(cls, coordinates: Any, lower: np.ndarray, upper: np.ndarray, times: np.ndarray) -> Candidates:
        """Points from which to choose starts, between the box's corners, for `times` in units of the last echo."""
        return throughout_the_box(lower, upper)

    @staticmethod
    def constants_from_echoes(te: np.ndarray, constants: Mapping[str, Any]) -> dict[str, Any]:
        """For a model that must know the whole train. It raises `InputError` for one that it cannot describe."""
        return {}

    @staticmethod
    def constants_from_protocol(protocol: Protocol, constants: Mapping[str, Any]) -> dict[str, Any]:
        """Likewise from a whole protocol. What is settled already must stay, so that a fit can predict other scans."""
        return {}

    @staticmethod
    def with_all_forms(values: Mapping[str, Any]) -> dict[str, Any]:
        """`values`, completed with the other form of any parameter that has two."""
        return dict(values)

    @staticmethod
    def guess_decay_time(values: Mapping[str, Any]) -> np.ndarray | None:
        """A time somewhat after the decay falls to 1/e. By default it is read off the fitted echoes."""
        return None


def finite_derivative(derivative: Array, value: Array) -> Array:
    """Where the value is finite and its derivative is not, as for t^β at t = 0, the derivative is taken to be 0."""
    return jnp.where(jnp.isfinite(derivative), derivative, 0 * jax.lax.stop_gradient(value))


def variant(
    model: ModelClass, constants: tuple[tuple[str, Any], ...], fingerprint: str, float64: bool = False
) -> ModelClass:
    """A subclass that differs only in these. Equal arguments give the same class, and so share compiled programs.

    `float64` keeps the model from ever being evaluated in float32.
    """
    return _variant(vars(model).get("_original", model), constants, fingerprint, float64, model.uses_phase)


@functools.cache
def _variant(
    original: ModelClass, constants: tuple[tuple[str, Any], ...], fingerprint: str, float64: bool, uses_phase: bool
) -> ModelClass:
    attributes: dict[str, Any] = {
        "constants": dict(constants),
        "fingerprint": fingerprint,
        "recipe": (_variant, (original, constants, fingerprint, float64, uses_phase)),
        "solvers": SignalModel.solvers if float64 else original.solvers,
        "_original": original,
        "__doc__": original.__doc__,
        "__module__": original.__module__,
    }
    if uses_phase:
        attributes |= {
            # A field that is declared again as a class variable is a field no longer.
            "__annotations__": {"C": ClassVar[float], "frequency": Any, "phase": Any},
            "frequency": 0.0,
            "phase": 0.0,
            "uses_phase": True,
            "linear_part": ComplexAmplitude(),
            "declared": {**original.declared, **original.declared_with_phase},
            "equation": original.equation if original.has_user_code else original.equation.replace("|", ""),
        }
    # Stored programs are found by the class's name, so these belong in it.
    settings = ", ".join([f"{name}={value!r}" for name, value in constants] + ["with phase"] * uses_phase)
    name = f"{original.__name__}[{settings}]" if settings else original.__name__
    return types.new_class(name, (original,), exec_body=lambda namespace: namespace.update(attributes))


def embed(larger: ModelClass, smaller: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values at which `larger` is the model named `smaller` with these `values`."""
    embedded = {name: values[name] for name in larger.declared if name in values}
    for name, source in larger.contains.get(smaller, {}).items():
        embedded[name] = values[source] if isinstance(source, str) else np.float64(source)
    return embedded
