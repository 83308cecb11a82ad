"""A new axis, linear part or likelihood is one class, and the engine needs no word of it."""

import dataclasses
from typing import ClassVar

import numpy as np
import pytest
from fitting.axes import Axis, EchoTimes
from fitting.execution.passes import fit_voxels
from scipy.optimize import least_squares
from support import TE, decays

import fitting
from fitting.execution.resources import Resources
from fitting.likelihoods import Likelihood
from fitting.linear import AmplitudeAndOffset
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan


def maps_of(plan, signals):
    return fit_voxels(plan, signals, Resources(workers=1), np.float64).maps


def scipy_fit(residuals, start):
    return least_squares(residuals, start, x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


class Doses(Axis):
    name = "te"  # so that the relaxation models accept it
    quantity, sample, samples = "dose", "dose", "doses"
    unit, display_unit, display_factor = "Gy", "Gy", 1
    default_models, default_fix = ("mono",), {"C": 0}


def test_an_axis_with_weights():
    doses, counts = 1000 * TE[::-1], np.arange(1, 16)
    signals = decays(3)[0][:, ::-1]
    maps = maps_of(Plan.checked(Doses.checked(doses, counts), Choices()), signals)
    for signal, *found in zip(signals, maps["mono_A0"], maps["mono_T2"], strict=True):
        expected = scipy_fit(lambda p, s=signal: np.sqrt(counts) * (p[0] * np.exp(-doses / p[1]) - s), [1, 20])
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(fitting.InputError, match="needs at least 4 doses"):
        Plan.checked(Doses.checked([1, 2, 3]), Choices(["fractional"]))


class Saturating(Likelihood):
    """A receiver that compresses signals as they near `sigma`."""

    def mean(self, signal, sigma):
        compressed = signal.__array_namespace__().tanh(signal / sigma[None])
        return compressed * sigma[None], 1 - compressed**2

    def without_bias(self, data, sigma):
        return np.arctanh(data / sigma) * sigma


@dataclasses.dataclass(frozen=True)
class SaturatingPlan(Plan):
    @property
    def likelihood(self):
        return Saturating(np.ones((len(self.axis), 1)))


@pytest.mark.slow
def test_a_likelihood():
    signals = np.tanh(1.5 * np.exp(-TE / np.array([[0.01], [0.03]])))
    plan = Plan.checked(EchoTimes.checked(TE), Choices(["mono"], sigma=1.0))
    maps = maps_of(
        SaturatingPlan(**{field.name: getattr(plan, field.name) for field in dataclasses.fields(Plan)}), signals
    )
    np.testing.assert_allclose([maps["mono_A0"], maps["mono_T2"]], [[1.5, 1.5], [0.01, 0.03]], rtol=1e-6)


class Absorption(AmplitudeAndOffset):
    """S = C − A0 · curve: a dip below a baseline. It is the usual linear part, with the curve turned over."""

    def signal(self, coefficients, curve):
        return super().signal(coefficients, -curve)

    def jacobian(self, coefficients, curve, curve_jacobian):
        return super().jacobian(coefficients, -curve, [-column for column in curve_jacobian])

    def solve(self, curve, data, limits):
        return super().solve(-curve, data, limits)

    def project(self, curve, jacobian, data, limits):
        return super().project(-curve, [-column for column in jacobian], data, limits)


class Dip(fitting.Mono):
    name: ClassVar = "dip"
    linear_part: ClassVar = Absorption()


@pytest.mark.slow
def test_a_linear_part():
    signals = 500 - 300 * np.exp(-TE / np.array([[0.01], [0.03]]))
    maps = maps_of(Plan.checked(EchoTimes.checked(TE), Choices([Dip], bounds={"C": (0, np.inf)})), signals)
    found = [maps[f"dip_{name}"] for name in ("A0", "T2", "C")]
    np.testing.assert_allclose(found, [[300, 300], [0.01, 0.03], [500, 500]], rtol=1e-6)
