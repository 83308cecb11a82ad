"""What a linear part provides."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import Curves, Jacobian, Lanes, clamp, namespace, real_rows
from ..common.parameter import Parameter
from ..dictionary import Dictionary, Scores
from ..likelihoods import WeightedSignal
from ..runtime.module import Module

# A logistic law of this scale is closest to the standard normal one.
_LOGISTIC_SCALE = 0.58

# By the parameters' names.
Coefficients = dict[str, Lanes]
LinearLimits = dict[str, tuple[Lanes, Lanes]]


class Scale(Module):
    """What the default bounds follow: each voxel's largest absolute value, and the most that its offset may be."""

    peak: Lanes
    offset_limit: Lanes


class Evaluation(Module):
    """Half the residual sum of squares, its gradient, and the Gauss–Newton approximation of its Hessian."""

    loss: Lanes
    gradient: Float[Array, "coordinates lanes"]
    curvature: Float[Array, "coordinates coordinates lanes"]


class LinearPart(Module):
    """Turns a model's curve into a signal, with coefficients whose best values have a closed form.

    The optimiser then sees only the nonlinear parameters, which is variable projection (Golub and Pereyra, 1973).
    The first coefficient is the amplitude, to which the signal is proportional but for any offset.
    """

    # Parameters whose unit is "arbitrary" scale with the data.
    declared: ClassVar[Mapping[str, Parameter]]
    # Those that stand for a noise floor. They are the first to be fixed at 0 when there are too few samples.
    offsets: ClassVar[tuple[str, ...]] = ()

    def at(self, echo_times: Float[Any, " samples"], limits: Mapping[str, tuple[Any, Any]] | None = None) -> Self:
        """The same, ready for curves at these echo times. A fit also gives the `limits` of its coefficients."""
        return self

    @abc.abstractmethod
    def default_limits(self, scale: Scale, faintest: float, echo_times: np.ndarray) -> LinearLimits:
        """In the data's unit. The model's curves reach an absolute value of at least `faintest`."""

    @abc.abstractmethod
    def signal(self, coefficients: Coefficients, curve: Curves) -> Curves:
        """The noise-free signal."""

    @abc.abstractmethod
    def jacobian(
        self, coefficients: Coefficients, curve: Curves, curve_jacobian: Jacobian
    ) -> tuple[Jacobian, dict[str, Curves | float]]:
        """The signal's derivatives along the model's coordinates, and by each coefficient."""

    @abc.abstractmethod
    def solve(self, curve: Curves, data: WeightedSignal, limits: LinearLimits) -> Coefficients:
        """The best coefficients within their limits, for each voxel's own curve."""

    @abc.abstractmethod
    def project(self, curve: Curves, jacobian: Jacobian, data: WeightedSignal, limits: LinearLimits) -> Evaluation:
        """The loss at the best coefficients, with its derivatives along the model's coordinates."""

    @abc.abstractmethod
    def match(self, dictionary: Dictionary, data: WeightedSignal, limits: LinearLimits, has_gaps: bool) -> Scores:
        """The squared error of each voxel with each entry, at the best coefficients. Unless the data `has_gaps`,
        every sample counts in every voxel."""

    @abc.abstractmethod
    def draw(
        self,
        curve: Curves,
        data: WeightedSignal,
        limits: LinearLimits,
        precision: Lanes,
        uniforms: Float[Array, "coefficients lanes"],
    ) -> tuple[Coefficients, Lanes]:
        """Coefficients from close to their posterior for this curve, under normal noise whose 1/σ² is `precision`. With
        them comes the logarithm of their prior density, which is uniform within the limits, over that of the draw."""

    def standard_form(self, curves: Curves, root_weights: Curves) -> Coefficients:
        """The coefficients with which a dictionary holds these curves, and with which signals are compared with it."""
        ones = np.ones(curves.shape[1])
        return {name: ones * (place == 0) for place, name in enumerate(self.declared)}

    def dictionary_rows(self, signals: Curves, root_weights: Curves) -> Curves:
        """NumPy signals as a dictionary takes them."""
        return signals

    def dictionary(
        self, curves: Curves, root_weights: Curves, steps: Jacobian, fits_offsets: bool = True
    ) -> tuple[Dictionary, Float[np.ndarray, "coordinates directions entries"]]:
        """From NumPy arrays. `steps` are how each curve changes across its neighbourhood, along each of some axes.

        The tangents are the left singular vectors of the steps, once whatever the coefficients could do has been taken
        out of them. The right singular vectors, which mix the axes into each tangent, are returned too.
        """
        standard = self.standard_form(curves, root_weights)
        steps, _ = self.jacobian(standard, curves, steps)
        rows = real_rows(root_weights * self.signal(standard, curves))
        means = np.zeros((1, rows.shape[1]))
        if self.offsets and fits_offsets:
            means = (root_weights * rows).sum(0, keepdims=True) / np.sum(root_weights**2)
            rows = rows - root_weights * means

        squared_norms = (rows**2).sum(0, keepdims=True) + 1e-24
        if not steps:
            none = np.zeros((0, *rows.shape))
            return Dictionary(rows, means, squared_norms, none, none[:, 0]), none
        changes = np.array([real_rows(root_weights * step) for step in steps])
        for direction in self.directions(standard, curves, root_weights, fits_offsets):
            changes -= direction * np.einsum("are,re->ae", changes, direction)[:, None]
        mixtures = np.linalg.eigh(np.einsum("are,bre->eab", changes, changes))[1][..., ::-1].transpose(1, 2, 0)
        tangents = np.einsum("are,ade->dre", changes, np.ascontiguousarray(mixtures))
        extents = np.sqrt(np.einsum("dre,dre->de", tangents, tangents))
        return Dictionary(rows, means, squared_norms, tangents / (extents[:, None] + 1e-12), extents), mixtures

    def directions(
        self, standard: Coefficients, curves: Curves, root_weights: Curves, with_offsets: bool
    ) -> list[Curves]:
        """The orthonormal directions in which the coefficients, in their order, move curves in `standard` form."""
        _, by_coefficient = self.jacobian(standard, curves, [])
        found: list[Curves] = []
        for name, column in by_coefficient.items():  # Gram–Schmidt
            if with_offsets or name not in self.offsets:
                direction = real_rows(np.broadcast_to(root_weights * column, curves.shape))
                direction = direction - sum(other * (other * direction).sum(0) for other in found)
                found.append(direction / (np.linalg.norm(direction, axis=0) + 1e-12))
        return found

    def unwrapped(self, draws: dict[str, Float[np.ndarray, "draws voxels"]]) -> dict[str, np.ndarray]:
        """For the coefficients that wrap round: each voxel's draws brought next to each other, with their median
        within the limits."""
        return {}

    def units(self, peak: Lanes) -> dict[str, Lanes | float]:
        """What each coefficient is multiplied by, to go from signals with a peak of 1 to the data."""
        return {name: peak if parameter.unit == "arbitrary" else 1.0 for name, parameter in self.declared.items()}


def draw_between(
    centre: Lanes, curvature: Lanes, slope: Lanes, limits: tuple[Lanes, Lanes], uniform: Lanes
) -> tuple[Lanes, Lanes]:
    """A draw for a log-likelihood that has this curvature and slope at its best allowed value, `centre`.

    It comes from a logistic law that is cut at the limits, and is close to the normal law but has heavier tails. With
    it comes its density over that of the uniform law between the limits.
    """
    xp, (low, high) = namespace(centre), limits
    scale = 1 / (xp.sqrt(curvature) / _LOGISTIC_SCALE + 0.8 * abs(slope) + 1e-6)
    # A range that is narrow beside the scale is stretched, which keeps the differences below from vanishing.
    scale = xp.minimum(scale, 10 * (high - low) + 1e-30)
    start, end = xp.minimum((low - centre) / scale, 0), xp.maximum((high - centre) / scale, 0.1 * (high <= low))
    first, last = xp.tanh(start / 2), xp.tanh(end / 2)
    drawn = clamp(first + uniform * (last - first), -0.999999, 0.999999)
    value = centre + scale * xp.log((1 + drawn) / (1 - drawn))
    return clamp(value, low, high), (1 - drawn**2) / 2 * (end - start) / (last - first)
