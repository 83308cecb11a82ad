"""Phase as it is stored, read back in radians."""

import numpy as np
import pytest
from scipy.io import savemat
from support import SCANS, TE, needs_scans, save

import fitting
from fitting import InputError
from fitting.io.scan.inputs import Wanted, open_scan
from fitting.io.tables.curves import read_curves

SHAPE, TIMES = (9, 8, 3), TE[:4]
PHASE = np.random.default_rng(0).uniform(-np.pi, np.pi, (*SHAPE, 4))
MAGNITUDE = np.random.default_rng(1).uniform(500, 900, (*SHAPE, 1)) * np.exp(-TIMES / 0.02)
IMAGE = MAGNITUDE * np.exp(1j * PHASE)
SIDECAR = {"EchoTime": TIMES.tolist()}


def read(*inputs, **wanted):
    data = fitting.read(inputs, use_phase=True, **wanted)
    return data.signals * np.exp(1j * data.phase)


def assert_reads(*inputs, **wanted):
    np.testing.assert_allclose(read(*inputs, **wanted), IMAGE, rtol=2e-3)


@pytest.fixture
def magnitude(tmp_path):
    return save(tmp_path / "gre.nii", MAGNITUDE, SIDECAR)


@pytest.mark.parametrize(
    "stored",
    [
        PHASE,
        PHASE % (2 * np.pi),
        np.int16(np.round(PHASE * 4096 / np.pi)),
        np.uint16(np.round((PHASE + np.pi) * 2048 / np.pi)),
        np.int16(np.round(1000 * PHASE)),
        np.degrees(PHASE),
        PHASE / np.pi,
        PHASE * 10430.4,
        PHASE + 2 * np.pi * np.arange(4),
        IMAGE.astype(np.complex64),
    ],
)
def test_every_unit(stored, magnitude, tmp_path):
    assert_reads(magnitude, phase=save(tmp_path / "elsewhere/angles.nii", stored))


def test_phase_beside_the_magnitude_is_found_or_noted_and_anothers_is_not(magnitude, tmp_path):
    save(tmp_path / "other_ph.nii", PHASE[::-1], SIDECAR)
    with pytest.raises(InputError, match=r"none lies with gre.nii"):
        read(magnitude)
    save(tmp_path / "gre_ph.nii", PHASE)
    assert_reads(magnitude)
    assert any("--use-phase" in note for note in fitting.read(magnitude).source.notes)


@pytest.mark.parametrize("parts", [("", "_ph"), ("_real", "_imaginary"), ("", "_real", "_imaginary")])
def test_a_file_for_each_echo_and_part(parts, tmp_path):
    values = {"": MAGNITUDE, "_ph": PHASE, "_real": IMAGE.real, "_imaginary": IMAGE.imag}
    for part in parts:
        for echo, time in enumerate(TIMES):
            save(tmp_path / f"gre_e{echo + 1}{part}.nii", values[part][..., echo], {"EchoTime": time})
    assert_reads(tmp_path)


def test_complex_files_and_arrays(magnitude, tmp_path):
    assert_reads(save(tmp_path / "complex.nii", IMAGE.astype(np.complex64), SIDECAR))
    savemat(tmp_path / "one.mat", {"data": IMAGE, "TE": TIMES})
    assert_reads(tmp_path / "one.mat")
    np.savez(tmp_path / "two.npz", mag=MAGNITUDE, phase=PHASE, te=TIMES)
    assert_reads(tmp_path / "two.npz")
    np.save(tmp_path / "angles.npy", PHASE)
    assert_reads(magnitude, phase=tmp_path / "angles.npy")
    assert_reads(save(tmp_path / "both.nii", np.concatenate([MAGNITUDE, PHASE], axis=3), SIDECAR))


def test_coils_are_combined_against_the_first_echo(tmp_path):
    savemat(tmp_path / "coils.mat", {"images": IMAGE[..., None, :] * np.array([[0.6j], [-0.8]]), "TE": TIMES})
    np.testing.assert_allclose(read(tmp_path / "coils.mat"), IMAGE * np.exp(-1j * PHASE[..., :1]), rtol=1e-5)


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        (PHASE[..., :3], {}, "of other echoes: it has 3"),
        (PHASE, {"sidecar": {"EchoTime": (TIMES + 0.001).tolist()}}, "of other echoes: it has no image at 2.7 ms"),
        (PHASE[:8], {}, "shape|grid"),
        (PHASE, {"affine": np.eye(4)}, "affine|grid"),
        (MAGNITUDE, {}, "decay like magnitudes"),
        (0 * PHASE, {}, "the same everywhere"),
        (np.round(PHASE * 30 * np.arange(1, 5)), {}, "does not show its unit"),
    ],
)
def test_the_wrong_phase_is_refused(stored, options, message, magnitude, tmp_path):
    with pytest.raises(InputError, match=message):
        read(magnitude, phase=save(tmp_path / "angles.nii", stored, **options))


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        ("real,imag", (np.real, np.imag)),
        ("magnitude,phase", (abs, np.angle)),
        ("signal,phase (deg)", (abs, lambda z: np.angle(z, deg=True))),
    ],
)
def test_tables(headings, columns, tmp_path):
    curve, path = IMAGE[0, 0, 0], tmp_path / "curve.csv"
    rows = np.column_stack([TIMES, *(part(curve) for part in columns)])
    np.savetxt(path, rows, delimiter=",", header=f"time (s),{headings}", comments="")
    np.testing.assert_allclose(read_curves(path, use_phase=True).signals, [curve])
    np.savetxt(path, rows, delimiter=",", header="time (s),liver,fat", comments="")
    with pytest.raises(InputError, match=r"liver of .* has none"):
        read_curves(path, use_phase=True)


@needs_scans
@pytest.mark.parametrize(
    ("name", "series", "turn"), [("kidney_gre_siemens", "24", 8192), ("kidney_gre_philips", None, 6283)]
)
def test_the_vendors_scales(name, series, turn):
    with open_scan([SCANS / name], Wanted(series=series, use_phase=True)) as scan:
        assert scan.phase_scale.turn == pytest.approx(turn, abs=1)
