"""A signal model in the form that a user's own optax loop can train."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from jaxtemper.checks import concrete

from ..axes import EchoTimes
from ..common.arrays import Curves, Points
from ..common.errors import InputError, require_choice
from ..engine.objective import Decay
from ..kernels import SOLVERS
from ..linear import Scale
from ..models import ModelClass, SignalModel, find_model
from ..planning.bounds import Bounds, checked_ranges
from ..planning.choices import Range

# The sine is flat at a bound, so a start there is moved in by this many radians. That is 2.5e-7 of the range.
_MARGIN = 1e-3


class Trainable(eqx.Module):
    """A model whose only leaf, `raw`, may take any value, while its parameters stay within their bounds.

    Each entry of `raw` is an angle, whose sine runs from one bound of a parameter to the other (James and Roos, 1975).
    Unlike a sigmoid, that reaches the bound itself, where many voxels have their optimum. A change of 0.01 in any entry
    changes the signal by a few per cent at most, so one learning rate suits them all.

    Make it outside `jit`. It then passes through `jit`, `vmap`, `grad` and `optax.apply_updates` with no filter, in the
    precision that JAX is set to.

    Args:
        start: a model with values, such as `Tempered(A0=1000, T2prime=0.05, alpha=0.9, rho=5, omega=50)`. They may be
            arrays with an entry for each voxel. A model's class or name starts it at A0 = 1 and its prior's medians.
        te: the echo times, in seconds.
        bounds: as for `fit`. By default A0 may reach 10 times its largest start, and C may reach that start itself.
        fix: as for `fit`. A fixed parameter has no entry in `raw`.

    Attributes:
        raw: its last axis has an entry for each of `names`, and any others are the voxels'.

    >>> model = Trainable("mono", [0.01, 0.02, 0.03], fix={"C": 0})
    >>> model.names, model.raw.shape, model().shape
    (('T2', 'A0'), (2,), (3,))
    """

    raw: Float[Array, "... free"]
    _bounds: Bounds = eqx.field(static=True, repr=False)
    _amplitude: float = eqx.field(static=True, repr=False)

    def __init__(
        self,
        start: SignalModel | ModelClass | str,
        te: ArrayLike,
        bounds: Mapping[str, Range] | None = None,
        fix: Mapping[str, float] | None = None,
    ) -> None:
        has_values = isinstance(start, SignalModel)
        if concrete(te) is None or (has_values and any(concrete(leaf) is None for leaf in jax.tree.leaves(start))):
            raise InputError("make a Trainable outside jit and vmap; its start may have an entry for each voxel")
        model = type(start) if isinstance(start, SignalModel) else find_model(start)
        positions, fix = EchoTimes.checked(te).positions, dict(fix or {})
        model = model.given(**{name: fix.pop(name) for name in model.constants if name in fix})
        model = model.for_echoes(np.array(positions))
        self._bounds = Bounds(model, checked_ranges(bounds or {}, fix, [model]), max(positions), positions=positions)

        given = {name: np.asarray(getattr(start, name), float) for name in model.parameters()} if has_values else {}
        self._amplitude = float(np.max(abs(given.get("A0", 1.0)))) or 1.0
        values = self._checked(model.with_all_forms(given)) if given else self._usual_values()
        self.raw = jnp.asarray(self._raw_of(values), float)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the entries of `raw` follow."""
        return tuple(name for name, (low, high) in self._box().items() if low < high)

    @property
    def params(self) -> dict[str, Float[Array, "..."]]:
        """The values of the parameters, with the names and units that `fit` gives them."""
        x, coefficients = self._point()
        values, limits = self._bounds.coordinates.decode(x) | coefficients, self._limits()
        # Rounding could otherwise take a value just past its bound.
        values |= {name: values[name] + _excess(values[name], *ends) for name, ends in limits.items()}
        return {name: values[name].astype(self.raw.dtype) for name in self._bounds.model.reported()}

    def __call__(self, solver: str = "contour") -> Inexact[Array, "... echoes"]:
        """The signal at the echo times.

        Args:
            solver: "contour" for Laplace inversion, or "soe" for the fast L1 scan, whose error is typically 2e-4 of A0.
        """
        require_choice("solver", solver, SOLVERS)
        (x, coefficients), te = self._point(), np.array(self._bounds.positions)
        curves = _curves(_decay(self._bounds, solver, self.raw.dtype), x.reshape(len(x), -1))[
            np.argsort(np.argsort(te))
        ]
        linear = self._bounds.model.linear_part.at(te.astype(self.raw.dtype))
        signals = linear.signal({name: values.ravel() for name, values in coefficients.items()}, curves)
        return signals.T.reshape(*self.raw.shape[:-1], len(te))

    def _limits(self) -> dict[str, tuple[float, float]]:
        linear = self._bounds.linear_limits(Scale(*[np.float64(self._amplitude)] * 2))
        return {name: (float(low), float(high)) for name, (low, high) in (self._bounds.limits | linear).items()}

    def _box(self) -> dict[str, tuple[float, float]]:
        """The limits again, but those of the nonlinear parameters in the model's coordinates. An open end is closed."""
        far = 100 * self._amplitude
        box = {
            name: (max(low, -far) if low == -math.inf else low, far if high == math.inf else high)
            for name, (low, high) in self._limits().items()
        }
        corners = zip(*(corner.tolist() for corner in self._bounds.corners), strict=True)
        return box | dict(zip(self._bounds.limits, corners, strict=True))

    def _pace(self, name: str) -> float:
        """What an entry of `raw` is multiplied by. A frequency's band is so wide that it needs less than 1."""
        low, high = self._box()[name]
        is_frequency = name == "frequency" and self._bounds.model.uses_phase
        return min(1, 2 / ((high - low) * self._bounds.t_max)) if is_frequency else 1

    def _wraps(self, name: str) -> bool:
        return name == "phase" and self._bounds.model.uses_phase

    def _point(self) -> tuple[Points, dict[str, Array]]:
        """The model's coordinates, and the coefficients of its linear part."""
        values = {
            name: jnp.full_like(self.raw, low, shape=self.raw.shape[:-1]) for name, (low, _) in self._box().items()
        }
        for name, entry in zip(self.names, jnp.moveaxis(self.raw, -1, 0), strict=True):
            low, high = self._box()[name]
            if self._wraps(name):
                values[name] = (entry - low) % (high - low) + low
            else:
                share = jnp.sin(self._pace(name) * entry / 2 + math.pi / 4) ** 2
                values[name] = low + (high - low) * share
                values[name] += _excess(values[name], low, high)
        return jnp.stack([values.pop(name) for name in self._bounds.limits]), values

    def _raw_of(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, "... free"]:
        """The inverse of `params`."""
        values = dict(values) | dict(zip(self._bounds.limits, self._bounds.coordinates.encode(values), strict=True))
        entries = []
        for name in self.names:
            low, high = self._box()[name]
            angle = np.arcsin(np.clip(2 * (values[name] - low) / (high - low) - 1, -1, 1))
            angle = angle.clip(_MARGIN - math.pi / 2, math.pi / 2 - _MARGIN)
            entries.append(values[name] if self._wraps(name) else angle / self._pace(name))
        if not entries:
            raise InputError("every parameter is fixed, so there is nothing to train")
        return np.stack(np.broadcast_arrays(*entries), axis=-1)

    def _checked(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        for name, (low, high) in self._limits().items():
            if low == high:
                values[name] = np.full_like(values[name], low)
            elif not (self._wraps(name) or np.all(np.isclose(values[name], np.clip(values[name], low, high)))):
                raise InputError(
                    f"the start of {name} must lie within its bounds, {low:g} to {high:g}; move it or them"
                )
        return values

    def _usual_values(self) -> dict[str, np.ndarray]:
        values = {}
        for name, (low, high) in self._limits().items():
            if declared := self._bounds.model.declared.get(name):
                share = 0.5 if name in self._bounds.ranges else declared.starting_prior[0]
                values[name] = np.float64(low * (high / low) ** share if declared.log else low + (high - low) * share)
            else:
                values[name] = np.clip({"A0": 1.0, "C": 0.01}.get(name, 0.0), low, high)
        return values


def _excess(values: Array, low: float, high: float) -> Array:
    """What brings the values within their limits, with no effect on a derivative."""
    return jax.lax.stop_gradient(values.clip(low, high) - values)


@functools.lru_cache(maxsize=32)
def _decay(bounds: Bounds, solver: str, dtype: np.dtype) -> Decay:
    """The one that `fit` iterates on, in this precision."""
    kernel = bounds.model.solvers[solver].final(np.sort(bounds.positions) / bounds.t_max, bounds.radians)

    def cast(array: Any) -> Any:
        return np.asarray(array, dtype) if np.asarray(array).dtype.kind == "f" else array

    return jax.tree.map(cast, Decay(bounds.model, kernel, bounds.coordinates))


# So that a call outside `jit` does not trace the scan afresh each time.
_with_jacobian = jax.jit(Decay.__call__)


@jax.custom_jvp
def _curves(decay: Decay, x: Points) -> Curves:
    return _with_jacobian(decay, x)[0]


@_curves.defjvp
def _curves_jvp(primals: tuple[Decay, Points], tangents: tuple[Any, Points]) -> tuple[Curves, Curves]:
    """The scan carries its derivatives forward, so reverse mode has no steps to store and run backwards."""
    curves, jacobian = _with_jacobian(*primals)
    return curves, sum(column * change[None] for column, change in zip(jacobian, tangents[1], strict=True))
