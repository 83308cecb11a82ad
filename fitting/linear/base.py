"""What a linear part provides."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import Curves, Jacobian, Lanes
from ..common.parameter import Parameter
from ..dictionary import Dictionary, Scores
from ..likelihoods import WeightedSignal

# By the parameters' names.
Coefficients = dict[str, Lanes]
LinearLimits = dict[str, tuple[Lanes, Lanes]]


class Scale(eqx.Module):
    """What the default bounds follow: each voxel's largest absolute value, and the most that its offset may be."""

    peak: Lanes
    offset_limit: Lanes


class Evaluation(eqx.Module):
    """Half the residual sum of squares, its gradient, and the Gauss–Newton approximation of its Hessian."""

    loss: Lanes
    gradient: Float[Array, "coordinates lanes"]
    curvature: Float[Array, "coordinates coordinates lanes"]


@dataclass(frozen=True)
class LinearPart(abc.ABC):
    """Turns a model's curve into a signal, with coefficients whose best values have a closed form.

    The optimiser then sees only the nonlinear parameters, which is variable projection (Golub and Pereyra, 1973).
    """

    # Parameters whose unit is "arbitrary" scale with the data.
    declared: ClassVar[Mapping[str, Parameter]]
    # Those that stand for a noise floor. They are the first to be fixed at 0 when there are too few samples.
    offsets: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def default_limits(self, scale: Scale, faintest: float) -> LinearLimits:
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

    def dictionary(self, curves: Curves, root_weights: Curves, steps: Jacobian | None = None) -> Dictionary:
        """From NumPy arrays. `steps` are how each curve changes, along each coordinate, half way to its neighbour."""
        weights = root_weights**2 / np.sum(root_weights**2)
        means = (weights * curves).sum(0, keepdims=True) * bool(self.offsets)
        centred = root_weights * (curves - means)
        squared_norms = (centred**2).sum(0, keepdims=True) + 1e-24
        if steps is None:
            return Dictionary(centred, means, squared_norms)

        changes: Any = root_weights * np.array(steps)
        ones = dict.fromkeys(self.declared, np.ones(curves.shape[1]))
        # Gram–Schmidt takes out of the changes whatever the coefficients could do instead.
        directions: list[Curves] = []
        for column in self.jacobian(ones, curves, [])[1].values():
            direction = np.broadcast_to(root_weights * column, curves.shape)
            direction = direction - sum(other * (other * direction).sum(0) for other in directions)
            directions.append(direction / (np.linalg.norm(direction, axis=0) + 1e-12))
            changes -= directions[-1] * (changes * directions[-1]).sum(1, keepdims=True)
        _, mixtures = np.linalg.eigh(np.einsum("asp,bsp->pab", changes, changes))
        largest = np.einsum("asp,pa->sp", changes, mixtures[..., -1])
        sizes = np.linalg.norm(largest, axis=0, keepdims=True)
        return Dictionary(centred, means, squared_norms, largest / sizes.clip(1e-300), sizes)

    def units(self, peak: Lanes) -> dict[str, Lanes | float]:
        """What each coefficient is multiplied by, to go from signals with a peak of 1 to the data."""
        return {name: peak if parameter.unit == "arbitrary" else 1.0 for name, parameter in self.declared.items()}
