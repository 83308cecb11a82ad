"""A column, a step, a likelihood or a linear part is added from outside the package, which needs no word of it."""

from typing import ClassVar

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import TE, decays, save, small_scan

import fitting
from fitting import Data, Protocol
from fitting.execution.resources import Resources
from fitting.io.readers import Wanted
from fitting.io.reading import Overlays
from fitting.likelihoods import Likelihood
from fitting.linear import AmplitudeAndOffset
from fitting.pipeline import FITTING, PREPARATION, through
from fitting.planning.choices import Choices
from fitting.steps.run import Run
from fitting.workflows.fit import FitOptions
from fitting.workflows.volume import fit_files


@fitting.model(width=fitting.Parameter(10.0, 1000.0, "Hz", log=True))
def line_shape(offset, width):
    return 1 / (1 + (offset / width) ** 2)


class Saturating(Likelihood):
    """A receiver that compresses signals as they near `sigma` times `headroom`."""

    headroom: float = 1.0

    def mean(self, signal, sigma):
        top = self.headroom * sigma[None]
        compressed = signal.__array_namespace__().tanh(signal / top)
        return compressed * top, 1 - compressed**2

    def without_bias(self, data, sigma):
        return np.arctanh(data / (self.headroom * sigma)) * self.headroom * sigma


def subtract_the_dark_current(run):
    return run.with_data(signals=run.data.signals - 0.25).noting("the dark current was subtracted")


def add_the_area(run):
    return run.with_maps({"area": np.pi * run.maps["line_shape_A0"] * run.maps["line_shape_width"]})


@pytest.mark.slow
def test_a_column_a_step_and_a_likelihood_together():
    offsets, widths = np.linspace(200, -400, 13), np.array([50.0, 120.0])
    signals = 2 * np.tanh(3 / (1 + (offsets / widths[:, None]) ** 2) / 2) + 0.25
    first = Run.of(Data(signals, Protocol.of({"offset": offsets})), Choices([line_shape], noise=Saturating(1.0, 2.0)))
    run = through(first, (*PREPARATION, subtract_the_dark_current, *FITTING, add_the_area))
    np.testing.assert_allclose(run.maps["area"], 3 * np.pi * widths, rtol=1e-6)
    np.testing.assert_allclose(run.result()["line_shape"].predict(), signals - 0.25, rtol=1e-6)
    assert run.notes == ("the dark current was subtracted",)


@pytest.mark.slow
def test_a_likelihood_stores_itself(tmp_path):
    clean, t2 = small_scan()
    signals = 900 * np.tanh(clean / 900)
    scan = save(tmp_path / "scan.nii", signals, {"EchoTime": TE.tolist()})
    labels = save(tmp_path / "labels.nii", (t2 == t2.max()).astype(np.uint8))
    choices = Choices(["mono"], fix={"C": 0}, noise=Saturating(9.0, 100.0), posterior=True)
    fit_files(
        [scan], tmp_path / "out", FitOptions(Wanted(), choices, Resources(), [], True, False), Overlays(labels=labels)
    )
    fit = fitting.load(tmp_path / "out")["mono"]
    assert fit.likelihood == Saturating(9.0, 100.0)
    np.testing.assert_allclose(fit.predict(), signals, rtol=1e-4)
    assert ((fit.posterior["T2"].low < t2) & (t2 < fit.posterior["T2"].high)).all()
    assert "the likelihood saturating" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_protocols_weights_count():
    counts, signals = np.arange(1, 16), decays(3)[0][:, ::-1]
    found = fitting.fit(signals, protocol=Protocol.of({"te": TE[::-1]}, counts), models=["mono"], fix={"C": 0})["mono"]
    for signal, *values in zip(signals, found.params["A0"], found.params["T2"], strict=True):

        def residuals(p, signal=signal):
            return np.sqrt(counts) * (p[0] * np.exp(-TE[::-1] / p[1]) - signal)

        expected = least_squares(residuals, [1, 0.02], x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
        np.testing.assert_allclose(values, expected, rtol=1e-4)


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
    maps = fitting.fit(signals, TE, [Dip], bounds={"C": (0, np.inf)}).maps
    found = [maps[f"dip_{name}"] for name in ("A0", "T2", "C")]
    np.testing.assert_allclose(found, [[300, 300], [0.01, 0.03], [500, 500]], rtol=1e-6)
