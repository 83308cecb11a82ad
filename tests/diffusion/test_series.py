"""Diffusion scans in several parts, and in other formats."""

import json

import numpy as np
import pytest
from exports import dicom_volume, parrec
from scipy import io
from support import save, validated_files, volume
from weighted import B, clean, directions, error_of, fitted, simulated, write

import fitting

SHELLS = [[0, 0, *[shell] * 6] for shell in (600, 1200, 2400)]


def test_runs_of_unlike_echo_times_are_joined_and_scaled(command, tmp_path):
    for n, (b, te) in enumerate(zip(SHELLS, (0.07, 0.08, 0.1), strict=True)):
        write(tmp_path / f"in/run{n}", simulated(b, np.exp(-te / 0.1), seed=n), b, EchoTime=te, SeriesNumber=n + 3)
    printed, error = fitted(command, tmp_path / "out", tmp_path / "in")
    assert "echo time of 100 ms" in printed and "Shells: 4" in printed and error < 0.005
    assert "Shells: 3" in fitted(command, tmp_path / "out", tmp_path / "in", "--series", "3,5")[0]


def test_without_their_own_unweighted_volumes_they_are_refused(command, tmp_path):
    write(tmp_path / "in/run1", simulated(SHELLS[0]), SHELLS[0], EchoTime=0.07)
    write(tmp_path / "in/run2", simulated([2400] * 6), [2400] * 6, EchoTime=0.1)
    assert "echo times differ, at 70, 100 ms" in command("fit", tmp_path / "in", "--out", tmp_path / "out", status=2)


@pytest.mark.parametrize(
    ("b", "sidecar"), [(SHELLS[0], {}), (SHELLS[1], {"PhaseEncodingDirection": "j-"}), (SHELLS[1], {"PatientID": "2"})]
)
def test_repeats_and_unlike_scans_are_not_joined_unasked(command, tmp_path, b, sidecar):
    write(tmp_path / "in/run1", simulated(SHELLS[0]), SHELLS[0])
    write(tmp_path / "in/run2", simulated(b), b, **sidecar)
    assert "--series run2" in command("fit", tmp_path / "in", "--out", tmp_path / "out", status=2)


@pytest.mark.parametrize("flags", [(), ("--series", "5,6,7")])
def test_a_dicom_series_for_each_b_value(command, tmp_path, flags):
    for series, b in enumerate((0, 500, 1000), 5):
        about = {"DiffusionBValue": b, "Manufacturer": "SIEMENS", "SeriesDescription": f"trace b{b}"}
        dicom_volume(tmp_path / "in", clean([b])[..., 0] / 2, 1, series, f"_{series}", **about)
    command("fit", tmp_path / "in", *flags, "--models", "adc", "--no-report", "--out", out := tmp_path / "out")
    assert fitting.load(out).b.tolist() == [0, 500, 1000]
    found = volume(out / "adc_D.nii.gz")
    assert min(error_of(found), error_of(found[::-1])) < 0.005


def test_a_named_image_is_taken_as_unweighted_only_if_the_scan_lacks_one(tmp_path):
    plain = save(tmp_path / "plain.nii.gz", simulated()[..., 0])
    whole, weighted = write(tmp_path / "a", simulated()), write(tmp_path / "b", simulated(B[4:]), B[4:])
    assert len(fitting.read([whole, plain]).protocol) == len(B)
    assert fitting.read([weighted, plain]).protocol["b"].tolist() == [*B[4:], 0]


def test_a_reversed_pair_at_five_is_no_diffusion_scan(command, tmp_path):
    b = np.maximum(B, 5)
    write(tmp_path / "in/ap", simulated(b), b), write(tmp_path / "in/pa", simulated([5, 5]), [5, 5])
    assert fitted(command, tmp_path / "out", tmp_path / "in")[1] < 0.005


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/dataset_description.json").write_text(json.dumps({"Name": "x", "BIDSVersion": "1.9.0"}))
    return tmp_path / "study"


def parts_and_others(folder):
    for n, b in enumerate(SHELLS, 1):
        write(folder / f"sub-1_run-{n}_dwi", simulated(b, seed=n), b, MultipartID="all")
    write(folder / "sub-1_dir-PA_dwi", simulated([0, 0]), [0, 0], MultipartID="all")
    save(folder / "sub-1_acq-adc_dwi.nii.gz", simulated()[..., 0])


def test_bids_joins_the_parts_and_skips_what_is_no_target(command, study, tmp_path):
    parts_and_others(study / "sub-1/dwi")
    printed = command("bids", study, out := tmp_path / "out", "participant", "--models", "adc", "--no-report")
    assert "skipped sub-1_dir-PA_dwi" in printed and "skipped sub-1_acq-adc_dwi" in printed
    (found,) = out.rglob("*adc_D.nii.gz")
    assert found.name == "sub-1_from-dwi_desc-adc_D.nii.gz" and error_of(volume(found)) < 0.005
    assert "Already fitted" in command("bids", study, out, "participant", "--models", "adc", "--no-report")


@pytest.mark.slow
def test_the_maps_of_joined_parts_are_valid_bids(command, study, tmp_path):
    parts_and_others(study / "sub-1/dwi")
    command("bids", study, tmp_path / "out", "participant", "--models", "adc")
    assert validated_files(tmp_path / "out") > 0


def test_two_scans_in_parts_get_two_names(command, study, tmp_path):
    for n in range(4):
        write(study / f"sub-1/dwi/sub-1_run-{n}_dwi", simulated(SHELLS[n % 2]), SHELLS[n % 2], MultipartID=f"s{n // 2}")
    command("bids", study, tmp_path / "out", "participant", "--models", "adc", "--no-report")
    assert len(list((tmp_path / "out").rglob("*adc_D.nii.gz"))) == 2


def test_par_rec_has_its_b_values(tmp_path):
    gradients = [(0, 0, 0, 0), (500, 1, 0, 0), (500, 0, 1, 0), (1500, 0, 0, 1)]
    lines = [(np.full((6, 5), 900 * np.exp(-1e-3 * b)), z, 1, 1, 0, 0.08) for z in range(1, 5) for b, *_ in gradients]
    scan = fitting.read(parrec(tmp_path / "scan", lines, gradients=gradients * 4))
    assert np.c_[scan.protocol["b"], scan.source.directions].tolist() == list(map(list, gradients))
    np.testing.assert_allclose(fitting.fit(scan, models="adc")["adc"].params["D"], 1e-3, rtol=1e-3)


@pytest.mark.parametrize("is_inside", [True, False])
def test_a_matlab_file_has_its_b_values(command, tmp_path, is_inside):
    io.savemat(tmp_path / "dwi.mat", {"dwi": simulated()} | ({"bvals": B, "bvecs": directions(B)} if is_inside else {}))
    if not is_inside:
        np.savetxt(tmp_path / "dwi.bval", B)
    assert fitted(command, tmp_path / "out", tmp_path / "dwi.mat")[1] < 0.005


def test_a_table_of_gradients_gives_the_directions_too(command, tmp_path):
    np.savetxt(tmp_path / "grad.b", np.c_[directions(B) * np.sqrt(B / 2400)[:, None], 2400 * (B > 0)], "%.5f")
    scan = save(tmp_path / "dwi.nii.gz", simulated())
    assert fitted(command, tmp_path / "out", scan, "--bval", tmp_path / "grad.b")[1] < 0.005
