import tracemalloc

import numpy as np
import pytest
from support import TE

import fitting
from benchmarks.scanner import one_tissue
from fitting.phase.linearised import Linearised
from fitting.phase.planes import curvature

EXPONENTIAL = {"omega": 0, "alpha": 1, "rho": 0}
UNEVEN = np.array([2, 4, 7, 11, 16, 22, 29, 37, 46, 56, 67, 79, 92]) / 1000


def frequency_errors(has_errors=True, T2prime=0.04, fitted=(), **scanner):
    scan, frequency = one_tissue(0, **EXPONENTIAL, T2prime=T2prime, has_errors=has_errors, **scanner)
    fit = fitting.fit(scan, models="mono", **dict(fitted))["mono"]
    return fit.params["frequency"] - frequency, fit


@pytest.mark.parametrize("echo", [0, 1, 7, 14])
def test_one_stray_echo_does_not_move_the_field(echo):
    errors, fit = frequency_errors(offsets=3.0 * (np.arange(len(TE)) == echo))
    assert abs(np.median(errors)) < 0.3
    assert np.median(fit.mse) < 10**2


@pytest.mark.parametrize("size", [1.2, -1.2])
def test_a_large_bipolar_offset_does_not_move_the_field_and_its_alias_is_named(size):
    with pytest.warns(fitting.FitWarning, match="147 Hz away"):
        errors, _ = frequency_errors(offsets=size * (-1.0) ** np.arange(len(TE)))
    assert abs(np.median(errors)) < 0.3


@pytest.mark.slow
def test_a_field_outside_the_band_of_uneven_echoes_is_named_and_the_advice_works():
    with pytest.warns(fitting.FitWarning, match=r"near 3[67]\d Hz, outside the band.*--bounds frequency=1[12]\d:6"):
        frequency_errors(te=UNEVEN, centre=370)
    errors, _ = frequency_errors(te=UNEVEN, centre=370, fitted={"bounds": {"frequency": (120, 620)}})
    assert np.median(abs(errors)) < 0.3


@pytest.mark.parametrize("has_errors", [False, True])
def test_the_frequency_of_a_short_decay_is_covered(has_errors):
    errors, fit = frequency_errors(has_errors, T2prime=0.005)
    assert np.mean(abs(errors) < 1.96 * fit.sd["frequency"]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize(("omega", "alpha", "T2prime"), [(15, 0.9, 0.045), (70, 0.8, 0.08)])
def test_the_precession_of_one_tissue_is_covered(omega, alpha, T2prime, has_errors):
    scan, _ = one_tissue(0, omega, alpha, T2prime, has_errors)
    found = fitting.fit(scan, models=["mono", "tempered"], posterior=True)["tempered"].posterior["omega"]
    assert np.mean((found.low < omega) & (omega < found.high)) > 0.9
    if not has_errors or omega == 70:
        assert np.median(found.median) == pytest.approx(omega, abs=6)


def test_the_curvature_is_the_sum_of_the_voxels_and_needs_no_matrix_for_each():
    rng, (voxels, echoes) = np.random.default_rng(0), (300, 128)
    stiffness, absorbed, design = rng.random((voxels, echoes)), rng.random((voxels, echoes, 3)), rng.random((voxels, 2))
    weights = rng.random(voxels)
    tracemalloc.start()
    found = curvature(Linearised(None, stiffness, absorbed, *[None] * 5), weights, design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    each = stiffness[:, None] * np.eye(echoes) - absorbed @ absorbed.swapaxes(1, 2)
    np.testing.assert_allclose(
        found, np.einsum("v,vef,va,vb->eafb", weights, each, design, design, optimize=True).reshape(256, 256)
    )
    assert peak < each.nbytes / 10
