"""A new axis, linear part or likelihood is one class, and the engine needs no word of it."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import TE, decays

import fitting
from fitting.axes import Axis, EchoTimes
from fitting.dictionary import products
from fitting.execution.passes import fit_voxels
from fitting.execution.resources import Resources
from fitting.likelihoods import Likelihood
from fitting.linear import Evaluation, LinearPart
from fitting.models import SignalModel
from fitting.planning.choices import Choices
from fitting.planning.plan import Plan


def maps_of(plan, signals):
    return fit_voxels(plan, signals, Resources(workers=1), np.float64).maps


def scipy_fit(residuals, start):
    return least_squares(residuals, start, x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


class Doses(Axis):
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


class TwoChannels(LinearPart):
    """S = (a + ib) · curve, with the real and imaginary parts in neighbouring rows."""

    declared: ClassVar = dict.fromkeys("ab", fitting.Parameter(-10.0, 10.0, "arbitrary"))

    def default_limits(self, scale, faintest):
        return dict.fromkeys("ab", (-10 * scale.peak, 10 * scale.peak))

    def signal(self, coefficients, curve):
        return coefficients["a"][None] * curve + coefficients["b"][None] * times_i(curve)

    def jacobian(self, coefficients, curve, curve_jacobian):
        return [self.signal(coefficients, column) for column in curve_jacobian], {"a": curve, "b": times_i(curve)}

    def solve(self, curve, data, limits):
        curve = data.root_weights * curve
        return {name: (c * data.values).sum(0) / (curve**2).sum(0) for name, c in (("a", curve), ("b", times_i(curve)))}

    def project(self, curve, jacobian, data, limits):
        best = self.solve(curve, data, limits)
        residual = data.root_weights * self.signal(best, curve) - data.values
        columns = data.root_weights[None] * jnp.stack(self.jacobian(best, curve, jacobian)[0])
        gradient, curvature = (columns * residual[None]).sum(1), (columns[None] * columns[:, None]).sum(2)
        return Evaluation((residual**2).sum(0) / 2, gradient, curvature)

    def match(self, dictionary, data, limits, has_gaps):
        explained = sum(products(data.values, c) ** 2 for c in (dictionary.curves, times_i(dictionary.curves)))
        return (data.values**2).sum(0)[:, None] - explained / dictionary.squared_norms


def times_i(rows):
    return rows.__array_namespace__().stack([-rows[1::2], rows[::2]], axis=1).reshape(rows.shape)


class ComplexMono(SignalModel):
    name: ClassVar = "complex_mono"
    declared: ClassVar = fitting.Mono.declared
    linear_part: ClassVar = TwoChannels()
    values_per_sample: ClassVar = 2
    many_minima: ClassVar = False
    decay_time_is: ClassVar = "T2"

    a: Any
    T2: Any
    b: Any

    def decay(self, te, solver):
        return jnp.exp(-te / self.T2)

    @staticmethod
    def tuned_decay(kernel, coordinates, x):
        elapsed = kernel.times * coordinates.t_max * jnp.exp(-x[0])[None]
        curve = jnp.stack([jnp.exp(-elapsed), 0 * elapsed], axis=1).reshape(-1, len(x[0]))
        return curve, [elapsed.repeat(2, axis=0) * curve]


@pytest.mark.slow
def test_a_complex_amplitude():
    signals = np.array([[300 - 400j], [-20 + 5j]]) * np.exp(-TE / np.array([[0.01], [0.03]]))
    maps = maps_of(Plan.checked(EchoTimes.checked(TE), Choices([ComplexMono], clipped_at=None)), signals.view(float))
    found = [maps[f"complex_mono_{name}"] for name in ("a", "b", "T2")]
    np.testing.assert_allclose(found, [[300, -20], [-400, 5], [0.01, 0.03]], rtol=1e-6)
