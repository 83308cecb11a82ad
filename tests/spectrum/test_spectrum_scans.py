"""The spectrum from the command: files, tables, the verdict, and real scans."""

import csv

import numpy as np
import pytest
from support import SCANS, needs_scans, read_json, save, volume

import fitting
from benchmarks import spectrum_peer
from benchmarks.spectrum import TE, pools


def scan_of(folder, signals):
    save(folder / "mask.nii", np.ones((len(signals) // 8, 8, 1), np.uint8))
    sidecar = {"EchoTime": TE.tolist(), "ScanningSequence": "SE"}
    scan = save(folder / "scan.nii", (1000 * signals).reshape(-1, 8, 1, len(TE)).astype(np.float32), sidecar)
    return scan, "--mask", folder / "mask.nii", "--out", folder / "out"


def test_its_maps_are_written_loaded_and_drawn(command, tmp_path):
    signals, out = pools(64, snr=300, seed=2)[0], tmp_path / "out"
    signals[0] = np.nan
    labels = save(tmp_path / "labels.nii", np.ones((8, 8, 1), np.uint8))
    command("fit", *scan_of(tmp_path, signals), "--models", "spectrum", "--labels", labels, "--skip-echoes", 1)
    amplitudes, loaded = volume(out / "spectrum_amplitudes.nii.gz"), fitting.load(out)["spectrum"]
    assert amplitudes.shape == (8, 8, 1, 40) and loaded.status[0, 0, 0] == fitting.Status.NOT_FINITE
    np.testing.assert_array_equal(loaded.amplitudes, amplitudes)
    errors = loaded.predict() - volume(tmp_path / "scan.nii")[..., 1:]
    np.testing.assert_allclose(np.mean(errors**2, axis=-1), loaded.mse, rtol=1e-3)

    (region,) = read_json(out / "summary.json")["regions"]
    assert region["parameters"]["mwf"]["median"] == pytest.approx(np.nanmedian(loaded.params["mwf"]))
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "40 logarithmically spaced times from 10 to 2000 ms" in page and "dictionary" not in page
    # Three example voxels, the region, and the explorer.
    assert page.count("share of A0") == 5
    command("plot", out, "--voxel", "3,3,0", "--out", tmp_path / "voxel.png")


def test_a_long_table_gets_a_grid_that_suits_its_times(command, tmp_path):
    te = 0.0002 * np.arange(1, 3001)
    signal = np.exp(-te[:, None] / [0.004, 0.15]) @ [0.3, 0.7] + np.random.default_rng(0).normal(0, 0.005, len(te))
    np.savetxt(tmp_path / "core.csv", np.c_[1e3 * te, signal], delimiter=",", header="time_ms,core", comments="")
    printed = command("fit", tmp_path / "core.csv", "--models", "spectrum", "--out", tmp_path / "out")
    assert "plain exponentials" in printed
    with (tmp_path / "out/spectrum.csv").open() as file:
        T2, amplitudes = np.array([(row["T2"], row["amplitude"]) for row in csv.DictReader(file)], float).T
    assert (T2[0], T2[-1]) == pytest.approx((te[0], 6.25 * te[-1]))
    assert [amplitudes[T2 < 0.02].sum(), amplitudes[T2 > 0.02].sum()] == pytest.approx([0.3, 0.7], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("is_fractional", [True, False])
def test_the_verdict_tells_a_fractional_decay_from_pools(command, tmp_path, is_fractional):
    clean = fitting.Fractional(A0=1, T2prime=0.07**0.8, alpha=0.8)(TE)
    clean = clean if is_fractional else spectrum_peer.decays(180, [0.012, 0.06, 0.25]) @ [0.4, 0.2, 0.4]
    signals = np.asarray(clean) + np.random.default_rng(0).normal(0, 0.002, (128, len(TE)))
    printed = command("fit", *scan_of(tmp_path, signals), "--models", "mono,fractional", "--posterior")
    verdict = read_json(tmp_path / "out/summary.json")["verdict"]
    assert "T2 spectrum" in printed
    if is_fractional:
        assert verdict["spectrum"]["wins"] < 0.05 and verdict["spectrum"]["error_ratio"]["fractional"] < 1
    else:
        assert verdict["spectrum"]["wins"] > 0.9 and verdict["surviving"] < 0.05


@needs_scans
def test_the_real_brain_agrees_with_a_scipy_loop_and_has_its_myelin_in_white_matter():
    signals, labels = (volume(SCANS / f"human_brain_se/{name}.nii.gz") for name in ("mag", "labels"))
    grey, white = (signals[labels.reshape(signals.shape[:3]) == label][::60] for label in (2, 3))
    ours = fitting.fit(np.vstack([grey, white]), TE, ["spectrum"])["spectrum"].params["mwf"]
    theirs = [spectrum_peer.fit(signal)[0] for signal in np.vstack([grey, white])]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99 and abs(np.mean(ours - theirs)) < 0.002
    assert np.median(ours[: len(grey)]) < 0.04 < 0.07 < np.median(ours[len(grey) :]) < 0.11


@needs_scans
@pytest.mark.slow
def test_the_real_cord_agrees_with_qmrlab():
    signals, mask, theirs = (volume(SCANS / f"cord_se/{name}.nii.gz") for name in ("mag", "mask", "qmrlab_mwf_percent"))
    fix = {"angle": 180, "T2_min": 0.015, "T2_max": 0.4, "T2_count": 120}
    ours = fitting.fit(signals.reshape(-1, 32)[mask.ravel() > 0][::8], TE, ["spectrum"], fix=fix)["spectrum"]
    assert np.corrcoef(ours.params["mwf"], theirs[mask > 0][::8])[0, 1] > 0.99
