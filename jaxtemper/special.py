"""The Mittag-Leffler function, by the trapezoid rule on a parabola.

E(z) is the integral of e^s s^(α−β) / (s^α − z) / 2πi round the negative axis. The parabola s = μw², w = 1 + iu
depends on β alone, so every point shares its nodes. The poles s = z^(1/α), of which there are two above α = 1, need not
be avoided: their effect on the trapezoid rule is known exactly and is added back.

The rule's error is absolute. Where E is small, its main part is therefore taken out of the integral: for large z the
first two terms of the asymptotic series, and near α = β = 1, where all those terms vanish, e^z.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .arithmetic import Split, cos_sin, select
from .checks import inexact, known_leaves, nan_unless, require, require_order

# Below β = 0 the integrand fades later and grows faster off the contour, so the nodes are more and closer.
_NODES, _NODES_FOR_ANY_BETA = 44, 96
_LEAST_BETA = -20
_NEAR_ONE = 1e-3


def mittag_leffler(z: ArrayLike, alpha: ArrayLike, beta: ArrayLike = 1.0) -> Inexact[Array, "..."]:
    """E_{α,β}(z) = Σ zⁿ / Γ(αn + β), for real or complex z, 0 < α ≤ 2 and β ≥ −20.

    The arguments broadcast, and the result is differentiable in each. It is real if `z` is. An α or β outside the
    domain raises ValueError, or gives NaN where it is traced; a `z` that is not finite gives NaN, except that the
    limit at −∞ is 0 for α < 2.

    Args:
        z: the argument.
        alpha: the order α.
        beta: the second parameter β.

    >>> round(float(mittag_leffler(-1.0, 0.5)), 5)
    0.42758
    """
    valid = require_order(alpha, 2)
    valid = valid & require("beta", beta, lambda b: (b >= _LEAST_BETA) & (b < math.inf), f"finite and ≥ {_LEAST_BETA}")
    orders, betas = known_leaves(alpha), known_leaves(beta)
    below_one = orders is not None and bool((orders <= 1 - _NEAR_ONE).all())
    nodes = _NODES if betas is not None and (betas >= 0).all() else _NODES_FOR_ANY_BETA
    return _mittag_leffler(inexact(z), inexact(alpha), inexact(beta), valid, below_one, nodes)


def relaxation_function(z: ArrayLike, alpha: ArrayLike) -> Inexact[Array, "..."]:
    """E_α(z) for 0 < α ≤ 1, where an absolute error will do near α = 1. With a traced α, it compiles far faster."""
    return _mittag_leffler(inexact(z), inexact(alpha), inexact(1.0), require_order(alpha, 1), True, _NODES)


class _Contour(NamedTuple):
    mu: Array
    spacing: Array
    nodes: int


class _Pole(NamedTuple):
    """At s = μw². Where it does not matter, its fields are harmless stand-ins."""

    matters: Bool[Array, "..."]
    s: Split
    log_s: Split
    w: Split


@functools.partial(jax.jit, static_argnums=(4, 5))
def _mittag_leffler(
    z: Array, alpha: Array, beta: Array, valid: Bool[Array, "..."], below_one: bool, nodes: int
) -> Array:
    """`below_one` spares the work that only orders near or above 1 need."""
    real = jnp.promote_types(jnp.finfo(jnp.result_type(z, alpha, beta)).dtype, jnp.float32)
    rank = max(z.ndim, alpha.ndim, beta.ndim)
    x, y, alpha, beta, valid = (lax.broadcast_to_rank(a, rank) for a in (z.real, z.imag, alpha, beta, valid))
    # A finite stand-in keeps the derivatives finite.
    vanishes = (x == -jnp.inf) & jnp.isfinite(y) & (alpha < 2)
    x = jnp.where(vanishes, -1, x)
    point, alpha, beta = Split(x.astype(real), y.astype(real)), alpha.astype(real), beta.astype(real)

    # e^s s^−β has its saddle at s = β; passing near it keeps the sum free of cancellation.
    mu = lax.stop_gradient(3.5 + beta.clip(0))
    contour = _Contour(mu, 0.29 / jnp.sqrt(mu) * jnp.where(beta < 0, 0.8, 1), nodes)
    log_z, is_tiny = _logarithm(point)
    is_far = ~is_tiny & (log_z.re > lax.stop_gradient(math.log(1.5) + alpha * jnp.log(mu)))
    pole = _pole(log_z, ~is_tiny, point, alpha, beta, contour)

    if below_one:
        staggered = _is_near_a_node(pole, contour)
        value = _pole_term(pole, alpha, beta, contour, staggered)
        value += _trapezoid_sum(point, alpha, beta, contour, staggered, is_far, None)
    else:
        # Near 1 the second pole is e^z's own, and is taken away. Above 1 it is the one on the next sheet.
        near_one = (abs(alpha - 1) < _NEAR_ONE) & (abs(beta - 1) < _NEAR_ONE) & (point.re < -2)
        turned = Split(log_z.re, log_z.im - jnp.where(near_one, 0, jnp.where(log_z.im > 0, 2, -2) * math.pi))
        orders = jnp.where(near_one, 1, alpha), jnp.where(near_one, 1, beta)
        second = _pole(turned, ~is_tiny, point, *orders, contour)
        is_closer = second.matters & (~pole.matters | (abs(second.w.re - 1) < abs(pole.w.re - 1)))
        staggered = jnp.where(is_closer, _is_near_a_node(second, contour), _is_near_a_node(pole, contour))
        is_far &= ~near_one
        value = _pole_term(pole, alpha, beta, contour, staggered)
        value += _pole_term(second, *orders, contour, staggered) * jnp.where(near_one, -1, 1)
        value += _trapezoid_sum(point, alpha, beta, contour, staggered, is_far, near_one)
        value += select(near_one, point, Split(0, 0)).exp() * near_one
    value += _asymptotic_terms(point, alpha, beta, is_far)

    valid = valid & (vanishes | (jnp.isfinite(x) & jnp.isfinite(y)))
    value = select(vanishes, Split(0, 0), value)
    re, im = nan_unless(valid, value.re), nan_unless(valid, value.im)
    return lax.complex(re, im) if jnp.iscomplexobj(z) else re


def _shrink(z: Split) -> Float[Array, "..."]:
    """A factor that keeps |z|² from overflowing."""
    return lax.stop_gradient(1 / jnp.maximum(1, jnp.maximum(abs(z.re), abs(z.im))))


def _logarithm(z: Split) -> tuple[Split, Bool[Array, "..."]]:
    """And where z is so near 0 that it has none."""
    is_tiny = z.abs2() < float(jnp.finfo(z.re.dtype).max) ** -0.5
    away = select(is_tiny, Split(1, 0), z)
    return (away * _shrink(away)).log() - jnp.log(_shrink(away)), is_tiny


def _inverse(z: Split, wanted: Array) -> Split:
    """1/z, or 1 where it is not `wanted`."""
    z = select(wanted, z, Split(1, 0))
    return Split(_shrink(z), 0) / (z * _shrink(z))


def _asymptotic_terms(z: Split, alpha: Array, beta: Array, is_far: Array) -> Split:
    inverse = _inverse(z, is_far)
    return -inverse * (inverse * _reciprocal_gamma(beta - 2 * alpha) + _reciprocal_gamma(beta - alpha)) * is_far


def _reciprocal_gamma(x: Array) -> Array:
    """Smooth through its zeros, and exact at them. Below 1/2 it is  Γ(1 − x) sin(πx) / π."""
    is_low, whole = x < 0.5, jnp.round(x)
    reflected = jnp.exp(gammaln(jnp.where(is_low, 1 - x, 1))) * jnp.sin(math.pi * (x - whole)) / math.pi
    return jnp.where(is_low, reflected * (1 - 2 * (whole % 2)), jnp.exp(-gammaln(jnp.where(is_low, 1, x))))


def _expm1(x: Split) -> Split:
    cos, sin = cos_sin(x.im / 2)
    return Split(jnp.expm1(x.re) * (1 - 2 * sin * sin) - 2 * sin * sin, jnp.exp(x.re) * 2 * sin * cos)


def _trapezoid_sum(
    z: Split, alpha: Array, beta: Array, contour: _Contour, staggered: Array, is_far: Array, near_one: Array | None
) -> Split:
    """Of what is left of the integrand once the main part is taken out."""
    (mu, spacing, nodes), shrink = contour, _shrink(z)
    shrunk = z * shrink

    def node(position: Array) -> list[Split]:
        w = Split(jnp.ones_like(spacing), position * spacing)
        s, log_s = mu * w * w, 2 * w.log() + jnp.log(mu)
        step, power = w * (mu * spacing / math.pi), (alpha * log_s).exp()
        weight = (s + (alpha - beta) * log_s).exp() * step
        parts = [power, weight, weight * power * power]
        if near_one is None:
            return parts
        # s^(α−β)/(s^α − z) − 1/(s − z), over its common denominator. It is not used far from 1.
        by_beta, by_both = ((power * log_s) for power in ((1 - beta).clip(-1, 1), (alpha - beta).clip(-1, 1)))
        return [*parts, s, s.exp() * step * power * _expm1(by_beta), s.exp() * step * _expm1(by_both)]

    def term(power: Split, weight: Split, far_weight: Split, *others: Split) -> Split:
        numerator = select(is_far, far_weight, weight)
        if near_one is not None:
            s, constant, slope = others
            gap = select(near_one, s * shrink - shrunk, Split(1, 0))
            numerator = select(near_one, (constant * shrink - slope * shrunk) / gap, numerator)
        return numerator / (power * shrink - shrunk)

    def add_mirrored_pair(total: Split, index: Array) -> tuple[Split, None]:
        if jnp.size(alpha) == jnp.size(beta) == 1:
            parts = [select(staggered, *pair) for pair in zip(node(index + 0.5), node(index), strict=True)]
        else:
            parts = node(index + jnp.where(staggered, 0.5, 0))
        # A node on the real axis is its own mirror image.
        share = jnp.where(staggered | (index > 0), 1, 0.5)
        return total + (term(*parts) + term(*(part.conj() for part in parts))) * share, None

    zero = jnp.zeros(staggered.shape, alpha.dtype)
    total, _ = lax.scan(add_mirrored_pair, Split(zero, zero), jnp.arange(nodes // 2, dtype=alpha.dtype))
    inverse = _inverse(z, is_far)
    return total * shrink * inverse * inverse


def _pole(log_z: Split, exists: Array, z: Split, alpha: Array, beta: Array, contour: _Contour) -> _Pole:
    mu, rate = contour.mu, 2 * math.pi / contour.spacing
    log_s = log_z * (1 / alpha)
    log_s = Split(jnp.minimum(log_s.re, math.log(jnp.finfo(alpha.dtype).max) / 4), log_s.im)
    w = (0.5 * log_s).exp() * lax.rsqrt(mu)
    # Close to the branch cut, the pole matters less than the cut itself and must be left out.
    matters = exists & (abs(log_s.im) < math.pi) & (4 * mu * w.re > jnp.sqrt(rate**2 + 16 * mu * beta.clip(0)) - rate)
    # So must one whose e^s underflows, since its phase may be too large to work out.
    matters &= mu * (w * w).re + (1 - beta) * log_s.re > 2 * math.log(jnp.finfo(alpha.dtype).tiny)
    log_s, w = select(matters, log_s, Split(0, 0)), select(matters, w, Split(0.5, 0))
    # At α = 1 the pole is z itself, without the rounding of the way round.
    s = mu * w * w
    exact = lax.stop_gradient(z) + (s - lax.stop_gradient(s))
    return _Pole(matters, select(matters & (alpha == 1), exact, s), log_s, w)


def _is_near_a_node(pole: _Pole, contour: _Contour) -> Bool[Array, "..."]:
    """If so, the nodes are shifted by half a step."""
    return cos_sin(2 * math.pi / contour.spacing * pole.w.im)[0] > 0


def _pole_term(pole: _Pole, alpha: Array, beta: Array, contour: _Contour, staggered: Array) -> Split:
    """The residue counts with the share 1 / (1 ± e^(−rate·(w − 1))): whole to the right of the contour, none left."""
    rate = 2 * math.pi / contour.spacing
    phase, depth = Split(*cos_sin(-rate * pole.w.im)), rate * (1 - pole.w.re)
    shift = lax.stop_gradient(jnp.maximum(depth, 0))
    divisor = phase * (jnp.where(staggered, 1, -1) * jnp.exp(depth - shift)) + jnp.exp(-shift)
    exponent = pole.s + (1 - beta) * pole.log_s - (shift + jnp.log(alpha))
    # The size is applied last and in halves, so that an overflow gives ±inf and not NaN.
    largest = math.log(jnp.finfo(alpha.dtype).max) - 2
    half_size = jnp.where(pole.matters, jnp.exp(jnp.minimum(0.5 * exponent.re, largest)), 0)
    return Split(*cos_sin(exponent.im)) / divisor * half_size * half_size
