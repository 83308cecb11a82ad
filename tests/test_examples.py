"""The examples in the docstrings and the manual give the right values. `make docs` runs the notebooks."""

import doctest
import importlib
import math
import pkgutil
import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, python_blocks, series, volume

import fitting
import jaxtemper

pytestmark = pytest.mark.slow


def test_docstrings():
    modules = [m.name for p in (jaxtemper, fitting) for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules if not name.endswith("__main__")]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.fixture
def example(command, tmp_path, monkeypatch, capsys):
    """Runs a page's commands and its first Python example, and gives that example's variables.

    The tutorial, the README's loop and the pages' later examples have tests elsewhere.
    """
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")

    def run(page):
        text, variables = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), {}
        for block in re.findall(r"```sh\n(.*?)```", text.replace("\\\n", ""), re.DOTALL):
            for line in block.splitlines():
                command(*shlex.split(line)[1:])
        exec(python_blocks(f"docs/{page}.md")[0], variables)
        printed = capsys.readouterr().out
        assert not re.search(r"\bnan\b", printed)
        return SimpleNamespace(**variables, printed=printed)

    return run


def numbers(line):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", line)]


def median_error(found, truth):
    """Relative, over the voxels that have a true value."""
    found, truth = volume(found), volume(truth)
    return np.median(abs(found[truth > 0] / truth[truth > 0] - 1))


def test_diffusion(example):
    shells, alpha = map(numbers, example("diffusion").printed.splitlines())
    assert shells == [0, 500, 1000, 2000, 3000, 5000, *[6] * 6]
    assert alpha == pytest.approx([0.75], abs=0.01)
    assert median_error("out/qdi_D.nii.gz", "simulated/truth_D.nii.gz") < 0.05


def test_fitting(example):
    run = example("fitting")
    alpha, deviation, best = numbers(run.printed)
    assert alpha == pytest.approx(0.9, abs=0.01)
    assert deviation == pytest.approx(run.result["tempered"].params["alpha"].std(), rel=0.3)
    assert best == run.result.codes["tempered"]


def test_models(example):
    assert numbers(example("models").printed) == pytest.approx([0.8, 0.8], abs=1e-5)


def test_phase(example):
    run = example("phase")
    omega, frequency = numbers(run.printed)
    assert abs(omega + 70) < 3 * run.fit.sd["omega"] < 15
    assert abs(frequency - 20) < 3 * run.fit.sd["frequency"] < 3


def test_posterior(example):
    """The truth is an exponential, whose α is 1."""
    median, low, high, information, probability_of_mono = numbers(example("posterior").printed)
    assert 0.95 < low < median < high <= 1
    assert information > 0.5 and probability_of_mono > 0.5


def test_protocols(example):
    assert numbers(example("protocols").printed) == pytest.approx([0.9, 1.4], rel=1e-5)


def test_sensitivity(example):
    run = example("sensitivity")

    def signal(A0, T2prime, alpha, C):
        return np.array([A0 * float(series(-(t**alpha) / T2prime, alpha)) + C for t in run.te])

    for crb, alpha in zip(run.study.crb, (0.7, 0.9), strict=True):
        point = np.array([1, 0.04, alpha, 0])
        jacobian = np.array([signal(*point + step) - signal(*point - step) for step in 1e-6 * np.eye(4)]) / 2e-6
        np.testing.assert_allclose(crb, 0.01 * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T))), rtol=1e-4)
    assert run.design.gain > 1 and np.diff(run.design.te).min() > 0.002 - 1e-9

    # At an exact fit, the derivatives by the signal are the pseudo-inverse of the Jacobian.
    decay = np.exp(-run.te / 0.015)
    by_signal = np.linalg.pinv(np.c_[decay, 100 * run.te / 0.015**2 * decay, np.ones(30)])[1]
    np.testing.assert_allclose(numbers(run.printed)[-30:], by_signal, rtol=1e-4)


def test_solver(example):
    solution, derivative, bloch, *_ = map(numbers, example("solver").printed.splitlines())

    def exact(alpha):
        return np.exp(-0.5) * float(series(-2, alpha))

    assert solution == pytest.approx([exact(0.8), exact(0.8), (exact(0.8001) - exact(0.7999)) / 2e-4], rel=1e-6)
    assert derivative == pytest.approx([2 / math.gamma(2.5)], rel=1e-3)
    assert bloch[3:] == pytest.approx(bloch[:3], abs=1e-3)


def test_spectrum(example):
    assert numbers(example("spectrum").printed) == [0.145, 180]


def test_t1(example):
    assert numbers(example("t1").printed) == pytest.approx([0.8, 1.9], rel=1e-5)
    assert median_error("out/ir/ir_T1.nii.gz", "recovery/truth_T1.nii.gz") < 0.03
    assert median_error("out/vfa/vfa_T1.nii.gz", "flips/truth_T1.nii.gz") < 0.03


def test_training(example):
    run = example("training")
    assert run.model.raw.shape == (100, 5) and "C" not in run.model.names
    assert numbers(run.printed)[-3:] == pytest.approx([100, 30, 0.85])
    np.testing.assert_allclose(run.model("soe"), run.start(run.te), atol=1e-3)
