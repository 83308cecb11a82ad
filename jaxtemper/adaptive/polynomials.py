"""The polynomial that stands for f on a step, which is scaled to [0, 1], and its integrals against the kernels.

It is known by its values at the Radau points, of which the last is 1. Every table here is in NumPy.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# Beyond this many time constants, an exponential is lost in rounding.
_FADED = 38.0


def _legendre_at(x: np.ndarray, count: int) -> np.ndarray:
    """The first `count` Legendre polynomials of [0, 1], on a new last axis."""
    return legendre.legvander(2 * x - 1, count - 1)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def radau_points(stages: int) -> Float[np.ndarray, " stages"]:
    """The zeros of P_k − P_(k−1)."""
    series = np.append(np.zeros(stages - 1), [-1, 1])
    roots = legendre.legroots(series).real  # newer NumPy gives them as complex numbers
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    return np.append((roots[:-1] + 1) / 2, 1)


@functools.cache
def to_legendre(stages: int) -> Float[np.ndarray, "degrees stages"]:
    """From values to coefficients."""
    return np.linalg.inv(_legendre_at(radau_points(stages), stages))


def basis_at(x: np.ndarray, stages: int) -> np.ndarray:
    """Each value's weight in the polynomial at `x`, on a new last axis."""
    return _legendre_at(x, stages) @ to_legendre(stages)


def _product(left: Array, table: np.ndarray) -> Array:
    return jnp.matmul(left, jnp.asarray(table, left.dtype), precision="highest")


def _power_rule(alpha: Float[Array, " orders"], count: int) -> tuple[np.ndarray, Float[Array, "orders nodes"]]:
    """Nodes that do not depend on α, and weights for  ∫₀¹ y^(α−1) g(y) dy / Γ(α),  exact below degree `count`.

    The integral of the nth Legendre polynomial is  Π (α − j)/(α + j) / Γ(α + 1),  over j from 1 to n.
    """
    nodes, weights = _gauss(count)
    j = jnp.arange(count, dtype=alpha.dtype)[None]
    moments = jnp.cumprod((alpha[:, None] - j) / (alpha[:, None] + j), axis=1) * jnp.exp(-gammaln(alpha + 1))[:, None]
    return nodes, _product(moments, (2 * np.arange(count)[:, None] + 1) * _legendre_at(nodes, count).T * weights)


def step_weights(alpha: Array, tempering: Array | None, stages: int) -> Float[Array, " #components stages stages"]:
    """Row i gives the integral from 0 to the ith point cᵢ, against  (cᵢ − x)^(α−1) e^(−tempering · (cᵢ − x)) / Γ(α)."""
    points = radau_points(stages)
    reach = jnp.asarray(points, alpha.dtype)[None]
    if tempering is None:
        nodes, weights = _power_rule(alpha, stages)
        table = basis_at(points[None] * (1 - nodes[:, None]), stages).reshape(stages, -1)
        return (reach ** alpha[:, None])[..., None] * _product(weights, table).reshape(-1, stages, stages)

    # Only the stretch over which the tempering has not faded counts, so that one rule serves every step size.
    nodes, weights = _power_rule(alpha, 2 * stages + 26)
    rate = tempering[:, None]
    is_cut = rate * reach > _FADED
    span = jnp.where(is_cut, _FADED / jnp.where(is_cut, rate, 1), reach)
    lags = span[..., None] * jnp.asarray(nodes, alpha.dtype)[None, None]
    terms = weights[:, None] * jnp.exp(-rate[..., None] * lags)
    x = 2 * (reach[..., None] - lags) - 1
    polynomials = [jnp.ones_like(x), x]
    for n in range(1, stages - 1):
        polynomials.append(((2 * n + 1) * x * polynomials[n] - n * polynomials[n - 1]) / (n + 1))
    moments = (terms[:, :, None] * jnp.stack(polynomials, axis=2)).sum(-1)
    return (span ** alpha[:, None])[..., None] * _product(moments, to_legendre(stages))


def exponential_moments(x: Array, stages: int, power: int = 0) -> Array:
    """Each value's weight in  ∫₀¹ y^power e^(−xy) p(1 − y) dy,  on a new last axis.

    By Gauss's rule while the exponential lasts, and otherwise as if the integral went on for ever.
    """
    nodes, weights = _gauss(stages + 15)
    table = (weights * nodes**power)[:, None] * _legendre_at(1 - nodes, stages)
    is_near, shape = x[..., None] < _FADED, (1,) * x.ndim + (-1,)
    near = _product(jnp.exp(-jnp.where(is_near, x[..., None], 0) * jnp.asarray(nodes, x.dtype).reshape(shape)), table)

    # P_m(1 − y) is the sum of (−y)^j C(m, j) C(m + j, j).
    series = [
        [
            (-1) ** j * math.comb(m, j) * math.comb(m + j, j) * math.factorial(j + power) / _FADED**j
            for m in range(stages)
        ]
        for j in range(stages)
    ]
    inverse = 1 / jnp.where(is_near, _FADED, x[..., None])
    powers = jnp.concatenate([(_FADED * inverse) ** j for j in range(stages)], axis=-1)
    far = _product(powers, np.array(series)) * inverse ** (power + 1)
    return _product(jnp.where(is_near, near, far), to_legendre(stages))
