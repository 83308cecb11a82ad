"""The Mittag-Leffler function, by the trapezoid rule on a parabola.

E(z) is the integral of e^s s^(α−β) / (s^α − z) / 2πi round the negative axis. The parabola s = μw², w = 1 + iu
depends on β alone, so every point shares its nodes. The pole s = z^(1/α) need not be avoided: its effect on the
trapezoid rule is known exactly and is added back.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .arithmetic import Split, cos_sin, select
from .checks import inexact, nan_unless, require, require_order

_NODES = 42


def mittag_leffler(z: ArrayLike, alpha: ArrayLike, beta: ArrayLike = 1.0) -> Inexact[Array, "..."]:
    """E_{α,β}(z) = Σ zⁿ / Γ(αn + β), for real or complex z, 0 < α ≤ 1 and β > 0.

    The arguments broadcast, and the result is differentiable in each. It is real if `z` is. An α or β outside the
    domain raises ValueError, or gives NaN where it is traced; a `z` that is not finite gives NaN.

    >>> round(float(mittag_leffler(-1.0, 0.5)), 5)
    0.42758
    """
    valid = require_order(alpha) & require("beta", beta, lambda b: (b > 0) & (b < math.inf), "positive and finite")
    return _mittag_leffler(inexact(z), inexact(alpha), inexact(beta), valid)


@jax.jit
def _mittag_leffler(z: Array, alpha: Array, beta: Array, valid: Bool[Array, "..."]) -> Array:
    real = jnp.promote_types(jnp.finfo(jnp.result_type(z, alpha, beta)).dtype, jnp.float32)
    rank = max(z.ndim, alpha.ndim, beta.ndim)
    x, y, alpha, beta, valid = (lax.broadcast_to_rank(a, rank) for a in (z.real, z.imag, alpha, beta, valid))
    point, alpha, beta = Split(x.astype(real), y.astype(real)), alpha.astype(real), beta.astype(real)

    # e^s s^−β has its saddle at s = β; passing near it keeps the sum free of cancellation.
    mu = lax.stop_gradient(3.5 + beta)
    spacing = 0.3 / jnp.sqrt(mu)
    pole, staggered = _pole_term(point, alpha, beta, mu, spacing)
    value = pole + _trapezoid_sum(point, alpha, beta, mu, spacing, staggered)

    # The sum has an absolute error, which would swamp a tiny e^z. Its derivatives are still needed.
    exponential = (alpha == 1) & (beta == 1) & (point.re < 0)
    value = select(exponential, _with_derivatives_of(value, point.exp()), value)
    valid = valid & jnp.isfinite(x) & jnp.isfinite(y)
    re, im = nan_unless(valid, value.re), nan_unless(valid, value.im)
    return lax.complex(re, im) if jnp.iscomplexobj(z) else re


def _with_derivatives_of(source: Split, value: Split) -> Split:
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def _shrink(z: Split) -> Float[Array, "..."]:
    """A factor that keeps |z|² from overflowing."""
    return lax.stop_gradient(1 / jnp.maximum(1, jnp.maximum(abs(z.re), abs(z.im))))


def _trapezoid_sum(z: Split, alpha: Array, beta: Array, mu: Array, spacing: Array, staggered: Array) -> Split:
    shrink = _shrink(z)
    shrunk = z * shrink

    def node(position: Array) -> tuple[Split, Split]:
        w = Split(jnp.ones_like(spacing), position * spacing)
        log_s = 2 * w.log() + jnp.log(mu)
        weight = (mu * w * w + (alpha - beta) * log_s).exp() * w * (mu * spacing / math.pi)
        return weight, (alpha * log_s).exp()

    def add_mirrored_pair(total: Split, index: Array) -> tuple[Split, None]:
        if jnp.size(alpha) == jnp.size(beta) == 1:
            weight, power = map(select, (staggered, staggered), node(index + 0.5), node(index))
        else:
            weight, power = node(index + jnp.where(staggered, 0.5, 0))
        # A node on the real axis is its own mirror image.
        weight = weight * jnp.where(staggered | (index > 0), 1, 0.5)
        power = power * shrink
        return total + weight / (power - shrunk) + weight.conj() / (power.conj() - shrunk), None

    zero = jnp.zeros(staggered.shape, alpha.dtype)
    total, _ = lax.scan(add_mirrored_pair, Split(zero, zero), jnp.arange(_NODES // 2, dtype=alpha.dtype))
    return total * shrink


def _pole_term(z: Split, alpha: Array, beta: Array, mu: Array, spacing: Array) -> tuple[Split, Bool[Array, "..."]]:
    """What the pole adds to the sum, and whether to shift the nodes by half a step to keep them clear of it."""
    log_largest = math.log(jnp.finfo(alpha.dtype).max)
    tiny = z.abs2() < math.exp(-log_largest / 2)
    away = select(tiny, Split(1, 0), z)
    log_p = ((away * _shrink(away)).log() - jnp.log(_shrink(away))) * (1 / alpha)
    log_p = Split(jnp.minimum(log_p.re, log_largest / 4), log_p.im)
    w = (0.5 * log_p).exp() * lax.rsqrt(mu)

    # Close to the branch cut, the pole matters less than the cut itself and must be left out.
    rate = 2 * math.pi / spacing
    matters = ~tiny & (abs(log_p.im) < math.pi) & (4 * mu * w.re > jnp.sqrt(rate**2 + 16 * mu * beta) - rate)
    log_p, w = select(matters, log_p, Split(0, 0)), select(matters, w, Split(0.5, 0))
    p = mu * w * w
    p = select(matters & (alpha == 1), _with_derivatives_of(p, z), p)

    # The residue counts with the share 1 / (1 ± e^(−rate·(w − 1))): whole to the right of the contour, none left.
    phase = Split(*cos_sin(-rate * w.im))
    staggered = phase.re > 0
    depth = rate * (1 - w.re)
    shift = lax.stop_gradient(jnp.maximum(depth, 0))
    divisor = phase * (jnp.where(staggered, 1, -1) * jnp.exp(depth - shift)) + jnp.exp(-shift)
    exponent = p + (1 - beta) * log_p - (shift + jnp.log(alpha))
    # The size is applied last and in halves, so that an overflow gives ±inf and not NaN.
    half_size = jnp.where(matters, jnp.exp(jnp.minimum(0.5 * exponent.re, log_largest - 2)), 0)
    return Split(*cos_sin(exponent.im)) / divisor * half_size * half_size, staggered
