"""Water and fat, whose several resonances bend the phase and make the magnitude beat, as precession does."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...common.parameter import Parameter, relaxation_time
from ...data.data import MHZ_PER_TESLA
from ..coordinates import Candidates
from ..formula import model

# The six peaks of Hamilton et al. (2011): the shift from water in ppm, and the share.
_SHIFTS = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
_SHARES = np.array([0.088, 0.700, 0.120, 0.006, 0.039, 0.047])
_BANDS = 4


def _starts(coordinates: Any, lower: np.ndarray, upper: np.ndarray, times: np.ndarray) -> Candidates:
    """One from each band of the fraction, so that a solution and its swap are both tried."""
    fractions = np.linspace(lower[1], upper[1], 6 * _BANDS).reshape(_BANDS, -1, 1)
    points = np.stack(np.broadcast_arrays(np.linspace(lower[0], upper[0], 40), fractions), axis=-1)
    return Candidates(points.reshape(_BANDS, -1, 2), always=_BANDS, best=0)


def _limits(known: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    return {"fraction": (0.5 * (known["dominant"] > 0.5), 1 - 0.5 * (known["dominant"] < -0.5))}


@model(
    T2=relaxation_time(),
    fraction=Parameter(0.0, 1.0, domain=(0.0, 1.0)),
    known={"dominant": 0},
    limits_from_known=_limits,
    contains={"mono": {"fraction": 0}},
    starts=_starts,
    decay_time_is="T2",
    along="te",
    equation="|1 − fraction + fraction · six peaks of fat| exp(−t/T2)",
    reference="Hamilton et al., 2011",
)
def water_fat(
    t: Array, T2: Array, fraction: Array, dominant: Array, field_strength: float = 3.0, sign: int = 1
) -> Array:
    """`fraction` is fat's share of the signal, and `field_strength` is in tesla. `sign` is 1 where fat's phase falls
    behind water's, and −1 in the other convention. `dominant` is 1 in voxels that are known to be mostly fat, −1 in
    those that are mostly water, and otherwise 0."""
    turns = 2 * np.pi * sign * MHZ_PER_TESLA * field_strength * t[:, None] * _SHIFTS[None].astype(t.dtype)
    real, imaginary = ((part(turns) * _SHARES[None].astype(t.dtype)).sum(1) for part in (jnp.cos, jnp.sin))
    return jnp.exp(-t / T2) * (1 + fraction * (real - 1)) + 1j * (jnp.exp(-t / T2) * fraction * imaginary)
