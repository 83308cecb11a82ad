"""`model`: a signal model from a plain function."""

import inspect
import re
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..common.arrays import Curves, Jacobian, Lanes, with_precision
from ..common.messages import InputError, require_choice
from ..common.parameter import Parameter
from ..kernels import SOLVERS, ClosedForm, Kernel
from .base import ModelClass, SignalModel, finite_derivative

HOOKS = (
    *("along", "contains", "equation", "reference", "colour", "dashes", "decay_time_is"),
    *("coordinates", "starts", "many_minima", "tuned_decay", "guess_decay_time", "constants_from_echoes"),
)
# These need a knowledge of the engine, and are for the built-in models.
_INNER_HOOKS = (
    *("solvers", "derived", "with_all_forms", "limits_from_known"),
    *("constants_from_protocol", "contains_without", "shape_of_curves"),
)
MOST_PARAMETERS = 14

# Names become parts of file names and of column headings.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_TAKEN = ("A0", "C", "mse", "loo_mse", "aicc", "bic", "decay_time", "status", "at_bound", "unidentified", "curve")

# JAX keeps the trace of every jitted function that a formula calls, even if that function's helpers have been edited
# since. Its caches are keyed on this context, which holds the formula's fingerprint, or while that is being
# worked out, a value never seen before.
version_of_formula = jax.make_user_context()


class FormulaModel(SignalModel):
    """A model whose decay is `formula`, a function of one voxel."""

    formula: ClassVar[Callable[..., Array]]
    solvers: ClassVar[Mapping[str, type[Kernel]]] = dict.fromkeys(SOLVERS, ClosedForm)

    def decay(self, te: Array, solver: str, columns: Mapping[str, Array] | None = None) -> Array:
        values = {name: getattr(self, name) for name in self.nonlinear_parameters()} | self.known_values()
        arrays = jnp.broadcast_arrays(*values.values())
        # A formula that steps an equation needs its times in order.
        order = jnp.argsort(te.ravel())
        in_order = {name: jnp.asarray(column)[order] for name, column in (columns or {}).items()}

        def one_voxel(*scalars: Array) -> Array:
            return self.of_one_voxel(te.ravel()[order], dict(zip(values, scalars, strict=True)) | in_order)

        curves = jax.vmap(one_voxel)(*(array.ravel() for array in arrays))
        return curves[:, jnp.argsort(order)].reshape(*arrays[0].shape[:-1], te.size)

    @classmethod
    def tuned_decay(
        cls, kernel: Any, coordinates: Any, x: tuple[Lanes, ...], inputs: Mapping[str, Any] | None = None
    ) -> tuple[Curves, Jacobian]:
        columns = {name: jnp.asarray(values) for name, values in (inputs or {}).items()}
        known = {name: columns.pop(name) for name in cls.known_maps if name in columns}

        def one_voxel(t_max: Array, point: tuple[Array, ...], known: dict[str, Array]) -> Array:
            times = jnp.asarray(kernel.times[:, 0]) * t_max
            return with_precision(cls.of_one_voxel(times, coordinates.decode(point) | known | columns), times.dtype)

        def all_voxels(*point: Lanes) -> Curves:
            t_max_axis = 0 if jnp.ndim(coordinates.t_max) else None
            return jax.vmap(one_voxel, (t_max_axis, 0, 0), out_axes=1)(coordinates.t_max, point, known)

        curves, linear = jax.linearize(all_voxels, *x)
        jacobian = []
        for axis in range(len(x)):
            # Voxels are independent, so a tangent of ones gives each one's own derivative.
            column = linear(*(jnp.full_like(row, i == axis) for i, row in enumerate(x)))
            jacobian.append(finite_derivative(column, curves))
        return curves, jacobian

    @classmethod
    def of_one_voxel(cls, te: Array, values: Mapping[str, Array]) -> Array:
        """The decay at increasing positions. `values` are its parameters, and any named columns and known values."""
        arguments = {**cls.constants, **values}
        with version_of_formula(cls.fingerprint or version_of_formula.value):
            curve = cls.formula(arguments.pop(cls.arguments[0], te), **arguments)
        if getattr(curve, "shape", None) != te.shape:
            found = f"shape {curve.shape}" if hasattr(curve, "shape") else f"a {type(curve).__name__}"
            raise InputError(
                f"the model {cls.name} must return an array with one value for each time, however many there are: "
                f"for t of shape {te.shape} it returned {found}"
            )
        return abs(curve) if jnp.iscomplexobj(curve) and not cls.uses_phase else curve


def model(**declarations: Any) -> Callable[[Callable[..., Array]], ModelClass]:
    """Make a signal model of a JAX function, which gives one voxel's decay at increasing times `t` in seconds.

    In a diffusion fit, its first argument holds the b-values in s/mm² instead. An argument that is named as a column of
    the protocol, such as `flip` or `tr`, receives that column.

    The fit adds the amplitude and the offset: S = A0 · decay + C. The decay may be complex: magnitudes are then
    fitted with its modulus, and `use_phase` fits the decay itself. The result is a class like `Mono`: give it to `fit`
    among the `models`, or call it with values to get a tissue for `sensitivity` and `design_echoes`. An argument
    with a default number is a constant, which `fix` may change.

    Args:
        declarations: a `Parameter` for each argument that is fitted, and any hooks, such as `contains` or `reference`.
            `known={"B1": 1.0}` names the arguments that a map gives for each voxel, with their values without one.

    >>> @model(T=Parameter(0.001, 1.0, unit="s", log=True), beta=Parameter(0.3, 1.0))
    ... def my_decay(t, T, beta):
    ...     return jnp.exp(-((t / T) ** beta))
    >>> round(float(my_decay(A0=100, T=0.05, beta=0.8)([0.05])[0]), 2)
    36.79
    """
    return lambda function: from_function(function, declarations)


def from_function(function: Callable[..., Array], declarations: Mapping[str, Any]) -> ModelClass:
    """What `model` does."""
    name = getattr(function, "__name__", repr(function))
    declared = {key: value for key, value in declarations.items() if isinstance(value, Parameter)}
    hooks = {key: value for key, value in declarations.items() if key not in declared}
    known = hooks.pop("known", {})
    module = getattr(function, "__module__", None) or "__main__"
    is_built_in = module.startswith(f"{__package__}.builtin.")
    for key in hooks.keys() - {*HOOKS, *_INNER_HOOKS * is_built_in}:
        raise InputError(f"the model {name} must declare {key} as fitting.Parameter(low, high); got {hooks[key]!r}")

    if "along" in hooks:
        require_choice(f"axis of {name}", hooks["along"], ("te", "b", "ti", "flip"))
    elif hooks.get("contains") and not is_built_in:
        from .builtin import BUILT_IN

        hooks["along"] = next((BUILT_IN[other].along for other in hooks["contains"] if other in BUILT_IN), None)

    derived = hooks.pop("derived", {})
    attributes = {
        "declared": declared | derived,
        "derived_parameters": tuple(derived),
        "formula": staticmethod(function),
        **_other_arguments(name, function, declared, known),
        "nested": next(iter(hooks.get("contains", ())), None),
        "has_user_code": not is_built_in,
        "recipe": None if is_built_in else (from_function, (function, declarations)),
        "__doc__": function.__doc__,
        "__module__": module,
    }
    for key, hook in hooks.items():
        attributes[key] = staticmethod(hook) if inspect.isfunction(hook) else hook
    return new_model(name, declared, attributes)


def new_model(name: str, declared: Mapping[str, Parameter], attributes: Mapping[str, Any]) -> ModelClass:
    """A subclass of `FormulaModel` with a field for each parameter, and for each known map."""
    known = attributes["known_maps"]
    _check_names(name, declared, known)
    fields = {"__annotations__": dict.fromkeys(("A0", *declared, "C", *known), Any), "C": 0.0}
    fields |= {word: eqx.field(default=None, kw_only=True) for word in known}
    body = {"name": name, "declared": dict(declared), **fields, **attributes}
    return types.new_class(name, (FormulaModel,), exec_body=lambda namespace: namespace.update(body))


def _check_names(name: str, declared: Mapping[str, Parameter], known: Sequence[str]) -> None:
    for word in (name, *declared, *known):
        if not _NAME.fullmatch(word):
            raise InputError(
                f"the model {name} cannot use the name {word!r}: it goes into file names, so it must start with a "
                "letter and hold only ASCII letters, digits and underscores"
            )
    if not 1 <= len(declared) <= MOST_PARAMETERS:
        raise InputError(f"the model {name} must declare 1 to {MOST_PARAMETERS} parameters; it has {len(declared)}")
    for word in (*declared, *known):
        if word in _TAKEN or word in ("name", "declared", "formula", "model", "label") or hasattr(FormulaModel, word):
            reason = "the fit adds A0 and C itself" if word in ("A0", "C") else "jaxtemper uses that name"
            raise InputError(f"the model {name} cannot have a parameter called {word}: {reason}; rename it")


def _other_arguments(
    name: str, function: Callable[..., Array], declared: Mapping[str, Parameter], known: Any
) -> dict[str, Any]:
    """Those that are not fitted. One with a default is a constant, and one without needs a column."""
    if not isinstance(known, Mapping) or not all(isinstance(value, int | float) for value in known.values()):
        raise InputError(f'the model {name} must give each known map its value without one, as in known={{"B1": 1.0}}')
    signature = inspect.signature(function).parameters
    arguments = list(signature)[:1] or ["t"]
    constants: dict[str, Any] = {word: float(value) for word, value in known.items()}
    for word in (*declared, *known):
        if word not in list(signature)[1:]:
            raise InputError(f"the model {name} declares {word}, which is not among its arguments after the times")
        if word in declared and word in known:
            raise InputError(f"the model {name} declares {word} both as a parameter and as known; choose one")
    for word, argument in list(signature.items())[1:]:
        if word in declared or word in known or argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            continue
        if argument.default is argument.empty:
            arguments.append(word)
        elif argument.default is None or isinstance(argument.default, int | float):
            constants[word] = argument.default
    return {"arguments": tuple(arguments), "constants": constants, "known_maps": tuple(known)}
