"""What the optimiser minimises: a model, its linear part and a likelihood, for a batch of voxels."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..common.arrays import Curves, Jacobian, Lanes, Points, with_precision
from ..data.known import NOTHING_KNOWN, Known, Values
from ..kernels import Kernel
from ..likelihoods import Likelihood
from ..linear import Coefficients, Evaluation, LinearLimits, LinearPart
from ..models import ModelClass
from ..models.columns import Samples
from ..models.coordinates import Coordinates
from ..planning.bounds import Bounds
from ..runtime.compiled import compiled_fast
from ..runtime.fusion import fusion_barrier, stacked, total, total_of_product
from ..runtime.module import Module
from ..runtime.shapes import in_blocks, pad_positions, pad_samples


class Voxels(Module):
    """The data of some voxels, scaled to a peak of 1, and their bounds in the same scale.

    Attributes:
        signal: NaN marks a sample that does not count.
        lower: The lower corner of the box in the model's coordinates.
        upper: Its upper corner.
        linear_limits: Both ends of each coefficient of the linear part.
        sigma: The noise level, if the likelihood needs one.
        known: The known maps that the model takes, and the loss by which it is multiplied.
    """

    signal: Curves
    lower: Points
    upper: Points
    linear_limits: LinearLimits
    sigma: Lanes
    known: Known = NOTHING_KNOWN

    def padded(self, samples: int) -> "Voxels":
        """With samples that do not count, up to this number."""
        known = self.known._replace(loss=jax.tree.map(lambda rows: pad_samples(rows, samples, 1), self.known.loss))
        return dataclasses.replace(self, signal=pad_samples(self.signal, samples), known=known)


class Decay(Module):
    """A model's curve at the samples of a protocol, as a function of its coordinates and of any known maps.

    The kernel holds the leading column, and `columns` are those that the model takes by name.
    """

    model: ModelClass = eqx.field(static=True)
    kernel: Kernel
    coordinates: Coordinates
    columns: dict[str, Float[np.ndarray, " samples"]]

    @classmethod
    def of(cls, bounds: Bounds, kernel: Kernel, rows: Any = None) -> "Decay":
        """In the kernel's precision. It was made for these `rows` of the protocol, which by default are `padded`."""
        rows = padded(bounds) if rows is None else rows
        columns = {name: values[rows] for name, values in Samples.of(bounds.model, bounds.protocol).columns.items()}
        return cls(bounds.model, kernel, *with_precision((bounds.coordinates, columns), kernel.times.dtype))

    @classmethod
    def exact(cls, bounds: Bounds, rows: Any = ...) -> "Decay":
        """In float64, whichever solver the fit uses."""
        rows = padded(bounds, rows)
        return cls.of(bounds, bounds.model.solvers["contour"].final(kernel_positions(bounds, rows)), rows)

    def __call__(self, x: Sequence[Lanes] | Points, known: Values | None = None) -> tuple[Curves, Jacobian]:
        arguments = self.kernel, self.coordinates, tuple(x)
        inputs = self.columns | (known or {})
        return self.model.tuned_decay(*arguments, inputs) if inputs else self.model.tuned_decay(*arguments)  # type: ignore[call-arg]

    def evaluate(self, x: Points, block: int, known: Values | None = None) -> tuple[Curves, Jacobian]:
        """At any number of points, as NumPy arrays, by a program that takes `block` of them."""
        return in_blocks(functools.partial(_curves, self), block, x, known or {})

    def curves(self, x: Points, block: int, known: Values | None = None) -> Curves:
        """The same without the Jacobian."""
        return in_blocks(lambda *lanes: _curves(self, *lanes)[0], block, x, known or {})


@compiled_fast
def _curves(decay: Decay, x: Points, known: Values) -> tuple[Curves, Jacobian]:
    return decay(x, known)


def padded(bounds: Bounds, rows: Any = ...) -> Int[np.ndarray, " padded"]:
    """These rows of the protocol, with the last repeated. A user's code gets no padding, since it may count them."""
    rows = np.arange(len(bounds.protocol))[rows]
    return rows if bounds.model.has_user_code else pad_positions(rows)


def kernel_positions(bounds: Bounds, rows: Any = None) -> Float[np.ndarray, " padded"]:
    """As fractions of the largest. By default they are those of the `padded` rows."""
    return bounds.protocol.positions[padded(bounds) if rows is None else rows] / bounds.t_max


class Objective(Module):
    """Half the weighted residual sum of squares, as a function of the optimiser's variables."""

    decay: Decay
    linear_part: LinearPart
    likelihood: Likelihood

    @classmethod
    def of(cls, bounds: Bounds, kernel: Kernel, likelihood: Likelihood) -> Self:
        """With the kernel's padding and precision, on the current device."""
        parts = bounds.linear_part(padded(bounds)), likelihood.padded(len(kernel.times))
        return jax.device_put(cls(Decay.of(bounds, kernel), *with_precision(parts, kernel.times.dtype)))

    @property
    def model(self) -> ModelClass:
        return self.decay.model

    def curve(self, x: Points, voxels: Voxels) -> tuple[Curves, Jacobian]:
        """The model's curve in these voxels, and its derivatives."""
        return voxels.known.attenuated(self.decay(x, voxels.known.values))

    @abc.abstractmethod
    def box(self, voxels: Voxels) -> tuple[Points, Points]:
        """The lower and upper bounds of the variables."""

    @abc.abstractmethod
    def __call__(self, x: Points, voxels: Voxels) -> Evaluation:
        """The loss and its derivatives."""


class Projected(Objective):
    """For an unbiased likelihood. The variables are the model's coordinates, and the linear part is at its best."""

    def box(self, voxels: Voxels) -> tuple[Points, Points]:
        return voxels.lower, voxels.upper

    def __call__(self, x: Points, voxels: Voxels) -> Evaluation:
        data = self.likelihood.weigh(voxels.signal)
        return self.linear_part.project(*self.curve(x, voxels), data, voxels.linear_limits)


class Joint(Objective):
    """For any likelihood. The variables are the model's coordinates, followed by the linear part's coefficients.

    With r = √w (mean(S) − data) and J for its Jacobian, the loss is rᵀr/2, the gradient Jᵀr and the curvature JᵀJ.
    """

    def join(self, x: Points, coefficients: Coefficients) -> Points:
        rows = [*x, *(coefficients[name] for name in self.linear_part.declared)]
        return x.__array_namespace__().stack(rows)

    def split(self, variables: Points) -> tuple[Points, Coefficients]:
        size = self.model.dimensions()
        return variables[:size], dict(zip(self.linear_part.declared, variables[size:], strict=True))

    def box(self, voxels: Voxels) -> tuple[Points, Points]:
        lows, highs = ({name: ends[side] for name, ends in voxels.linear_limits.items()} for side in (0, 1))
        return self.join(voxels.lower, lows), self.join(voxels.upper, highs)

    def __call__(self, x: Points, voxels: Voxels) -> Evaluation:
        (point, coefficients), linear = self.split(x), self.linear_part
        curve, curve_jacobian = self.curve(point, voxels)
        data = self.likelihood.weigh(voxels.signal)
        mean, derivative = self.likelihood.mean(linear.signal(coefficients, curve), voxels.sigma)
        residual, by_signal = data.root_weights * mean - data.values, data.root_weights * derivative
        by_coordinate, by_coefficient = linear.jacobian(coefficients, curve, curve_jacobian)
        columns = stacked([by_signal * jnp.asarray(column) for column in (*by_coordinate, *by_coefficient.values())])
        gradient = total_of_product(columns, residual[None])
        curvature = total_of_product(columns[:, None], columns[None])
        return Evaluation(0.5 * total(residual * residual), *fusion_barrier((gradient, curvature)))
