"""Volumes that disagree are corrected or named, and those that agree are left alone."""

import numpy as np
import pytest
from support import SCANS, needs_scans, read_json, volume
from weighted import IS_TISSUE, T2, B, D, advised, clean, directions, error_of, fitted, simulated, with_noise, write

import fitting
from fitting.planning.choices import Choices
from fitting.steps.run import Run
from fitting.steps.volumes import check_volumes

RUNS = np.concatenate([[0, 0, *[shell] * 6] for shell in (600, 1200, 2400)])


def checked(path):
    run = check_volumes(Run.of(fitting.read(path), Choices()))
    return " ".join((*run.notes, *run.warnings))


@pytest.mark.parametrize(
    ("b", "gains"),
    [
        (RUNS, np.repeat([1, 1, 1.3], 8)),
        (RUNS[::-1], np.repeat([0.8, 1, 0.9], 8)),
        (np.tile([0, 600, 1200, 2400, 600, 1200, 2400], 2), np.repeat([1, 0.7], 7)),
        (np.tile([0, 600, 600, 0, 1200, 2400, 2400], 2), np.repeat([1, 1.1], 7)),
    ],
)
def test_each_run_is_scaled_by_its_own_unweighted_volumes(command, tmp_path, b, gains):
    scan = write(tmp_path / "dwi", simulated(b, gains), b)
    printed, error = fitted(command, out := tmp_path / "out", scan, models="adc,qdi")
    assert "each run was scaled" in printed and "does not match" not in printed and error < 0.005
    assert np.median(volume(out / "qdi_alpha.nii.gz")[IS_TISSUE]) > 0.995
    # The plots must show what was fitted.
    np.testing.assert_allclose(volume(out / "signals.nii.gz")[IS_TISSUE][:, 0], 1500 * gains.max(), rtol=0.02)


def unlike_echo_times():
    return with_noise(clean(RUNS) * np.exp(-np.repeat([0, 0.012, 0.03], 8) / T2[..., None]))


def test_unlike_echo_times_are_scaled_voxel_by_voxel(command, tmp_path):
    printed, error = fitted(command, tmp_path / "out", write(tmp_path / "dwi", unlike_echo_times(), RUNS))
    assert "voxel by voxel" in printed and error < 0.005
    assert abs(volume(tmp_path / "out/adc_D.nii.gz") / D - 1)[IS_TISSUE].max() < 0.025


@pytest.mark.slow
def test_scaled_runs_do_not_look_fractional(tmp_path):
    scan = fitting.read(write(tmp_path / "dwi", unlike_echo_times(), RUNS))
    with pytest.warns(fitting.FitWarning):
        result = fitting.fit(scan, models=["adc", "qdi"], posterior=True)
    assert np.mean(result["qdi"].probability[IS_TISSUE] > 0.95) < 0.01


def test_an_array_is_checked_too():
    found = fitting.fit(simulated(RUNS, np.repeat([1, 1, 1.3], 8)), b=RUNS, models="adc")
    assert error_of(found["adc"].params["D"]) < 0.005


def test_the_lengths_of_the_vectors_scale_b(command, tmp_path):
    scan = write(tmp_path / "dwi", simulated(), 2400 * (B > 0), directions(B) * np.sqrt(B / 2400)[:, None])
    printed, error = fitted(command, tmp_path / "out", scan)
    assert "squared length" in printed and "Shells: 4" in printed and error < 0.005


@pytest.mark.parametrize("lengths", [np.sqrt(B / 2400), np.resize([1, 1.41, 1.73], len(B))])
def test_lengths_that_do_not_scale_b_get_a_warning(command, tmp_path, lengths):
    scan = write(tmp_path / "dwi", simulated(), B, directions(B) * lengths[:, None])
    printed, error = fitted(command, tmp_path / "out", scan)
    assert "lengths are not all 1" in printed and error < 0.005


def test_a_vector_of_zero_marks_an_unweighted_or_a_computed_volume(command, tmp_path):
    true, vectors = B.copy(), directions(B)
    true[[6, 12, 13]], vectors[[6, 12, 13, 21]] = 0, 0
    printed, error = fitted(command, tmp_path / "out", write(tmp_path / "dwi", simulated(true), B, vectors))
    assert "brightness: volumes 6,12-13" in printed and "without a direction: volume 21" in printed and error < 0.005


@pytest.mark.parametrize("empty", [[0], [2, 3]])
def test_noise_volumes_are_left_out(command, tmp_path, empty):
    scan = write(tmp_path / "dwi", simulated(gain=~np.isin(range(len(B)), empty)))
    printed, error = fitted(command, tmp_path / "out", scan, "--noise", "rician")
    assert f"only noise, is in volume{'s 2-3' if empty[0] else ' 0'} " in printed and error < 0.005
    assert read_json(tmp_path / "out/summary.json")["options"]["sigma"] == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("true", "gains", "named"),
    [
        (np.r_[0, B[4:10], 0, B[10:16], 0, B[16:], 0], {}, "1-3,7-9,14-15,21"),
        (B, {8: 0.0}, "8"),
        (B, {12: 0.6, 20: 1.6}, "12,20"),
        (B, {0: 1.15}, "0"),
        (np.where(np.isin(range(len(B)), [5, 11]), 0, B), {}, "5,11"),
    ],
)
def test_other_volumes_are_named_and_the_advice_mends_the_fit(command, tmp_path, true, gains, named):
    gain = np.array([gains.get(index, 1) for index in range(len(B))])
    scan, out = write(tmp_path / "dwi", simulated(true, gain)), tmp_path / "out"
    printed, _ = fitted(command, out, scan, "--noise", "rician")
    assert f" {named} (counting from 0) does not match" in printed and "floor" not in printed
    printed, error = fitted(command, out, scan, *advised(printed, "--volume"), "--noise", "rician")
    assert "Warning" not in printed and error < 0.005


def test_a_sweep_that_is_out_of_order_is_named(tmp_path):
    b = np.array([0, 100, 200, 400, 700, 1000, 1500, 2000])
    assert "order of the b-values" in checked(write(tmp_path / "dwi", simulated(b[[0, 5, 2, 3, 6, 1, 4, 7]]), b))
    said = checked(write(tmp_path / "reversed", simulated(B[::-1]), B))
    assert "order of the b-values" in said and "--volume" not in said


def test_volumes_keep_their_numbers_when_some_are_left_out(command, tmp_path):
    scan = write(tmp_path / "dwi", simulated(gain=np.arange(len(B)) != 15))
    assert "--volume 1,3-14,16-21" in fitted(command, tmp_path / "out", scan, "--volume", "1,3-")[0]
    assert "from 0 to 21" in command("fit", scan, "--volume", "mean", "--out", tmp_path / "no", status=2)


def test_a_spoilt_unweighted_volume_is_no_run(tmp_path):
    b = np.tile([0, 600, 1200, 2400], 4)
    said = checked(write(tmp_path / "dwi", simulated(b, 1 - 0.2 * (np.arange(16) == 8)), b))
    assert "volume 8 " in said and "scaled" not in said


def test_runs_that_cannot_be_told_apart_are_mended_as_separate_files(command, tmp_path):
    b = np.tile([600, 600, 0, 0, 1200, 2400], 2)
    values = simulated(b, np.repeat([1, 1.3], 6))
    assert "as separate files" in checked(write(tmp_path / "dwi", values, b))
    runs = [write(tmp_path / name, values[..., part], b[part]) for name, part in (("a", np.s_[:6]), ("b", np.s_[6:]))]
    printed, error = fitted(command, tmp_path / "out", *runs)
    assert "Warning" not in printed and error < 0.005


@pytest.mark.parametrize("count", [3, 6, 30])
@pytest.mark.parametrize("sigma", [5, 150])
def test_aligned_fibres_noise_and_a_slow_drift_are_no_faults(tmp_path, count, sigma):
    b = np.concatenate([[0, *[shell] * count] for shell in (600, 1200, 2400)])
    vectors = np.tile(np.r_[[[0, 0, 0]], np.eye(3) if count == 3 else directions(np.ones(count))], (3, 1))
    signals = clean(b * (0.3 + 1.7 * vectors[:, 2] ** 2)) * np.linspace(1, 0.97, len(b))
    assert not checked(write(tmp_path / "dwi", with_noise(signals, sigma), b, vectors))


@needs_scans
@pytest.mark.parametrize("scan", ["human_brain_dwi/dwi.nii.gz", "dwi_uneven_shells/small_101D.nii.gz"])
def test_real_scans_are_left_alone(scan):
    assert not checked(SCANS / scan)


@needs_scans
def test_faults_are_found_in_a_real_brain(tmp_path):
    scan = fitting.read(SCANS / "human_brain_dwi/dwi.nii.gz")
    values, b = scan.signals.copy(), scan.protocol["b"]
    spoilt = np.flatnonzero(b > 1500)[3]
    values[..., spoilt] *= 0.6
    assert f"volume {spoilt} " in checked(write(tmp_path / "dwi", values, b, scan.source.directions))


def test_a_bad_file_of_vectors_is_no_reason_to_stop(command, tmp_path):
    scan = write(tmp_path / "dwi", simulated(), B, directions(B)[1:])
    printed, error = fitted(command, tmp_path / "out", scan)
    assert "dwi.bvec does not hold three numbers" in printed and error < 0.005
