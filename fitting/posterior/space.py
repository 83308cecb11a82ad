"""The space in which priors are stated.

Each nonlinear parameter's place within its bounds, on a logarithmic scale if it is declared so, is a fraction u. Its
axis here is z = Φ⁻¹(u). That has no bounds, and the flat prior is the standard normal law.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from ..common.arrays import Lanes, Points, namespace, with_precision
from ..models.coordinates import Coordinates, Parameters, evenly_spread
from ..planning.bounds import Bounds, is_fixed
from ..runtime.module import Module
from .priors import Mixture

Positions = Float[Any, "axes *points"]

# Of the starting prior, so that no value within the bounds is ruled out.
FLAT_SHARE = 0.02
# Float32 cannot tell a fraction that is nearer to 1 than this from 1.
_EDGE = 2e-7


class Space:
    def __init__(self, bounds: Bounds) -> None:
        self.bounds, self.model = bounds, bounds.model
        self.dimensions = len(bounds.limits)
        self.is_free = np.array([not is_fixed(ends) for ends in bounds.limits.values()])
        self.is_log = tuple(self.model.declared[name].log for name in bounds.limits)
        ends = [
            np.log(pair) if is_log else pair for pair, is_log in zip(bounds.limits.values(), self.is_log, strict=True)
        ]
        self.lows, highs = np.array(ends, float).T[..., None]
        self.widths = np.where(self.is_free[:, None], highs - self.lows, 1)

    def values(self, z: Positions) -> Parameters:
        """The parameters in the forms that are bounded."""
        values = {}
        for (name, (low, high)), fraction in zip(self.bounds.limits.items(), ndtr(z), strict=True):
            is_log = self.model.declared[name].log
            values[name] = low * (high / low) ** fraction if is_log else low + (high - low) * fraction
        return values

    def coordinates(self, z: Positions) -> Any:
        """The same points as the model's kernel takes them."""
        return self.bounds.coordinates.encode(self.values(z))

    def positions(self, x: Points) -> Positions:
        """The inverse of `coordinates`. Along the axis of a fixed parameter, the points are spread normally."""
        return self.positions_of(with_precision(self.bounds.coordinates, x.dtype).decode(x))

    def positions_of(self, values: Parameters) -> Positions:
        """The inverse of `values`, for one row of each parameter. In float32 it is good to 0.2%."""
        rows = [values[name] for name in self.bounds.limits]
        fractions = _fractions(rows, self.is_log, *with_precision((self.lows, self.widths), rows[0].dtype))
        if not self.is_free.all():
            fractions = np.where(self.is_free[:, None], fractions, evenly_spread(len(rows[0]), len(rows), skip=1).T)
        return _rough_probit(fractions) if fractions.dtype == np.float32 else ndtri(fractions)

    def density(self, prior: Mixture) -> "Density":
        """The prior as a function of the model's coordinates."""
        both_free = np.outer(self.is_free, self.is_free)
        covariances = np.where(both_free, prior.covariances, np.eye(self.dimensions))
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        log_heights = np.log(prior.shares * np.linalg.det(whitening))
        # Empty components are added, so that priors of different sizes share a compiled program.
        spare = -len(prior.shares) % 16 if len(prior.shares) > 1 else 0
        whitening, means = (np.concatenate([part, part[:1].repeat(spare, 0)]) for part in (whitening, prior.means))
        log_heights = np.append(log_heights, np.full(spare, -np.inf))[:, None]
        components = log_heights, whitening, np.einsum("cab,cb->ca", whitening, means * self.is_free)[..., None]
        return Density(self.bounds.coordinates, self.is_log, self.lows, self.widths, self.is_free[:, None], *components)

    def is_allowed(self, x: np.ndarray) -> np.ndarray:
        """Where several points stand for the same parameters, only one counts."""
        return (np.asarray(self.bounds.coordinates.canonical(x)) == x).all(0)

    def flat_prior(self) -> Mixture:
        return Mixture.normal(np.zeros(self.dimensions), np.ones(self.dimensions))

    def wide_prior(self) -> Mixture:
        """Where a learned prior starts. It is what each parameter declares, unless the user has bounded that one."""
        means, spreads = np.zeros(self.dimensions), np.ones(self.dimensions)
        for axis, name in enumerate(self.bounds.limits):
            if name not in self.bounds.ranges:
                median, spreads[axis] = self.model.declared[name].starting_prior
                means[axis] = ndtri(median)
        return Mixture.normal(means, spreads).blended(self.flat_prior(), FLAT_SHARE)


class Density(Module):
    """A prior inside a compiled program. A component's log-density in z is  log_height − |whitening · z − shift|²/2."""

    coordinates: Coordinates
    is_log: tuple[bool, ...] = eqx.field(static=True)
    lows: Float[Any, "axes 1"]
    widths: Float[Any, "axes 1"]
    is_free: Bool[Any, "axes 1"]
    log_heights: Float[Any, "components 1"]
    whitening: Float[Any, "components axes axes"]
    shifts: Float[Any, "components axes 1"]

    def __call__(self, x: Points) -> tuple[Lanes, Points]:
        """The logarithm of the density in x, but for a constant, and |dz/dx|, which is 0 for a fixed parameter."""

        def position(x: Points) -> Positions:
            values = self.coordinates.decode(x)
            rows = [values[name] for name in self.coordinates.names]
            return jax.scipy.special.ndtri(_fractions(rows, self.is_log, self.lows, self.widths))

        # Each parameter follows one coordinate, so a tangent of ones gives every derivative.
        z, stretch = (jnp.where(self.is_free, part, 0) for part in jax.jvp(position, (x,), (jnp.ones_like(x),)))
        white = jnp.matmul(self.whitening, z[None], precision="highest") - self.shifts
        in_z = jax.nn.logsumexp(self.log_heights - sum(white[:, axis] ** 2 for axis in range(len(z))) / 2, axis=0)
        return in_z + sum(jnp.log(jnp.where(self.is_free, abs(stretch), 1))), abs(stretch)


def _fractions(values: list[Lanes], is_log: tuple[bool, ...], lows: Any, widths: Any) -> Positions:
    xp = namespace(values[0])
    rows = [xp.log(row) if log else row for row, log in zip(values, is_log, strict=True)]
    return ((xp.stack(rows) - lows) / widths).clip(_EDGE, 1 - _EDGE)


def _rough_probit(u: Positions) -> Positions:
    """Φ⁻¹(u) by the formula of Winitzki (2008), which takes a sixth of the time."""
    log = np.log(4 * u * (1 - u))
    centre = 2 / (0.147 * np.pi) + log / 2
    return np.copysign(np.sqrt(2 * np.maximum(np.sqrt(centre**2 - log / 0.147) - centre, 0)), u - 0.5)
