"""The peer of the three default models: section 3.3 of the paper, for one voxel, in SciPy.

A monoexponential fit comes first, and then a fractional one. The tempered model is fitted within 70–130% of their
values, with ω starting from 10 in [0, 250] and ρ from 0.1 in [0, 1].
"""

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares

# Each parameter's lowest value, highest value and typical size, for a signal with a peak of 1 and times in seconds.
_PARAMETERS = {
    "A0": (0, 10, 1),
    "T2": (1e-4, 10, 0.03),
    "C": (0, 1, 0.1),
    "alpha": (0.3, 1, 1),
    "omega": (0, 250, 50),
    "rho": (0, 1, 1),
}


def _signal(te, A0, T2, C, alpha=None, omega=0.0, rho=0.0):
    if alpha is None:
        return A0 * np.exp(-te / T2) + C
    return A0 * np.exp(-rho * te) * abs(mittag_leffler(-(1 / T2 + 1j * omega) * te**alpha, alpha, 1.0)) + C


def _fit(te, data, start, ranges=None):
    """The values by name, and the mean squared error."""
    lows, highs, sizes = np.array([_PARAMETERS[name] for name in start], float).T
    for place, (low, high) in enumerate(ranges or ()):
        lows[place], highs[place] = low, high
    found = least_squares(
        lambda values: _signal(te, *values) - data,
        list(start.values()),
        bounds=(lows, highs),
        x_scale=sizes,
        ftol=1e-7,
        xtol=1e-7,
    )
    return dict(zip(start, found.x, strict=True)), np.mean(found.fun**2)


def fit_voxel(te, signal):
    """The MSEs of the monoexponential, the fractional and the tempered fit."""
    data = signal / signal.max()
    mono, mono_mse = _fit(te, data, {"A0": 1.0, "T2": 0.03, "C": 0.01})
    fractional, fractional_mse = _fit(te, data, mono | {"alpha": 0.95})
    centre = mono | {"C": max(mono["C"], 1e-9), "alpha": fractional["alpha"]}
    ranges = [(0.7 * value, min(1.3 * value, 1) if name == "alpha" else 1.3 * value) for name, value in centre.items()]
    _, tempered_mse = _fit(te, data, centre | {"omega": 10.0, "rho": 0.1}, ranges)
    return signal.max() ** 2 * np.array([mono_mse, fractional_mse, tempered_mse])
