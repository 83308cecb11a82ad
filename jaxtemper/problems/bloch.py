"""The tempered Bloch equations (section 3 of Feng, Liu, Anh and Qin, 2021)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import integrate, laplace
from ..checks import inexact, nan_unless, require_nonnegative, require_order, require_positive, with_arrays
from ..special import mittag_leffler
from ..terms import Linear


class Bloch(eqx.Module):
    """D M = M × (0, 0, ω) − (Mx/T2′, My/T2′, (Mz − M0)/T1′),  with D the tempered Caputo derivative.

    `t1` and `t2` are in time^α and `omega` in rad/time^α. `field(t)` may add a time-varying (ωx, ωy, ωz), such as an
    RF pulse or a drift. With ρ > 0, Mz tends to M0 / (1 + T1′ρ^α) and not to M0.

    >>> bloch = Bloch(alpha=1.0, rho=0.0, t1=1.0, t2=1.0, omega=0.0, m0=1.0)
    >>> [round(abs(m), 3) for m in bloch.exact([1.0], [0, 1, 0])[0].tolist()]
    [0.0, 0.368, 0.632]
    """

    alpha: Any
    rho: Any
    t1: Any
    t2: Any
    omega: Any = 0.0
    m0: Any = 1.0
    field: Callable[[Array], ArrayLike] | None = None

    def __check_init__(self) -> None:
        self._is_valid()

    def _is_valid(self) -> Any:
        times = require_positive("t1", self.t1) & require_positive("t2", self.t2)
        return require_order(self.alpha) & require_nonnegative("rho", self.rho) & times

    def solve(self, ts: ArrayLike, initial: ArrayLike, **options: Any) -> integrate.Solution:
        """Step from M(ts[0]) = `initial`; `.us` has the columns Mx, My, Mz. `options` go to `jaxtemper.solve`."""
        term = Linear(_matrix, forcing=_recovery)
        return integrate.solve(
            term, _vector(initial), ts, alpha=self.alpha, rho=self.rho, args=with_arrays(self), **options
        )

    def exact(self, ts: ArrayLike, initial: ArrayLike) -> Float[Array, "times 3"]:
        """Mx, My and Mz at any times t ≥ 0, from M(0) = `initial`."""
        if self.field is not None:
            raise ValueError("a time-varying field has no closed-form solution; use solve")
        valid = require_nonnegative("ts", ts).all() & self._is_valid()
        return nan_unless(valid, with_arrays(self)._exact(jnp.atleast_1d(inexact(ts)), _vector(initial)))

    @eqx.filter_jit
    def _exact(self, times: Array, initial: Array) -> Array:
        mx, my, mz = initial
        power = jnp.where(times == 0, 0, jnp.where(times == 0, 1, times) ** self.alpha)
        fading = jnp.exp(-self.rho * times)
        transverse = (mx + 1j * my) * fading * mittag_leffler(-(1 / self.t2 + 1j * self.omega) * power, self.alpha)

        def recovery(t: Array) -> Array:
            return laplace.invert(lambda s: self.m0 / (s * (self.t1 * (s + self.rho) ** self.alpha + 1)), t)

        longitudinal = mz * fading * mittag_leffler(-power / self.t1, self.alpha)
        longitudinal += laplace.over_times(recovery, times, jnp.zeros((), times.dtype))
        return jnp.stack([transverse.real, transverse.imag, longitudinal], axis=-1)


def _vector(initial: ArrayLike) -> Float[Array, "3"]:
    vector = inexact(initial)
    if vector.shape != (3,):
        raise ValueError(f"initial must hold Mx, My and Mz; got shape {vector.shape}")
    return vector


def _matrix(t: Array, bloch: Bloch) -> Float[Array, "3 3"]:
    x, y, z = jnp.zeros(3, t.dtype) if bloch.field is None else jnp.asarray(bloch.field(t))
    z = z + bloch.omega
    return jnp.array([[-1 / bloch.t2, z, -y], [-z, -1 / bloch.t2, x], [y, -x, -1 / bloch.t1]])


def _recovery(t: Array, bloch: Bloch) -> Float[Array, "3"]:
    return jnp.array([0, 0, bloch.m0 / bloch.t1])
