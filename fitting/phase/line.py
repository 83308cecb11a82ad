"""The part of the planes that is a straight line in time. It cannot be told from the field, so it is given back."""

import numpy as np
from jaxtyping import Complex, Float

from ..linear.complex_amplitude import bandwidth, period

Echoes = Float[np.ndarray, " echoes"]

# In radians. An echo that lies further from the others than this counts for less.
OUTLYING = 0.1
# What is usual: an alternation between odd and even echoes, in radians, and a shimmed field's centre, in Hz.
_USUAL_ALTERNATION, _USUAL_CENTRE = 0.1, 20.0
# Uneven echoes can show a field that is so many bandwidths away.
_BANDS = 4


def alternating(times: Echoes) -> Echoes:
    """What a bipolar readout adds to the odd and the even echoes."""
    return (-1.0) ** np.arange(len(times))


def trend(values: Echoes, times: Echoes, strength: Echoes, degree: int) -> tuple[Echoes, Echoes]:
    """A polynomial in time and an alternation, which together fit the values at the strong echoes, and those two
    parts. Reweighting keeps a stray echo from moving them."""
    polynomials = np.polynomial.legendre.legvander(np.interp(times, times[[0, -1]], (-1, 1)), degree)
    basis, weights = np.column_stack([polynomials, alternating(times)]), strength
    for _ in range(20):
        fitted = np.linalg.lstsq(np.sqrt(weights)[:, None] * basis, np.sqrt(weights) * values)[0]
        weights = strength / (1 + ((values - basis @ fitted) / OUTLYING) ** 2)
    return polynomials @ fitted[:-1], basis[:, -1] * fitted[-1]


def typical_frequency(signals: Complex[np.ndarray, "voxels echoes"], times: Echoes) -> float:
    """From the closest echoes, so it lies within their band."""
    gaps = np.diff(times)
    is_close = (gaps > 0) & (gaps < 1.25 / bandwidth(times))
    return float(
        np.angle((signals[:, 1:] * signals[:, :-1].conj())[:, is_close].sum()) / (2 * np.pi * gaps[is_close].mean())
    )


def without_a_line(
    terms: Float[np.ndarray, "echoes 4"], times: Echoes, strength: Echoes, frequency: float
) -> tuple[Float[np.ndarray, "echoes 4"], float]:
    """One slice's terms less their lines, and the field's typical value then. With the lines, that is `frequency`."""
    offsets, frequency = _unwrapped(terms[:, 0], times, strength, frequency)
    terms = np.column_stack([offsets, terms[:, 1:]])
    return terms - np.column_stack([trend(column, times, strength, 1)[0] for column in terms.T]), frequency


def _unwrapped(offsets: Echoes, times: Echoes, strength: Echoes, frequency: float) -> tuple[Echoes, float]:
    """Offsets are known only to whole turns, so their line is the peak of a periodogram, in which the odd and the even
    echoes each have a phase of their own. With even spacing there are two equal peaks, half a band apart. The one with
    the more usual alternation and field is taken."""
    reach = period(times) / 2 or _BANDS * bandwidth(times)
    centres = np.linspace(-reach, reach, 2 * min(int(32 * reach * np.ptp(times)), 2**12) + 1)
    turned = np.exp(1j * (offsets - 2 * np.pi * np.outer(centres - frequency, times)))
    odd, even = (turned[:, first::2] @ strength[first::2] for first in (0, 1))
    height, alternation = abs(odd) + abs(even), np.angle(odd * even.conj()) / 2
    around = np.pad(height, 1)
    is_peak = (height >= around[:-2]) & (height >= around[2:])
    surprise = np.log1p((alternation / _USUAL_ALTERNATION) ** 2) + np.log1p((centres / _USUAL_CENTRE) ** 2)
    best = np.where(is_peak, surprise - 500 * height, np.inf).argmin()
    expected = alternation[best] * alternating(times)
    around_it = turned[best] * np.exp(-1j * (np.angle(odd[best]) - alternation[best] + expected))
    return expected + np.angle(around_it), float(centres[best])
