"""S = A0 · curve + C. Fixing C at 0 leaves the amplitude alone.

With c for the curve, s for the data, bars for weighted means and W for the total weight, the squared error is

    Σw(s − s̄)² − 2 A0 Σw(c − c̄)(s − s̄) + A0² Σw(c − c̄)² + W (A0 c̄ + C − s̄)²,

so a few moments are all that any fit of A0 and C needs.
"""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..common.arrays import Curves, Jacobian, Lanes, clamp
from ..common.parameter import NOT_NEGATIVE, Parameter
from ..dictionary import Dictionary, Scores, products
from ..likelihoods import WeightedSignal
from ..runtime.fusion import fusion_barrier, stacked, total, total_of_product
from ..runtime.module import Module
from .base import Coefficients, Evaluation, LinearLimits, LinearPart, Scale, draw_between

_TINY = 1e-30


class DataMoments(Module):
    """W, s̄ and Σw(s − s̄)². Only a squared error needs the last."""

    weight: Lanes
    mean: Lanes
    variation: Lanes

    @classmethod
    def of(cls, data: WeightedSignal, with_variation: bool = True) -> "DataMoments":
        weight = total(data.root_weights**2).clip(_TINY)
        mean = total(data.root_weights * data.values) / weight
        return cls(weight, mean, total((data.values - data.root_weights * mean[None]) ** 2) if with_variation else None)


class CurveMoments(Module):
    """c̄, Σw(c − c̄)² and Σw(c − c̄)(s − s̄)."""

    mean: Lanes
    variation: Lanes
    covariation: Lanes

    @classmethod
    def from_sums(cls, curve_sum: Lanes, square: Lanes, product: Lanes, data: DataMoments) -> "CurveMoments":
        """From Σwc, Σwc² and Σwcs."""
        mean = curve_sum / data.weight
        return cls(mean, (square - mean * curve_sum).clip(_TINY), product - data.mean * curve_sum)


def best_coefficients(curve: CurveMoments, data: DataMoments, limits: LinearLimits) -> Coefficients:
    """The exact optimum within the limits: first with those of C alone, and then, by convexity, with A0 clipped."""
    offset = clamp(data.mean - curve.covariation * (curve.mean / curve.variation), *limits["C"])
    amplitude = clamp(amplitude_for(offset, curve, data), *limits["A0"])
    return {"A0": amplitude, "C": clamp(data.mean - amplitude * curve.mean, *limits["C"])}


def amplitude_for(offset: Lanes, curve: CurveMoments, data: DataMoments) -> Lanes:
    """The best A0 for a given C."""
    product = curve.covariation + data.weight * curve.mean * (data.mean - offset)
    return product * (1 / (curve.variation + data.weight * curve.mean**2))


def squared_error(coefficients: Coefficients, curve: CurveMoments, data: DataMoments) -> Lanes:
    amplitude, offset = coefficients["A0"], coefficients["C"]
    explained = amplitude * (2 * curve.covariation - amplitude * curve.variation)
    return data.variation - explained + data.weight * (amplitude * curve.mean + offset - data.mean) ** 2


def _moments(curve: Curves, data: WeightedSignal) -> tuple[CurveMoments, DataMoments]:
    curve, moments = data.root_weights * curve, DataMoments.of(data, with_variation=False)
    curve_sum, square, product = (total(curve * other) for other in (data.root_weights, curve, data.values))
    return CurveMoments.from_sums(curve_sum, square, product, moments), moments


def _dictionary_moments(
    dictionary: Dictionary, data: WeightedSignal, has_gaps: bool
) -> tuple[CurveMoments, DataMoments, Curves]:
    """The moments with voxels as rows and entries as columns, and the centred data."""
    moments = DataMoments.of(data)
    centred = fusion_barrier(data.values - data.root_weights * moments.mean[None])
    moments = jax.tree.map(lambda lanes: lanes[:, None], fusion_barrier(moments))
    mean, variation = dictionary.means, dictionary.squared_norms
    if has_gaps:
        # The curves were centred over all the samples, so over those that count their means have shifted.
        shift = products(data.root_weights, dictionary.curves) / moments.weight
        square = products(jnp.sign(data.root_weights), dictionary.curves**2)
        mean, variation = mean + shift, (square - moments.weight * shift**2).clip(0) + 1e-6 * variation
    else:
        # One weight for all voxels lets the terms that involve no data be worked out once for each entry.
        moments = DataMoments(moments.weight[:1], moments.mean, moments.variation)
    return CurveMoments(mean, variation, products(centred, dictionary.curves)), moments, centred


class AmplitudeAndOffset(LinearPart):
    # The default bounds are multiples of the voxel's peak.
    declared: ClassVar[Mapping[str, Parameter]] = {
        "A0": Parameter(0.0, 10.0, "arbitrary", domain=NOT_NEGATIVE),
        "C": Parameter(0.0, 1.0, "arbitrary"),
    }
    offsets: ClassVar[tuple[str, ...]] = ("C",)

    def default_limits(self, scale: Scale, faintest: float, echo_times: np.ndarray) -> LinearLimits:
        zero, most = 0 * scale.peak, self.declared["A0"].high
        return {"A0": (zero, most * scale.peak / faintest), "C": (zero, scale.offset_limit)}

    def signal(self, coefficients: Coefficients, curve: Curves) -> Curves:
        return coefficients["A0"][None] * curve + coefficients["C"][None]

    def jacobian(
        self, coefficients: Coefficients, curve: Curves, curve_jacobian: Jacobian
    ) -> tuple[Jacobian, dict[str, Curves | float]]:
        return [coefficients["A0"][None] * column for column in curve_jacobian], {"A0": curve, "C": 1.0}

    def solve(self, curve: Curves, data: WeightedSignal, limits: LinearLimits) -> Coefficients:
        return best_coefficients(*_moments(curve, data), limits)

    def project(self, curve: Curves, jacobian: Jacobian, data: WeightedSignal, limits: LinearLimits) -> Evaluation:
        """With r for the residual and J for the curve's Jacobian, the gradient is A0 Jᵀr and the curvature is
        A0² Jᵀ(1 − P)J, where P projects onto what a free A0 and C would absorb (Kaufman, 1975)."""
        columns = stacked([data.root_weights * column for column in (curve, *jacobian)])
        curve, moments = columns[0], DataMoments.of(data)
        sums = total_of_product(columns, data.root_weights[None])
        sums, gram = fusion_barrier((sums, total_of_product(columns[:, None], columns[None])))
        curve_moments = CurveMoments.from_sums(sums[0], gram[0, 0], total(curve * data.values), moments)
        best = fusion_barrier(best_coefficients(curve_moments, moments, limits))
        amplitude = best["A0"][None]
        residual = amplitude * curve + best["C"][None] * data.root_weights - data.values

        is_free = {name: (best[name] > low) & (best[name] < high) for name, (low, high) in limits.items()}
        gram -= (is_free["C"] / moments.weight)[None, None] * sums[:, None] * sums[None]
        per_amplitude = is_free["A0"] / gram[0, 0].clip(_TINY)
        curvature = amplitude[None] ** 2 * (gram[1:, 1:] - per_amplitude[None, None] * gram[1:, :1] * gram[:1, 1:])
        gradient = amplitude * total_of_product(columns[1:], residual[None])
        return Evaluation(0.5 * total(residual * residual), *fusion_barrier((gradient, curvature)))

    def match(self, dictionary: Dictionary, data: WeightedSignal, limits: LinearLimits, has_gaps: bool) -> Scores:
        curves, moments, centred = _dictionary_moments(dictionary, data, has_gaps)
        best = best_coefficients(curves, moments, jax.tree.map(lambda lanes: lanes[:, None], limits))
        # The tangents are orthogonal to the curves only over all the samples.
        decrease = 0.0 if has_gaps else dictionary.tangent_decrease(centred, best["A0"])
        return squared_error(best, curves, moments) - decrease

    def draw(
        self, curve: Curves, data: WeightedSignal, limits: LinearLimits, precision: Lanes, uniforms: Array
    ) -> tuple[Coefficients, Lanes]:
        """C is drawn first, with A0 following it as far as its limits allow, and then A0 for that C."""
        curve_moments, moments = fusion_barrier(_moments(curve, data))
        best = fusion_barrier(best_coefficients(curve_moments, moments, limits))
        mean, variation, covariation = curve_moments.mean, curve_moments.variation, curve_moments.covariation

        offset_slope = precision * moments.weight * (best["A0"] * mean + best["C"] - moments.mean)
        amplitude_slope = precision * (best["A0"] * variation - covariation) + mean * offset_slope
        # What the curve's shape and the limits say of A0, and what its mean would add if C were known.
        by_shape = precision * variation + 12 / ((limits["A0"][1] - limits["A0"][0]) ** 2 + 1e-12) + amplitude_slope**2
        by_mean = precision * moments.weight * mean**2
        offset_curvature = precision * moments.weight * by_shape / (by_shape + by_mean)
        offset, offset_density = draw_between(best["C"], offset_curvature, offset_slope, limits["C"], uniforms[1])

        unbounded, curvature = amplitude_for(offset, curve_moments, moments), precision * variation + by_mean
        centre = clamp(unbounded, *limits["A0"])
        amplitude, density = draw_between(
            centre, curvature, curvature * (unbounded - centre), limits["A0"], uniforms[0]
        )
        return fusion_barrier({"A0": amplitude, "C": offset}), -jnp.log(offset_density * density)
