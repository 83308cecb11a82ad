"""--protocol and --known, from the files to the report."""

import csv
import json
import re

import nibabel
import numpy as np
import pytest
from own_models import spoiled
from support import (
    AFFINE,
    FLIPS,
    ROOT,
    SCANS,
    interrupt,
    needs_scans,
    read_json,
    save,
    spoiled_signals,
    spoiled_tissues,
    volume,
)

import fitting

MODEL = f"{ROOT}/tests/own_models.py:spoiled"
A0, T1, B1 = spoiled_tissues((6, 5, 2))
SIGNALS = spoiled_signals(A0, T1, B1).astype(np.float32)
TABLE = "flip\tTR (ms)\n" + "".join(f"{flip}\t15\n" for flip in FLIPS["flip"])


@pytest.fixture
def line(tmp_path):
    """The command, with its files."""
    (tmp_path / "protocol.tsv").write_text(TABLE)
    files = save(tmp_path / "scan.nii", SIGNALS), save(tmp_path / "b1.nii", B1)
    given = "--protocol", tmp_path / "protocol.tsv", "--known", f"B1={files[1]}", "--models", MODEL
    return ["fit", files[0], *given, "--out", tmp_path / "out"]


@pytest.mark.slow
def test_the_maps_regions_report_plot_and_study(line, command, tmp_path):
    b1, labels, out = B1.copy(), np.zeros(B1.shape, np.uint8), tmp_path / "out"
    b1[0, 0, 0], labels[0, 0], labels[3, 2, 1] = np.nan, 1, 2
    save(tmp_path / "b1.nii", b1)
    printed = command(*line, "--labels", save(tmp_path / "labels.nii", labels), "--posterior", "--sigma", 0.5)
    assert "the known map B1 is NaN or infinite in 1 voxel" in printed
    assert volume(out / "spoiled_status.nii.gz")[0, 0].tolist() == [3, 1]
    np.testing.assert_allclose(volume(out / "spoiled_T1.nii.gz")[1:], T1[1:], rtol=1e-4)
    np.testing.assert_allclose(volume(out / "known_B1.nii.gz"), b1, rtol=1e-6)
    with (out / "regions.csv").open() as file:
        regions = [float(row["T1_region_fit"]) for row in csv.DictReader(file)]
    assert regions == pytest.approx([T1[0, 0, 1], T1[3, 2, 1]], rel=1e-4)

    assert read_json(out / "summary.json")["input"]["protocol"] == FLIPS | {"tr": [0.015] * 6}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "B1 from a given map" in page and "1/e time" not in page and "A0: Any" not in page
    explorer = json.loads(re.search(r'id="explorer-data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])
    assert (explorer["positions"], explorer["axis_label"]) == (sorted(FLIPS["flip"]), "flip angle (degrees)")
    assert "known_B1" in explorer["columns"]

    for models in ((), [MODEL]):
        np.testing.assert_allclose(fitting.load(out, models)["spoiled"].predict()[1:], SIGNALS[1:], rtol=1e-4)
    command("plot", out, "--voxel", "2,2,0", "--out", tmp_path / "voxel.svg")
    assert "flip angle (degrees)" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")
    command("sensitivity", "--fit", out, "--model", MODEL, "--sigma", 2, "--out", tmp_path / "study")
    expected = fitting.sensitivity(spoiled(A0, T1, B1=B1), FLIPS, 2.0).crb[..., 1]
    np.testing.assert_allclose(volume(tmp_path / "study/spoiled_T1_crb.nii.gz")[1:], expected[1:], rtol=1e-3)


@pytest.mark.slow
def test_a_study_of_one_tissue_takes_a_protocol_and_a_known_value(line, command, tmp_path):
    given = "--protocol", tmp_path / "protocol.tsv", "--param", "A0=1000,T1=1.2", "--known", "B1=0.8", "--sigma", 0.5
    command("sensitivity", "--model", MODEL, *given, "--monte-carlo", 1500, "--out", tmp_path / "study")
    with (tmp_path / "study/bounds.csv").open() as file:
        row = list(csv.DictReader(file))[1]
    assert float(row["crb"]) == pytest.approx(fitting.sensitivity(spoiled(1000, 1.2, B1=0.8), FLIPS, 0.5).crb[1])
    assert float(row["monte_carlo"]) == pytest.approx(float(row["crb"]), rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 0.9])
def test_a_run_resumes_unless_its_map_has_changed(factor, line, command, tmp_path, monkeypatch):
    line += ["--chunk-size", 6, "--workers", 1, "--no-report"]
    interrupt(command, line, monkeypatch)
    save(tmp_path / "b1.nii", factor * B1)
    assert ("Resuming" if factor == 1 else "fitted again") in command(*line)
    expected = fitting.fit(SIGNALS, protocol=FLIPS, known={"B1": factor * B1}, models=[spoiled])["spoiled"]
    np.testing.assert_allclose(volume(tmp_path / "out/spoiled_T1.nii.gz"), expected.params["T1"], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b1.nii", B1[1:], r"known map B1 must be on the scan's grid.*has shape \(5, 5, 2\)"),
        ("b1.nii", np.stack([B1, B1], -1), "holds 2 volumes"),
        ("protocol.tsv", TABLE + "40\t15\n", "has 6 volumes, but protocol.tsv has 7 rows"),
        ("protocol.tsv", "flip\n" + "\n".join(map(str, FLIPS["flip"])), "needs the column tr"),
    ],
    ids=["shape", "volumes", "rows", "column"],
)
def test_a_faulty_file_is_named_and_nothing_is_written(name, content, message, line, command, tmp_path):
    (tmp_path / name).write_text(content) if isinstance(content, str) else save(tmp_path / name, content)
    assert re.search(message, command(*line, status=2))
    assert not (tmp_path / "out").exists()


def test_a_map_in_another_place_or_of_another_name_is_refused(line, command, tmp_path):
    assert "no model uses the known map B0" in command(*line, "--known", f"B0={tmp_path / 'b1.nii'}", status=2)
    assert "NAME=PATH" in command(*line, "--known", "B0", status=2)
    assert "give one" in command(*line, "--te", "1,2,3,4,5,6", status=2)
    save(tmp_path / "b1.nii", B1, affine=AFFINE + np.eye(4, k=3))
    assert "another grid" in command(*line, "--resample-mask", status=2)


@pytest.mark.parametrize("has_sidecars", [True, False])
def test_a_file_for_each_row(has_sidecars, line, tmp_path):
    """Sidecars settle the order. Without them it is the user's."""
    files = [
        save(tmp_path / f"flips/vfa_{flip}.nii", SIGNALS[..., i], {"FlipAngle": flip} if has_sidecars else None)
        for i, flip in enumerate(FLIPS["flip"])
    ]
    data = fitting.read(tmp_path / "flips" if has_sidecars else files, protocol=tmp_path / "protocol.tsv")
    np.testing.assert_array_equal(data.signals, SIGNALS)
    with pytest.raises(fitting.InputError, match=r"the 5 images have 5 volumes, but protocol\.tsv has 6 rows"):
        fitting.read(files[1:], protocol=tmp_path / "protocol.tsv")


def test_an_array_file_and_a_turned_map(tmp_path):
    np.save(tmp_path / "scan.npy", SIGNALS)
    np.testing.assert_array_equal(fitting.read(tmp_path / "scan.npy", protocol=FLIPS).signals, SIGNALS)
    nibabel.save(nibabel.as_closest_canonical(nibabel.Nifti1Image(B1, AFFINE)), tmp_path / "b1.nii")
    data = fitting.read(save(tmp_path / "scan.nii", SIGNALS), protocol=FLIPS, known={"B1": tmp_path / "b1.nii"})
    np.testing.assert_array_equal(data.known["B1"], B1)


@pytest.mark.slow
def test_bids_finds_each_subjects_map(command, tmp_path):
    te, rates = np.arange(1, 7) / 100, {"01": 5.0, "02": 20.0}
    for subject, rate in rates.items():
        for echo, time in enumerate(te, 1):
            image = np.full((3, 3, 2), 900 * np.exp(-time * (1 / 0.05 + rate)))
            save(tmp_path / f"raw/sub-{subject}/anat/sub-{subject}_echo-{echo}_MEGRE.nii", image, {"EchoTime": time})
        save(tmp_path / f"maps/sub-{subject}/anat/sub-{subject}_extra.nii", np.full((3, 3, 2), rate))
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    line = ["bids", tmp_path / "raw", tmp_path / "out", "participant", "--known", f"extra={tmp_path / 'maps'}"]
    line += ["--models", f"{ROOT}/tests/own_models.py:dephased", "--no-report"]
    command(*line)
    for subject in rates:
        result = fitting.load(tmp_path / f"out/sub-{subject}/anat/sub-{subject}_from-MEGRE_summary.json")
        np.testing.assert_allclose(result["dephased"].params["T2"], 0.05, rtol=1e-4)
    save(tmp_path / "maps/sub-01/anat/sub-01_extra.nii", np.ones((3, 3, 2)))
    assert "without the extra that you now give" in command(*line, status=2)


@pytest.mark.slow
@needs_scans
def test_a_real_brains_t1_is_that_of_the_closed_form(command, tmp_path):
    folder = SCANS / "human_brain_vfa"
    (tmp_path / "protocol.tsv").write_text("flip\ttr\n3\t0.015\n20\t0.015\n")
    given = "--protocol", tmp_path / "protocol.tsv", "--known", f"B1={folder / 'b1.nii.gz'}", "--models", MODEL
    command("fit", folder / "mag.nii.gz", *given, "--out", tmp_path / "out")
    inside = volume(tmp_path / "out/mask.nii.gz") > 0
    signals, b1 = volume(folder / "mag.nii.gz")[inside], volume(folder / "b1.nii.gz")[inside[..., 0]]
    angles = np.outer(b1, np.radians([3, 20]))
    with np.errstate(all="ignore"):
        t1 = -0.015 / np.log(np.diff(signals / np.sin(angles)) / np.diff(signals / np.tan(angles)))[:, 0]
    is_allowed = (t1 > 0.05) & (t1 < 8)
    assert is_allowed.sum() > 7000
    np.testing.assert_allclose(
        volume(tmp_path / "out/spoiled_T1.nii.gz")[inside][is_allowed], t1[is_allowed], rtol=1e-3
    )


def test_sidecars_pair_the_files_even_if_they_contradict_the_protocol(tmp_path):
    for i, flip in enumerate(FLIPS["flip"]):
        save(tmp_path / f"vfa_{flip}.nii", SIGNALS[..., i], {"FlipAngle": flip, "RepetitionTime": 0.015})
    assert not fitting.read(tmp_path, protocol=FLIPS).source.warnings
    data = fitting.read(tmp_path, protocol={"flip": [15, 2, 5, 10, 20, 35], "tr": 0.025})
    np.testing.assert_allclose(data.signals, SIGNALS, rtol=1e-6)
    angle, time = data.source.warnings
    assert "vfa_30.nii the flip angle 35 deg" in angle and "says 0.015" in time


def test_an_order_that_nothing_confirms_gets_a_warning(tmp_path):
    for i, flip in enumerate(FLIPS["flip"]):
        save(tmp_path / f"vfa_{flip}.nii", SIGNALS[..., i])
    (warning,) = fitting.read(tmp_path, protocol=FLIPS).source.warnings
    assert "vfa_30.nii (" in warning and "no header confirms" in warning


def test_a_table_of_curves_takes_a_protocol(command, tmp_path):
    curves = spoiled_signals(np.array([900, 500]), np.array([0.8, 2.0]), np.ones(2))
    table = tmp_path / "curves.csv"
    np.savetxt(table, np.c_[FLIPS["flip"], [15] * 6, curves.T], delimiter=",", header="flip,TR (ms),a,b", comments="")
    (tmp_path / "protocol.csv").write_text("flip,tr\n" + "".join(f"{flip},0.015\n" for flip in FLIPS["flip"]))
    command("fit", table, "--protocol", tmp_path / "protocol.csv", "--models", MODEL, "--out", tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out/parameters.csv").read_text(encoding="utf-8").splitlines()))
    assert {row["curve"]: round(float(row["T1"]), 5) for row in rows} == {"a": 0.8, "b": 2.0}
    assert fitting.read(table).protocol["flip"].tolist() == FLIPS["flip"]
    with pytest.raises(fitting.InputError, match="must repeat a column"):
        fitting.read(table, protocol={"flip": sorted(FLIPS["flip"]), "tr": 0.015})
    with pytest.raises(fitting.InputError, match="has 6 rows, but the protocol has 2"):
        fitting.read(table, protocol={"flip": [3, 20], "tr": 0.015})
