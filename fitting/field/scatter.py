"""How well a loss explains a scan, judged without any model of the tissue.

The logarithm of each voxel's decay is taken for a polynomial in time, whose coefficients scatter from voxel to voxel by
a law that is learned from the scan, as in a linear mixed model (Laird and Ware, 1982). Dividing by the right loss
narrows that scatter, and a wrong loss widens it. A shape that all voxels share counts for nothing, so tissue that is
not exponential is not taken for a loss.
"""

import numpy as np
from jaxtyping import Float

from ..common.arrays import inverted

_TERMS, _STEPS = 5, 10
# A decay is followed until it falls to so many noise levels, or to this share of its peak.
_NOISE_LEVELS, _FAINTEST = 4, 0.1
# No magnitude is trusted beyond this relative error.
_LEAST_ERROR = 0.002
# Those of Student's law, so that vessels and fat count for little.
_DEGREES_OF_FREEDOM = 8

Losses = Float[np.ndarray, "voxels echoes"]


class Scatter:
    """For the `magnitudes` of some voxels, at increasing `times`."""

    def __init__(self, magnitudes: Float[np.ndarray, "voxels echoes"], times: np.ndarray) -> None:
        scaled = np.interp(times, times[[0, -1]], (-1, 1))
        self._basis = np.polynomial.legendre.legvander(scaled, min(_TERMS, len(times)) - 1)
        magnitudes = magnitudes.clip(1e-6 * magnitudes.max()).astype(float)
        self._logarithms = np.log(magnitudes)
        self._set_weights(magnitudes, _noise_level(magnitudes, scaled))

    def _set_weights(self, magnitudes: np.ndarray, noise: float) -> None:
        is_strong = magnitudes > np.maximum(_NOISE_LEVELS * noise, _FAINTEST * magnitudes.max(1, keepdims=True))
        self._weights = np.logical_and.accumulate(is_strong, axis=1) / ((noise / magnitudes) ** 2 + _LEAST_ERROR**2)
        self._counts = np.count_nonzero(self._weights, axis=1)
        self._grams = np.einsum("ve,ea,eb->abv", self._weights, self._basis, self._basis, optimize=True).copy()

    def learn(self, losses: Losses) -> float:
        """Fit the law of the coefficients by expectation–maximisation, and return the `cost` under it. That converges
        slowly, so every loss gets the same start and the same steps."""
        self._precision, self._trust = np.diag(10.0 ** np.arange(self._basis.shape[1])), np.ones(len(losses))
        for _ in range(_STEPS):
            self._prepare()
            departures, chi_square = self._departures(losses)
            self._trust = (_DEGREES_OF_FREEDOM + self._counts) / (_DEGREES_OF_FREEDOM + chi_square)
            covariance = (self._trust * departures) @ departures.T / len(losses) + self._covariances.mean(2)
            self._precision = np.linalg.inv(covariance)
        self._prepare()
        self._log_volume = -np.linalg.slogdet(self._covariances.T)[1].mean() - np.linalg.slogdet(self._precision)[1]
        return self.cost(losses)

    def cost(self, losses: Losses) -> float:
        """The mean over the voxels of minus the log-likelihood, under the law that was last learned."""
        chi_square = self._departures(losses)[1]
        misfit = (_DEGREES_OF_FREEDOM + self._counts) * np.log1p(chi_square / _DEGREES_OF_FREEDOM)
        return float(misfit.mean() + self._log_volume) / 2

    def _prepare(self) -> None:
        self._covariances = inverted(self._grams + self._precision[..., None])
        self._about_the_mean = self._precision @ np.tensordot(
            self._covariances * self._trust, self._grams, ([1, 2], [0, 2])
        )

    def _departures(self, losses: Losses) -> tuple[np.ndarray, np.ndarray]:
        """Those of each voxel's coefficients from their mean, with voxels last, and its χ²."""

        def fitted(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            products = self._basis.T @ (self._weights * curves).T
            return np.einsum("abv,bv->av", self._covariances, products), products

        curves = self._logarithms - np.log(abs(losses).clip(_FAINTEST))
        mean = np.linalg.lstsq(self._about_the_mean, self._precision @ (fitted(curves)[0] @ self._trust))[0]
        departures, products = fitted(curves := curves - self._basis @ mean)
        return departures, (
            np.einsum("ve,ve,ve->v", self._weights, curves, curves) - (departures * products).sum(0)
        ).clip(0)


def _noise_level(magnitudes: np.ndarray, times: np.ndarray) -> float:
    """From what a smooth curve leaves."""
    basis = np.polynomial.legendre.legvander(times, min(max(1, len(times) // 3 + 1), len(times) - 2, 8))
    residuals = magnitudes - magnitudes @ (basis @ np.linalg.pinv(basis))
    return float(np.sqrt(np.median((residuals**2).sum(1)) / (len(times) - basis.shape[1])))
