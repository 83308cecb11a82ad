"""Functions of position, as the diffusion problems take them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..checks import inexact

_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def sample(profile: Any, xs: Float[Array, " points"], *args: Array) -> Float[Array, " points"]:
    """A constant, or a function of scalars, at each of `xs`."""
    if callable(profile):
        return jax.vmap(lambda x: inexact(profile(x, *args)))(xs)
    return jnp.broadcast_to(inexact(profile), xs.shape)


def sine_coefficients(profile: Callable[[Array], Array], modes: int) -> Float[Array, " modes"]:
    """The bₙ in  profile(y) = Σ bₙ sin(nπy)  on [0, 1]. `profile` takes a vector of y."""
    nodes, weights = _gauss_legendre(2 * modes + 32)
    ys = (nodes + 1) / 2
    values = profile(jnp.asarray(ys))
    basis = np.sin(np.pi * np.arange(1, modes + 1)[:, None] * ys) * weights
    return jnp.matmul(jnp.asarray(basis, values.dtype), values, precision="highest")
