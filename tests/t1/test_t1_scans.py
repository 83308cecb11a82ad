"""Scans for T1, from their files to the report."""

import json
import re

import numpy as np
import pytest
from exports import dicom_volume
from scipy.optimize import curve_fit
from support import (
    FLIPS,
    SCANS,
    TI,
    needs_scans,
    read_json,
    recoveries,
    save,
    spoiled_signals,
    spoiled_tissues,
    validated_files,
    volume,
)

import fitting
from fitting import InputError

A0, T1, B1 = spoiled_tissues((6, 5, 2))
SIGNED = (A0[..., None] * recoveries(T1, 1.9)).astype(np.float32)
SPOILED = spoiled_signals(A0, T1, B1).astype(np.float32)


def inversions(folder, times=TI, each=lambda n: {}, signals=None):
    """A NIfTI file for each, whose names run against the times."""
    signals = abs(SIGNED) if signals is None else signals
    for n, time in enumerate(times):
        sidecar = {"InversionTime": time, "EchoTime": 0.01, "RepetitionTime": 10, "SeriesNumber": 20 - n}
        save(folder / f"scan{20 - n}.nii", signals[..., n], sidecar | each(n))
    return folder


def test_a_dicom_series_for_each_inversion_time_needs_no_option(tmp_path, command):
    for n, time in enumerate(TI):
        fields = {"InversionTime": 1e3 * time, "ScanningSequence": ["SE", "IR"], "RepetitionTime": 9000}
        dicom_volume(tmp_path / "scan", abs(SIGNED[..., n]) / 2, 1, series=30 - n, **fields)
    out = tmp_path / "out"
    assert "Inversion times: 9, at 50, 150" in command("fit", tmp_path / "scan", "--out", out)
    np.testing.assert_allclose(volume(out / "ir_T1.nii.gz"), T1, rtol=2e-3)
    page = (out / "report.html").read_text(encoding="utf-8")
    explorer = json.loads(re.search(r'id="explorer-data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])
    assert explorer["axis_label"] == "inversion time (ms)"
    assert "1/e time" not in page and not list(out.glob("*decay_time*"))
    np.testing.assert_allclose(fitting.load(out)["tempered_ir"].predict(), 15 * abs(SIGNED), atol=3)


def test_a_dicom_series_for_each_flip_angle_needs_no_option(tmp_path, command):
    signals = 5 * spoiled_signals(A0, T1, np.ones_like(B1))
    for n, flip in enumerate(FLIPS["flip"]):
        dicom_volume(tmp_path / "scan", signals[..., n], 1, series=n + 1, FlipAngle=flip, RepetitionTime=15)
    assert "B1 was taken as 1" in command("fit", tmp_path / "scan", "--out", tmp_path / "out")
    np.testing.assert_allclose(volume(tmp_path / "out/vfa_T1.nii.gz"), T1, rtol=2e-3)


def test_files_are_ordered_by_their_inversion_times(tmp_path):
    data = fitting.read(inversions(tmp_path, each=lambda n: {"RepetitionTime": TI[n] + 1}))
    np.testing.assert_allclose([data.protocol["ti"], data.protocol["tr"]], [TI, TI + 1])
    np.testing.assert_array_equal(data.signals, abs(SIGNED))


@pytest.mark.parametrize(
    ("each", "message"),
    [
        (lambda n: {"EchoTime": 0.01 + 0.01 * n}, "mix contrasts, since both their echo times and their inversion"),
        (lambda n: {"FlipAngle": 30 + 5 * n}, "mix contrasts, since both their flip angles and their inversion"),
        (lambda n: {"InversionTime": TI[n // 2]}, "two images have the same inversion time"),
        (lambda n: {} if n < 5 else {"InversionTime": None, "FlipAngle": n}, "2 scans for T1; choose one"),
        (lambda n: {"InversionTime": None, "FlipAngle": 5 + n, "RepetitionTime": 0.01 + n}, "repetition times differ"),
    ],
)
def test_a_folder_that_mixes_contrasts_is_refused(tmp_path, each, message):
    with pytest.raises(InputError, match=message):
        fitting.read(inversions(tmp_path, each=each))


def test_the_series_that_the_message_lists_settle_it(tmp_path):
    inversions(tmp_path, each=lambda n: {} if n < 5 else {"InversionTime": None, "FlipAngle": n})
    assert fitting.read(tmp_path, series="16,17,18,19,20").protocol["ti"].tolist() == TI[:5].tolist()
    assert fitting.read(tmp_path, series="12,13,14").protocol["flip"].tolist() == [6, 7, 8]


def test_a_signed_reconstruction_is_stored_and_loaded_with_its_sign(tmp_path, command):
    real = {"ImageType": ["ORIGINAL", "PRIMARY", "REAL"]}
    scan, out = inversions(tmp_path / "scan", each=lambda n: real, signals=SIGNED), tmp_path / "out"
    assert "have kept their sign" in command("fit", scan, "--models", "ir", "--no-report", "--out", out)
    np.testing.assert_allclose(fitting.load(out)["ir"].predict(), SIGNED, atol=0.1)


def test_a_table_of_recoveries(tmp_path, command):
    np.savetxt(tmp_path / "curve.csv", np.c_[1e3 * TI, SIGNED[0, 0, 0]], delimiter=",", header="TI (ms),signal")
    command("fit", tmp_path / "curve.csv", "--models", "ir", "--out", tmp_path / "out")
    found = np.genfromtxt(tmp_path / "out/parameters.csv", delimiter=",", names=True)
    assert found["T1"] == pytest.approx(T1[0, 0, 0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ir", "vfa"])
def test_a_simulated_study_from_bids_to_its_group(kind, tmp_path, command):
    raw, out = tmp_path / "raw", tmp_path / "out"
    recipe = "--phantom", kind, "--shape", "24,28,1", "--snr", 2000
    command("simulate", *recipe, "--subjects", 2, "--out", raw)
    command("simulate", *recipe, "--out", tmp_path / "one")
    assert validated_files(raw) > 10
    printed = command("bids", raw, out, "participant", "--models", kind, "--labels", raw / "derivatives/labels")
    assert "B1 was taken as 1" not in printed
    found = volume(out / f"sub-01/anat/sub-01_desc-{kind}_T1map.nii.gz")
    truth, inside = volume(tmp_path / "one/truth_T1.nii.gz"), volume(tmp_path / "one/mask.nii.gz") > 0
    assert abs(np.median(found[inside] / truth[inside]) - 1) < 0.1
    command("bids", raw, out, "group")
    assert "1/e time" not in (out / "group_report.html").read_text(encoding="utf-8")
    assert validated_files(out) > 4


def test_bids_takes_the_b1_map_that_is_intended_for_the_scan(tmp_path, command):
    raw = tmp_path / "raw"
    for n, flip in enumerate(FLIPS["flip"]):
        sidecar = {"FlipAngle": flip, "RepetitionTimeExcitation": 0.015}
        save(raw / f"sub-01/anat/sub-01_flip-{n + 1}_VFA.nii", SPOILED[..., n], sidecar)
    (raw / "dataset_description.json").write_text(json.dumps({"Name": "simulated", "BIDSVersion": "1.10.0"}))
    save(raw / "sub-01/fmap/sub-01_acq-a_TB1map.nii", 0 * B1 + 50)
    save(raw / "sub-01/fmap/sub-01_acq-b_TB1map.nii", 100 * B1)
    line = "bids", raw, tmp_path / "out", "participant", "--no-report"
    assert "fit each kind of scan in a run of its own" in command(*line, "--models", "ir,vfa", status=2)
    assert "say which with IntendedFor" in command(*line, status=2)
    save(raw / "sub-01/fmap/sub-01_acq-b_TB1map.nii", 100 * B1, {"IntendedFor": "anat/sub-01_flip-1_VFA.nii"})
    assert "B1 is in percent" in command(*line)
    np.testing.assert_allclose(volume(tmp_path / "out/sub-01/anat/sub-01_desc-vfa_T1map.nii.gz"), T1, rtol=1e-3)


@pytest.mark.slow
def test_the_design_of_two_flip_angles_is_the_known_one(tmp_path, command):
    """Each gives 1/√2 of the signal at the Ernst angle (Deoni, Rutt and Peters, 2003)."""
    line = "design", "--model", "vfa", "--param", "T1=1,tr=0.015", "--count", 2, "--max-flip", 60
    command(*line, "--out", tmp_path)
    angles = np.loadtxt(next(tmp_path.glob("flip*.csv")), skiprows=1)
    signals = spoiled_signals(
        1, np.array(1.0), 1, {"flip": [*angles, np.degrees(np.arccos(np.exp(-0.015)))], "tr": 0.015}
    )
    np.testing.assert_allclose(signals[:2] / signals[2], 0.5**0.5, atol=0.01)


def scipy_t1(protocol, signal, start):
    def curve(ti, a0, t1, k):
        unrecovered = (k - 1) * np.exp(-protocol["tr"] / t1) if "tr" in protocol.varying else 0
        return a0 * abs(1 - k * np.exp(-ti / t1) + unrecovered)

    return curve_fit(curve, protocol["ti"], signal, [signal.max(), start, 2])[0][1]


@needs_scans
@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "models"), [("philips", 3), ("siemens", 1)])
def test_the_nist_phantom(vendor, models, tmp_path, command):
    """The centres of the spheres are model-labelled."""
    command("fit", SCANS / "nist_ir_dicom" / vendor, "--no-report", "--out", tmp_path)
    assert len(read_json(tmp_path / "summary.json")["models"]) == models
    found = volume(tmp_path / "ir_T1.nii.gz")[..., 0]
    data = fitting.read(SCANS / "nist_ir_dicom" / vendor)
    for (i, j), reference in {(133, 82): 0.7308, (95, 57): 0.3679, (72, 64): 0.2601, (74, 127): 0.0927}.items():
        sphere = np.s_[i - 1 : i + 2, j - 1 : j + 2]
        independent = [scipy_t1(data.protocol, signal, reference) for signal in data.signals[sphere].reshape(9, -1)]
        np.testing.assert_allclose(found[sphere].ravel(), independent, rtol=0.03)
