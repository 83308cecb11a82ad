"""Complex arithmetic and trigonometry in the forms that XLA vectorises on a CPU.

XLA stores complex arrays interleaved and calls the C library for each sine and arctangent, which makes both
several times slower than separate real arrays and polynomials.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# π in two parts, so that the first one's multiples are exact.
_PI_HEAD = {4: 3.140625, 8: 3.1415926218032837}
_PI_TAIL = {4: 9.67653589793e-4, 8: 3.178650954705639e-08}


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, constant term first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def clamp(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip` in one instruction a side: that spends several on passing on a NaN in the limits."""
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


@jax.custom_jvp
@jax.jit
def cos_sin(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    size = x.dtype.itemsize
    half_turns = jnp.floor(x * (1 / math.pi) + 0.5)
    rest = clamp(x - half_turns * _PI_HEAD[size] - half_turns * _PI_TAIL[size], -2, 2)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    terms = range(11 if size == 8 else 6)
    cos = polynomial(rest * rest, [(-1) ** n / math.factorial(2 * n) for n in (*terms, len(terms))])
    sin = polynomial(rest * rest, [(-1) ** n / math.factorial(2 * n + 1) for n in terms]) * rest
    # XLA works a quotient out once, whereas it would repeat a product in every loop that uses it.
    return cos / sign, sin / sign


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(primals[0])
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


@jax.custom_jvp
@jax.jit
def angle(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """The argument of x + iy, in [−π, π]."""
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    # Turning by π/4 keeps the tangent below tan(π/8), where the series is short.
    turned = small > 0.4142135623730951 * large
    tangent = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large + (large == 0))
    terms = range(19 if tangent.dtype.itemsize == 8 else 8)
    octant = tangent * polynomial(tangent * tangent, [(-1) ** n / (2 * n + 1) for n in terms])
    octant = jnp.where(turned, octant + math.pi / 4, octant)
    quadrant = jnp.where(abs(y) > abs(x), math.pi / 2 - octant, octant)
    half = jnp.where(x < 0, math.pi - quadrant, quadrant)
    return jnp.where(y < 0, -half, half)


@angle.defjvp
def _angle_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    return angle(x, y), (x * dy - y * dx) / (x * x + y * y)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """A complex array held as two real ones. The other operand of an operator is a `Split` or is real."""

    re: Any
    im: Any

    __array_ufunc__ = None  # makes `ndarray * Split` defer to `__rmul__`

    def __add__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return Split(self.re + other.re, self.im + other.im)
        return Split(self.re + other, self.im)

    def __mul__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return Split(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Split(self.re * other, self.im * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Split":
        return Split(-self.re, -self.im)

    def __sub__(self, other: Any) -> "Split":
        return self + -other

    def __rsub__(self, other: Any) -> "Split":
        return -self + other

    def __truediv__(self, other: "Split") -> "Split":
        return self * other.conj() * (1 / other.abs2())

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.re[index], self.im[index])

    def conj(self) -> "Split":
        return Split(self.re, -self.im)

    def times_i(self) -> "Split":
        return Split(-self.im, self.re)

    def abs2(self) -> Array:
        return self.re * self.re + self.im * self.im

    def exp(self) -> "Split":
        return Split(*cos_sin(self.im)) * jnp.exp(self.re)

    def sqrt(self) -> "Split":
        """The principal root, of a value that is not 0."""
        large = jnp.sqrt(0.5 * (jnp.sqrt(self.abs2()) + abs(self.re)))
        small = 0.5 * self.im / large
        return select(self.re >= 0, Split(large, small), Split(abs(small), jnp.where(self.im < 0, -large, large)))

    def log(self) -> "Split":
        return Split(0.5 * jnp.log(self.abs2()), angle(self.re, self.im))


def select(condition: Any, yes: Split, no: Split) -> Split:
    return Split(jnp.where(condition, yes.re, no.re), jnp.where(condition, yes.im, no.im))
