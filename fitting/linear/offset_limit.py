"""How large C may be, unless the user says.

C stands for background noise. Where a curve has not reached a floor, a free C is an extrapolation that takes the
signal, and a long decay comes out as a short one on a high pedestal. So each voxel gets an upper bound on C, from its
own data and the same for all models: the larger of two allowances, each of which fades in smoothly.

1. Where the curve has levelled off, C may take the whole tail. That is when exponentials with a free offset need
   several time constants to span the train, and the signal has really fallen.
2. Elsewhere C may be just so large that it changes a plain exponential's T2 by a few per cent, and is 0 for a decay
   that is slow beside the train.

The exponentials are averaged over a grid of rates by their likelihood, so the bound is a smooth function of the data.
For a curve that rises, both allowances vanish.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..common.arrays import Curves, Lanes
from ..dictionary import products
from ..likelihoods import Gaussian
from ..runtime.compiled import compiled
from ..runtime.fusion import fusion_barrier, total
from .amplitude_and_offset import CurveMoments, DataMoments, amplitude_for, best_coefficients, squared_error

# Each pair is where an allowance begins, and where it is whole. A depth is the train's span in time constants.
_LEVELLED_DEPTH = (2.1, 3.4)
_LEVELLED_FALL = (0.2, 0.4)
_DECAYING_DEPTH = (0.6, 1.5)
_TAIL_MARGIN = 1.5
_HARMLESS_CHANGE = 0.08

_DEPTHS = np.geomspace(0.05, 200, 48)
# In peaks. Without a floor under the noise, precise data would pick out single points of the grid.
_LEAST_NOISE = 0.02

RULE = (
    "C was bounded in each voxel, alike for all models: it was free where the curve had levelled off (fading in as an "
    f"exponential with an offset spanned {_LEVELLED_DEPTH[0]} to {_LEVELLED_DEPTH[1]} time constants and the signal "
    f"fell by {_LEVELLED_FALL[0]:.0%} to {_LEVELLED_FALL[1]:.0%}), and was elsewhere at most what changes a plain "
    f"exponential's T2 by {_HARMLESS_CHANGE:.0%}, fading to 0 as the train spanned {_DECAYING_DEPTH[1]} to "
    f"{_DECAYING_DEPTH[0]} of its time constants"
)


@compiled
def offset_limit(signal: Curves, te: Float[Array | np.ndarray, " samples"]) -> Lanes:
    """For signals with a peak of 1, at increasing times. A sample that is NaN has no weight."""
    elapsed = (te - te[0]) / (te[-1] - te[0])
    data = Gaussian(root_weights=jnp.ones((len(te), 1), signal.dtype)).weigh(signal)
    weight, moments = data.root_weights, jax.tree.map(lambda lanes: lanes[None], DataMoments.of(data))
    depths = jnp.asarray(_DEPTHS, signal.dtype)[:, None]
    curves = jnp.exp(-depths * elapsed[None])

    def summed(rows: Array, values: Curves) -> Float[Array, "depths voxels"]:
        return products(rows.T, values)

    # Least squares for every depth and voxel, without an offset and then with one that is not negative.
    samples, curve_sum, square = moments.weight, summed(curves, weight), summed(curves**2, weight) + 1e-12
    exponentials = CurveMoments.from_sums(curve_sum, square, summed(curves, data.values), moments)
    plain = {"A0": amplitude_for(0.0, exponentials, moments).clip(0), "C": 0.0}
    free = best_coefficients(exponentials, moments, dict.fromkeys(plain, (0, np.inf)))
    plain_error, error = (squared_error(fit, exponentials, moments) for fit in (plain, free))
    plain_amplitude, tails = plain["A0"], free["A0"] * curves[:, -1:] + free["C"]

    error, plain_error, tails = fusion_barrier((error, plain_error, tails))
    chances = _likelihoods(error, samples)
    log_depth = total(chances * jnp.log(depths))
    doubt = jnp.sqrt(total(chances * (jnp.log(depths) - log_depth[None]) ** 2) + 1e-9)
    tail = total(chances * tails)
    levelled = _fade_in(jnp.exp(log_depth - doubt), *_LEVELLED_DEPTH) * _fade_in(1 - tail, *_LEVELLED_FALL)

    # An offset C changes a plain exponential's log T2 by C · Σj / Σj², where j is the signal's derivative by log T2,
    # less its projection onto the curve. `first` to `third` are the sums of t·c, t·c² and t²·c² that this needs.
    first, second = summed(curves * elapsed[None], weight), summed(curves**2 * elapsed[None], weight)
    third = summed(curves**2 * elapsed[None] ** 2, weight)
    stiffness = plain_amplitude * depths * (third - second**2 / square).clip(0)
    harmless = _HARMLESS_CHANGE * stiffness / ((first - second * curve_sum / square).clip(0) + 1e-9)
    harmless = total(_likelihoods(plain_error, samples) * harmless * _fade_in(depths, *_DECAYING_DEPTH))
    return jnp.maximum(_TAIL_MARGIN * levelled * tail, jnp.where(harmless > 1e-6, harmless, 0)).clip(0, 1)


def _likelihoods(errors: Float[Array, "depths voxels"], samples: Array) -> Float[Array, "depths voxels"]:
    """Normalised over the depths. With the noise level unknown, each is its squared error to the power −(n − 3)/2."""
    spare = (samples - 3).clip(1)
    return jax.nn.softmax(-spare / 2 * jnp.log(errors.clip(0) + spare * _LEAST_NOISE**2), axis=0)


def _fade_in(value: Array, begins: float, whole: float) -> Lanes:
    x = ((value - begins) / (whole - begins)).clip(0, 1)
    return x * x * (3 - 2 * x)
