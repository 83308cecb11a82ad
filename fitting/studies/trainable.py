"""A signal model in the form that a user's own optax loop can train."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike

from jaxtemper.checks import concrete

from ..common.arrays import Curves, Points
from ..common.messages import InputError, require_choice
from ..data.known import Values
from ..data.protocol import Protocol
from ..engine.objective import Decay, kernel_positions
from ..kernels import SOLVERS
from ..linear import Scale
from ..models import ModelClass, SignalModel, find_model
from ..models.columns import Samples
from ..planning.bounds import Bounds, settled
from ..planning.choices import Range
from ..planning.plan import require_used
from ..results import FitResult, ModelFit
from .fisher import protocol_for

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


class _KnownMaps:
    """They are no leaf of the pytree, so that no optimiser can change them, not even by weight decay."""

    def __init__(self, maps: Mapping[str, np.ndarray]) -> None:
        self.maps = maps
        self._content = tuple((name, values.shape, values.tobytes()) for name, values in maps.items())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _KnownMaps) and self._content == other._content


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
            A fit's result, such as `result["tempered"]`, starts each voxel at its fit, and brings its protocol, its
            bounds and its known maps. Voxels that have no fit start at the usual values.
        te: the echo times in seconds, or for a diffusion model the b-values in s/mm².
        bounds: as for `fit`. The largest A0 at the start, rounded up to a power of 2, stands for the signal's peak.
        fix: as for `fit`. A fixed parameter has no entry in `raw`.
        protocol: in place of `te`, named columns, as for `fit`.
        known: the model's known maps, as numbers or with an entry for each voxel. They are never trained.

    Attributes:
        raw: its last axis has an entry for each of `names`, and any others are the voxels'.

    >>> model = Trainable("mono", [0.01, 0.02, 0.03], fix={"C": 0})
    >>> model.names, model.raw.shape, model().shape
    (('T2', 'A0'), (2,), (3,))
    """

    raw: Float[Array, "... free"]
    _bounds: Bounds = eqx.field(static=True, repr=False)
    _protocol: Protocol = eqx.field(static=True, repr=False)
    _known: _KnownMaps = eqx.field(static=True, repr=False)
    _peak: float = eqx.field(static=True, repr=False)

    def __init__(
        self,
        start: SignalModel | ModelClass | str | ModelFit | FitResult,
        te: ArrayLike | None = None,
        bounds: Mapping[str, Range] | None = None,
        fix: Mapping[str, float] | None = None,
        *,
        protocol: Mapping[str, ArrayLike] | Protocol | None = None,
        known: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        fit, bounds, fix = _one_fit(start), dict(bounds or {}), dict(fix or {})
        if fit:
            start, protocol = fit.model(), fit.protocol if te is None and protocol is None else protocol
            given_anew = {
                fit.kind.declaration(name).instead_of or name for name in (*bounds, *fix) if name in fit.params
            }
            kept = (name for name in fit.limits if (fit.kind.declaration(name).instead_of or name) not in given_anew)
            bounds |= {name: fit.limits[name] for name in kept if tuple(fit.limits[name]) != (None, None)}
        if any(
            concrete(leaf) is None
            for leaf in jax.tree.leaves((te, protocol, known, start))
            if isinstance(leaf, jax.Array)
        ):
            raise InputError("make a Trainable outside jit and vmap; its start may have an entry for each voxel")
        model = type(start) if isinstance(start, SignalModel) else find_model(start)
        self._protocol = protocol_for(model, te, None, protocol)
        (model,), ranges = settled([model], bounds, fix, self._protocol, self._protocol.positions)
        self._bounds = Bounds(model, ranges, self._protocol.in_order)

        require_used(known or {}, [model])
        fields = (start.field_values() if isinstance(start, SignalModel) else {}) | dict(known or {})
        given = {name: np.asarray(values, float) for name, values in fields.items()}
        maps = {name: given.pop(name) for name in model.known_maps if name in given}
        if fit:  # a NaN in a map left that voxel without a fit
            maps = {name: np.where(np.isfinite(one), one, model.constants[name]) for name, one in maps.items()}
        self._known = _KnownMaps(maps)
        largest = np.nanmax(np.abs(np.hstack([np.ravel(given.get(name, 0)) for name in ("A0", "C")])), initial=0)
        self._peak = 2.0 ** math.ceil(math.log2(largest or 1))
        values = self._checked(model.with_all_forms(given), is_fit=bool(fit)) if given else self._usual_values()
        values |= dict(zip(self._bounds.limits, self._bounds.coordinates.encode(values), strict=True))
        if not self.names:
            raise InputError("every parameter is fixed, so there is nothing to train")
        entries = [self._angles()[name].raw(values[name]) for name in self.names]
        try:
            entries = list(np.broadcast_arrays(*entries, *maps.values())[: len(entries)])
        except ValueError:
            raise InputError("the start's values and the known maps must lie on one grid of voxels") from None
        self.raw = jnp.asarray(np.stack(entries, axis=-1), float)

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

    def __call__(self, solver: str = "contour", known: Mapping[str, Any] | None = None) -> Inexact[Array, "... echoes"]:
        """The signal at the echo times.

        Args:
            solver: "contour" for Laplace inversion, or "soe" for the fast L1 scan, whose error is typically 2e-4 of A0.
            known: known maps in place of its own. Under `vmap`, give each voxel's here.
        """
        require_choice("solver", solver, SOLVERS)
        require_used(known or {}, [self._bounds.model])
        (x, coefficients), te, dtype = self._point(), self._protocol.echo_times, self.raw.dtype
        maps = {name: jnp.asarray(values, dtype) for name, values in {**self._known.maps, **(known or {})}.items()}
        for name in (name for name, values in maps.items() if values.ndim > x.ndim - 1):
            raise InputError(f"under vmap, call the model with each voxel's own {name}, as in model(known=...)")
        lanes = {name: jnp.broadcast_to(values, x.shape[1:]).ravel() for name, values in maps.items()}
        in_order = _curves(_decay(self._bounds, solver, dtype), x.reshape(len(x), -1), lax.stop_gradient(lanes))
        curves, linear = in_order[np.argsort(self._protocol.order)], self._bounds.model.linear_part.at(te.astype(dtype))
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

    def _checked(self, values: dict[str, np.ndarray], is_fit: bool) -> dict[str, np.ndarray]:
        """A fit's values are moved into any narrower bounds, since the user did not choose them."""
        for name, (low, high) in self._limits().items():
            if low == high:
                values[name] = np.full_like(values[name], low)
            elif is_fit:
                values[name] = np.where(
                    np.isnan(values[name]), self._usual_values()[name], values[name].clip(low, high)
                )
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


def _one_fit(start: Any) -> ModelFit | None:
    if isinstance(start, FitResult) and len(start) > 1:
        raise InputError(f'the result holds {", ".join(start)}; start from one of them, as in result["{[*start][-1]}"]')
    return (
        next(iter(start.values())) if isinstance(start, FitResult) else start if isinstance(start, ModelFit) else None
    )


def _within(values: Array, low: float, high: float) -> Array:
    """Undoes a rounding that took a value past its limit, with no effect on a derivative."""
    return values + lax.stop_gradient(values.clip(low, high) - values)


@functools.lru_cache(maxsize=32)
def _decay(bounds: Bounds, solver: str, dtype: np.dtype) -> Decay:
    """The one that `fit` iterates on, in this precision."""
    kernel = bounds.model.solvers[solver].final(kernel_positions(bounds, ...), bounds.radians)
    columns = Samples.of(bounds.model, bounds.protocol).columns

    def cast(array: Any) -> Any:
        return np.asarray(array, dtype) if np.asarray(array).dtype.kind == "f" else array

    return jax.tree.map(cast, Decay(bounds.model, kernel, bounds.coordinates, columns))


# So that a call outside `jit` does not trace the scan afresh each time.
_with_jacobian = jax.jit(Decay.__call__)


@jax.custom_jvp
def _curves(decay: Decay, x: Points, known: Values) -> Curves:
    return _with_jacobian(decay, x, known)[0]


@_curves.defjvp
def _curves_jvp(primals: tuple[Decay, Points, Values], tangents: tuple[Any, Points, Any]) -> tuple[Curves, Curves]:
    """The scan carries its derivatives forward, so reverse mode has no steps to store and run backwards."""
    curves, jacobian = _with_jacobian(*primals)
    return curves, sum(column * change[None] for column, change in zip(jacobian, tangents[1], strict=True))
