"""The decay of each T2 of the grid, at any refocusing angle, in a form that is small and quick to evaluate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ..common.arrays import Curves, Lanes, namespace
from ..models.builtin.epg import echoes
from ..models.builtin.spectrum import Spectrum
from ..runtime.compiled import compiled_fast

# Directions whose singular value is below this share of the largest change no fit.
_NEGLIGIBLE = 1e-7


class Basis(NamedTuple):
    """The matrix A of the decays, with a row for each echo and a column for each T2, is C Vᵀ.

    Decays are so alike that V needs only about 12 orthonormal columns for 40 of them, and those serve every angle. The
    n-th echo is a polynomial of degree n in the angle's cosine, so a Chebyshev series gives C exactly.

    Attributes:
        directions: V.
        series: The coefficients of C.
        slopes: Those of its derivative by the cosine.
    """

    directions: Float[Any, "grid rank"]
    series: Float[Any, "echoes rank terms"]
    slopes: Float[Any, "echoes rank terms"]

    def at(self, cosine: Lanes) -> tuple[Float[Any, "echoes rank lanes"], Float[Any, "echoes rank lanes"]]:
        """C and its derivative."""
        polynomials = self._polynomials(cosine)
        return jnp.tensordot(self.series, polynomials, 1), jnp.tensordot(self.slopes, polynomials, 1)

    def curves(self, amplitudes: Float[np.ndarray, "grid lanes"], cosine: Lanes) -> Curves:
        """A x, in NumPy."""
        terms = zip(self.series.swapaxes(0, 1), self.directions.T @ amplitudes, strict=True)
        polynomials = self._polynomials(cosine)
        return sum(column @ polynomials * coefficient for column, coefficient in terms)

    def _polynomials(self, cosine: Lanes) -> Float[Any, "terms lanes"]:
        xp = namespace(cosine)
        return xp.cos(np.arange(self.series.shape[-1])[:, None] * xp.arccos(cosine)[None])


@functools.lru_cache(maxsize=8)
def basis_of(model: type[Spectrum], te: tuple[float, ...]) -> Basis:
    """At these echo times. A model that knows no echo train has plain exponentials, whatever the angle."""
    cosines = chebyshev.chebpts1(1 + (model.constants["count"] or 0))
    decays = decays_at(model, np.array(te), np.degrees(np.arccos(cosines)))
    _, sizes, rows = np.linalg.svd(decays.reshape(-1, decays.shape[-1]), full_matrices=False)
    # Rounded up, so that similar scans share a program.
    directions = rows[: -(-np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]) // 4) * 4].T
    series = np.tensordot(np.linalg.inv(chebyshev.chebvander(cosines, len(cosines) - 1)), decays @ directions, 1)
    slopes = chebyshev.chebder(np.concatenate([series, 0 * series[:1]]))
    return Basis(*map(np.ascontiguousarray, (directions, np.moveaxis(series, 0, -1), np.moveaxis(slopes, 0, -1))))


def decays_at(model: type[Spectrum], te: np.ndarray, angles: np.ndarray) -> Float[np.ndarray, "angles echoes grid"]:
    """They keep their sign, since the pools of a voxel add up before the scanner takes the modulus.

    Between echoes there is no signal to model, so what the exponential misses is interpolated, as in `epg`.
    """
    T2, (T1, spacing, first, count) = model.grid(), map(model.constants.get, ("T1", "spacing", "first", "count"))
    exponentials = np.exp(-te[:, None] / T2)
    if not (count and first and spacing and T1):
        return np.broadcast_to(exponentials, (len(angles), *exponentials.shape))
    times = first + spacing * np.arange(count)
    with jax.enable_x64(True):
        train = np.exp(-first / T2) * _trains(T2 / spacing, angles, T1=round(T1 / spacing, 9), count=count)
    interpolation = np.array([np.interp(te, times, row) for row in np.eye(count)]).T
    return exponentials + interpolation @ (train - np.exp(-times[:, None] / T2))


@compiled_fast
def _trains(T2: Any, angles: Any, *, T1: float, count: int) -> Float[Array, "angles count grid"]:
    """Times are in echo spacings."""
    return jax.vmap(lambda angle: jax.vmap(lambda time: echoes(time, T1, angle, 1.0, count), out_axes=1)(T2))(angles)
