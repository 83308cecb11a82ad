"""A signal model in the form that a user's own optax loop can train."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from jaxtemper.checks import concrete

from ..common.arrays import Curves, Points
from ..common.messages import InputError, require_choice
from ..engine.objective import Decay
from ..kernels import SOLVERS
from ..linear import Scale
from ..models import ModelClass, SignalModel, find_model
from ..planning.bounds import Bounds, checked_ranges
from ..planning.choices import Range
from .fisher import axis_for

# The sine is flat at a bound, so a start there is moved in by this many radians. That is 2.5e-7 of the range.
_MARGIN = 1e-3


class _Angle(NamedTuple):
    """One value, as  low + (high − low) (1 + sin(pace · raw)) / 2.  A value that `wraps` round is `raw` itself."""

    low: float
    high: float
    pace: float = 1.0
    wraps: bool = False

    def value(self, raw: Array) -> Array:
        if self.wraps:
            return (raw - self.low) % (self.high - self.low) + self.low
        # Written as a square, it keeps its precision near the lower bound.
        share = jnp.sin(self.pace * raw / 2 + math.pi / 4) ** 2
        return _within(self.low + (self.high - self.low) * share, self.low, self.high)

    def raw(self, value: np.ndarray) -> np.ndarray:
        angle = np.arcsin(np.clip(2 * (value - self.low) / (self.high - self.low) - 1, -1, 1))
        return value if self.wraps else angle.clip(_MARGIN - math.pi / 2, math.pi / 2 - _MARGIN) / self.pace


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
        te: the echo times in seconds, or for a diffusion model the b-values in s/mm².
        bounds: as for `fit`. The largest A0 at the start, rounded up to a power of 2, stands for the signal's peak.
        fix: as for `fit`. A fixed parameter has no entry in `raw`.

    Attributes:
        raw: its last axis has an entry for each of `names`, and any others are the voxels'.

    >>> model = Trainable("mono", [0.01, 0.02, 0.03], fix={"C": 0})
    >>> model.names, model.raw.shape, model().shape
    (('T2', 'A0'), (2,), (3,))
    """

    raw: Float[Array, "... free"]
    _bounds: Bounds = eqx.field(static=True, repr=False)
    _peak: float = eqx.field(static=True, repr=False)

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
        axis = axis_for(model)
        unasked = {name: value for name, value in axis.default_fix.items() if name not in (bounds or {})}
        positions, fix = axis.checked(te).positions, unasked | dict(fix or {})
        model = model.given(**{name: fix.pop(name) for name in model.constants if name in fix})
        model = model.for_echoes(np.array(positions))
        self._bounds = Bounds(model, checked_ranges(bounds or {}, fix, [model]), max(positions), positions=positions)

        given = {name: np.asarray(getattr(start, name), float) for name in model.parameters()} if has_values else {}
        self._peak = 2.0 ** math.ceil(math.log2(np.nanmax(np.abs(given.get("A0", 1.0))) or 1))
        values = self._checked(model.with_all_forms(given)) if given else self._usual_values()
        values |= dict(zip(self._bounds.limits, self._bounds.coordinates.encode(values), strict=True))
        if not self.names:
            raise InputError("every parameter is fixed, so there is nothing to train")
        entries = [self._angles()[name].raw(values[name]) for name in self.names]
        self.raw = jnp.asarray(np.stack(np.broadcast_arrays(*entries), axis=-1), float)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the entries of `raw` follow."""
        return tuple(name for name, angle in self._angles().items() if angle.low < angle.high)

    @property
    def params(self) -> dict[str, Float[Array, "..."]]:
        """The values of the parameters, with the names and units that `fit` gives them."""
        x, coefficients = self._point()
        values: dict[str, Any] = self._bounds.coordinates.decode(x) | coefficients
        values |= {name: _within(values[name], *ends) for name, ends in self._limits().items()}
        return {name: values[name].astype(self.raw.dtype) for name in self._bounds.model.reported()}

    def __call__(self, solver: str = "contour") -> Inexact[Array, "... echoes"]:
        """The signal at the echo times.

        Args:
            solver: "contour" for Laplace inversion, or "soe" for the fast L1 scan, whose error is typically 2e-4 of A0.
        """
        require_choice("solver", solver, SOLVERS)
        (x, coefficients), te = self._point(), np.array(self._bounds.positions)
        in_order = _curves(_decay(self._bounds, solver, self.raw.dtype), x.reshape(len(x), -1))
        curves = in_order[np.argsort(np.argsort(te))]
        linear = self._bounds.model.linear_part.at(te.astype(self.raw.dtype))
        signals = linear.signal({name: values.ravel() for name, values in coefficients.items()}, curves)
        return signals.T.reshape(*self.raw.shape[:-1], len(te))

    def _limits(self) -> dict[str, tuple[float, float]]:
        linear = self._bounds.linear_limits(Scale(*[np.float64(self._peak)] * 2))
        return {name: (float(low), float(high)) for name, (low, high) in (self._bounds.limits | linear).items()}

    def _angles(self) -> dict[str, _Angle]:
        """Those of the nonlinear parameters give the model's coordinates, which are well scaled already."""
        # An open end of A0 or C is put far beyond any fit.
        far = {-math.inf: -100 * self._peak, math.inf: 100 * self._peak}
        angles = {name: _Angle(far.get(low, low), far.get(high, high)) for name, (low, high) in self._limits().items()}
        for name, low, high in zip(self._bounds.limits, *self._bounds.corners, strict=True):
            angles[name] = _Angle(float(low), float(high))
        if self._bounds.model.uses_phase:
            turns = (angles["frequency"].high - angles["frequency"].low) * self._bounds.t_max
            angles["frequency"] = angles["frequency"]._replace(pace=2 / max(turns, 2))
            angles["phase"] = angles["phase"]._replace(wraps=True)
        return angles

    def _point(self) -> tuple[Points, dict[str, Array]]:
        """The model's coordinates, and the coefficients of its linear part."""
        entries = dict(zip(self.names, jnp.moveaxis(self.raw, -1, 0), strict=True))
        zero = jnp.zeros_like(self.raw[..., 0])
        values = {name: angle.value(entries.get(name, zero)) for name, angle in self._angles().items()}
        return jnp.stack([values.pop(name) for name in self._bounds.limits]), values

    def _checked(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        for name, (low, high) in self._limits().items():
            if low == high:
                values[name] = np.full_like(values[name], low)
            elif not (self._angles()[name].wraps or np.allclose(values[name], np.clip(values[name], low, high))):
                raise InputError(
                    f"the start of {name} must lie within its bounds, {low:g} to {high:g}; move it or them"
                )
        return values

    def _usual_values(self) -> dict[str, np.ndarray]:
        values: dict[str, Any] = {}
        for name, (low, high) in self._limits().items():
            if declared := self._bounds.model.declared.get(name):
                share = 0.5 if name in self._bounds.ranges else declared.starting_prior[0]
                values[name] = np.float64(low * (high / low) ** share if declared.log else low + (high - low) * share)
            else:
                values[name] = np.clip({"A0": 1.0, "C": 0.01}.get(name, 0.0), low, high)
        return values


def _within(values: Array, low: float, high: float) -> Array:
    """Undoes a rounding that took a value past its limit, with no effect on a derivative."""
    return values + jax.lax.stop_gradient(values.clip(low, high) - values)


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
