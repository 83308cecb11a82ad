"""The least-squares objective of a batch of voxels, with its gradient and Gauss–Newton curvature."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..kernels import Curves, Kernel, Lanes
from ..models import Kind
from ..models.coordinates import Coordinates
from ..noise.magnitude import expected_magnitude

Point = tuple[Lanes, ...]


class Voxels(NamedTuple):
    """The bounds are on the model's coordinates, then on A0 and C. `sigma` is the Rician noise level.

    A sample of the signal that is NaN has no weight in the fit.
    """

    signal: Float[Any, "echoes lanes"]
    lower: Float[Any, "parameters lanes"]
    upper: Float[Any, "parameters lanes"]
    sigma: Float[Any, " lanes"]

    def weighted(self, curves: Any) -> Any:
        """`curves`, with 0 at the samples that have no weight. NumPy or JAX."""
        xp = self.signal.__array_namespace__()
        return xp.where(xp.isnan(self.signal), 0, curves)

    def only(self, chosen: Any) -> "Voxels":
        """Those at this index."""
        return Voxels(*(field[..., chosen] for field in self))

    def samples(self) -> Any:
        """How many samples of each voxel count."""
        return total(self.weighted(self.signal.dtype.type(1)))


class Evaluation(NamedTuple):
    loss: Lanes
    gradient: Point
    curvature: tuple[Point, ...]  # the rows of its lower triangle


class Objective(eqx.Module):
    model: Kind = eqx.field(static=True)
    kernel: Kernel
    coordinates: Coordinates

    @property
    def has_user_code(self) -> bool:
        return self.model.has_user_code

    def decay(self, x: Sequence[Lanes]) -> tuple[Curves, list[Curves]]:
        return self.model.tuned_decay(self.kernel, self.coordinates, tuple(x))

    def __call__(self, x: Point, voxels: Voxels) -> Evaluation:
        """Half the residual sum of squares, with A0 and C at their best for `x` (variable projection)."""
        return self.of_curves(*self.decay(x), voxels)

    @staticmethod
    def of_curves(curve: Curves, slopes: list[Curves], voxels: Voxels) -> Evaluation:
        """The same, given the decay and its slopes."""
        curve, slopes = voxels.weighted(curve), [voxels.weighted(slope) for slope in slopes]
        amplitude, offset = best_amplitude_and_offset(curve, voxels)
        residual = voxels.weighted(amplitude[None] * curve + offset[None] - voxels.signal)

        # Whatever a free A0 or C would absorb is taken out of the curvature (Kaufman's approximation).
        samples = voxels.samples()
        free_amplitude = (amplitude > voxels.lower[-2]) & (amplitude < voxels.upper[-2])
        free_offset = (offset > voxels.lower[-1]) & (offset < voxels.upper[-1])
        per_offset = jnp.where(free_offset, 1 / samples, 0)
        mean = per_offset * total(curve)
        per_amplitude = jnp.where(free_amplitude, 1 / _positive(total(curve * curve) - samples * mean * mean), 0)
        on_offset = [total(slope) for slope in slopes]
        on_curve = [total(slope * curve) - mean * summed for slope, summed in zip(slopes, on_offset, strict=True)]

        def curvature(i: int, j: int) -> Lanes:
            absorbed = per_offset * on_offset[i] * on_offset[j] + per_amplitude * on_curve[i] * on_curve[j]
            return amplitude * amplitude * (total(slopes[i] * slopes[j]) - absorbed)

        return Evaluation(
            0.5 * total(residual * residual),
            tuple(amplitude * total(slope * residual) for slope in slopes),
            tuple(tuple(curvature(i, j) for j in range(i + 1)) for i in range(len(slopes))),
        )


class RicianObjective(Objective):
    """Compares the data with the expected magnitude. That is not linear in A0 and C, so they are the last of `x`."""

    channels: int = eqx.field(static=True, default=1)

    def __call__(self, x: Point, voxels: Voxels) -> Evaluation:
        curve, slopes = self.decay(x[:-2])
        magnitude, gain = expected_magnitude(x[-2][None] * curve + x[-1][None], voxels.sigma[None], self.channels)
        residual, gain = voxels.weighted(magnitude - voxels.signal), voxels.weighted(gain)
        columns = [*(gain * x[-2][None] * slope for slope in slopes), gain * curve, gain]
        return Evaluation(
            0.5 * total(residual * residual),
            tuple(total(column * residual) for column in columns),
            tuple(tuple(total(a * b) for b in columns[: i + 1]) for i, a in enumerate(columns)),
        )


def best_amplitude_and_offset(curve: Any, voxels: Voxels) -> tuple[Any, Any]:
    """The exact bounded optimum for a weighted curve: first with C's bounds alone, then, by convexity, with A0
    clipped. NumPy or JAX."""
    samples, signal = voxels.samples(), voxels.weighted(voxels.signal)
    curve_sum, signal_sum = total(curve), total(signal)
    square, overlap = total(curve * curve), total(curve * signal)

    def offset_for(amplitude: Lanes) -> Lanes:
        return ((signal_sum - amplitude * curve_sum) / samples).clip(voxels.lower[-1], voxels.upper[-1])

    unbounded = (samples * overlap - curve_sum * signal_sum) / _positive(samples * square - curve_sum * curve_sum)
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
