"""The least-squares objective of a batch of voxels, with its gradient and Gauss–Newton curvature."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..coordinates import Coordinates
from ..kernels import Curves, Kernel, Lanes
from ..models import SignalModel
from ..rician import expected_magnitude

Point = tuple[Lanes, ...]


class Voxels(NamedTuple):
    """The bounds are on the model's coordinates, then on A0 and C. `sigma` is the Rician noise level."""

    signal: Float[Any, "echoes lanes"]
    lower: Float[Any, "parameters lanes"]
    upper: Float[Any, "parameters lanes"]
    sigma: Float[Any, " lanes"]


class Evaluation(NamedTuple):
    loss: Lanes
    gradient: Point
    curvature: tuple[Point, ...]  # the rows of its lower triangle


class Objective(eqx.Module):
    model: type[SignalModel] = eqx.field(static=True)
    kernel: Kernel
    coordinates: Coordinates

    def decay(self, x: Sequence[Lanes]) -> tuple[Curves, list[Curves]]:
        return self.model.tuned_decay(self.kernel, self.coordinates, tuple(x))

    def __call__(self, x: Point, voxels: Voxels) -> Evaluation:
        """Half the residual sum of squares, with A0 and C at their best for `x` (variable projection)."""
        curve, slopes = self.decay(x)
        amplitude, offset = best_amplitude_and_offset(curve, voxels)
        residual = amplitude[None] * curve + offset[None] - voxels.signal

        # Whatever a free A0 or C would absorb is taken out of the curvature (Kaufman's approximation).
        echoes = len(curve)
        free_amplitude = (amplitude > voxels.lower[-2]) & (amplitude < voxels.upper[-2])
        per_offset = jnp.where((offset > voxels.lower[-1]) & (offset < voxels.upper[-1]), 1 / echoes, 0).astype(
            curve.dtype
        )
        mean = per_offset * total(curve)
        per_amplitude = jnp.where(free_amplitude, 1 / _positive(total(curve * curve) - echoes * mean * mean), 0)
        on_offset = [total(slope) for slope in slopes]
        on_curve = [total(slope * curve) - mean * summed for slope, summed in zip(slopes, on_offset, strict=True)]

        def curvature(i: int, j: int) -> Lanes:
            absorbed = per_offset * on_offset[i] * on_offset[j] + per_amplitude * on_curve[i] * on_curve[j]
            return amplitude * amplitude * (total(slopes[i] * slopes[j]) - absorbed)

        return Evaluation(
            0.5 * total(residual * residual),
            tuple(amplitude * total(slope * residual) for slope in slopes),
            tuple(tuple(curvature(i, j) for j in range(i + 1)) for i in range(len(x))),
        )


class RicianObjective(Objective):
    """Compares the data with the expected magnitude. That is not linear in A0 and C, so they are the last of `x`."""

    def __call__(self, x: Point, voxels: Voxels) -> Evaluation:
        curve, slopes = self.decay(x[:-2])
        magnitude, gain = expected_magnitude(x[-2][None] * curve + x[-1][None], voxels.sigma[None])
        columns = [*(gain * x[-2][None] * slope for slope in slopes), gain * curve, gain]
        residual = magnitude - voxels.signal
        return Evaluation(
            0.5 * total(residual * residual),
            tuple(total(column * residual) for column in columns),
            tuple(tuple(total(a * b) for b in columns[: i + 1]) for i, a in enumerate(columns)),
        )


def best_amplitude_and_offset(curve: Any, voxels: Voxels) -> tuple[Any, Any]:
    """The exact bounded optimum: first with C's bounds alone, then, by convexity, with A0 clipped. NumPy or JAX."""
    echoes = len(curve)
    curve_sum, signal_sum = total(curve), total(voxels.signal)
    square, overlap = total(curve * curve), total(curve * voxels.signal)

    def offset_for(amplitude: Lanes) -> Lanes:
        return ((signal_sum - amplitude * curve_sum) / echoes).clip(voxels.lower[-1], voxels.upper[-1])

    unbounded = (echoes * overlap - curve_sum * signal_sum) / _positive(echoes * square - curve_sum * curve_sum)
    amplitude = (overlap - offset_for(unbounded) * curve_sum) / _positive(square)
    amplitude = amplitude.clip(voxels.lower[-2], voxels.upper[-2])
    return amplitude, offset_for(amplitude)


def total(curves: Any) -> Any:
    """The sum over echoes."""
    if isinstance(curves, np.ndarray):
        return curves.sum(0)
    # On a CPU, XLA's matrix product is several times faster than its reduction along the first axis.
    return jnp.matmul(jnp.ones(len(curves), curves.dtype), curves, precision="highest")


def _positive(x: Lanes) -> Lanes:
    return x.clip(1e-30)
