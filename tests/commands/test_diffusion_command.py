"""Diffusion scans through the commands."""

import csv
import re
import shutil

import numpy as np
import pytest
from exports import dicom_volume
from support import (
    SCANS,
    TE,
    interrupt,
    local_cluster,
    needs_scans,
    read_json,
    save,
    small_scan,
    validated_files,
    volume,
)

import fitting

# Interleaved, and scattered round their shells.
B = np.array([0, 995, 2000, 3005, 500, 0, 1005, 4000, 2995, 2000, 5000, 0, 500, 4000, 5000])
SHELLS = (B / 500).round() * 500
D = np.linspace(4e-4, 1.5e-3, 24).reshape(4, 3, 2)
SIGNALS = (1000 * np.exp(-D[..., None] * SHELLS)).astype(np.float32)


@pytest.fixture
def scan(tmp_path):
    path = save(tmp_path / "in/dwi.nii.gz", SIGNALS, {"EchoTime": 0.08, "SeriesNumber": 7})
    np.savetxt(tmp_path / "in/dwi.bval", B[None], "%d")
    return path


def speaks_of_echoes(text):
    return re.findall(r".{20}echo.{20}", re.sub(r"[\w+/]{40,}|pytest\S+", "", text), re.IGNORECASE | re.DOTALL)


def test_from_the_files_to_the_report(command, scan, tmp_path):
    labels = save(tmp_path / "labels.nii.gz", (1 + (D > 1e-3)).astype(np.uint8))
    printed = command("fit", scan, "--labels", labels, "--out", out := tmp_path / "out")
    assert "Shells: 7, at 0 (×3), 500 (×2), 1000 (×2), 2000 (×2), 3000 (×2), 4000 (×2), 5000 (×2) s/mm²" in printed
    result = fitting.load(out)
    assert result.codes == {"adc": 1, "qdi": 2, "ctrw": 3}
    np.testing.assert_allclose(result["adc"].params["D"], D, rtol=1e-5)
    np.testing.assert_allclose(volume(out / "qdi_alpha.nii.gz"), 1, atol=1e-4)
    texts = [path.read_text(encoding="utf-8") for path in out.iterdir() if path.suffix in (".json", ".csv", ".html")]
    assert not speaks_of_echoes(" ".join([printed, *texts]))
    assert "volumes averaged" in (out / "report.html").read_text(encoding="utf-8")
    assert "Wrote" in command("plot", out, "--voxel", "1,1,1", "--out", tmp_path / "voxel.svg")


def test_named_b_values_and_the_highest_b(command, scan, tmp_path):
    moved = scan.with_name("dwi.bval").rename(tmp_path / "b.txt")
    assert "--bval" in command("fit", scan, "--out", tmp_path / "out", status=2)
    printed = command("fit", scan, "--bval", moved, "--max-b", 2000, "--no-report", "--out", tmp_path / "out")
    assert "ctrw was skipped" in printed
    assert read_json(tmp_path / "out/summary.json")["input"]["b"] == [0, 500, 1000, 2000]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bval", "0,1000,2000"], "has 15 volumes, but --bval gives 3 b-values"),
        (["--bval", "absent.bval"], "absent.bval does not exist"),
        (["--models", "mono"], "mono is a relaxation model"),
        (["--skip-echoes", "1"], "use --max-b"),
        (["--use-phase"], "belongs to relaxation fits"),
        (["--max-b", "1000", "--models", "qdi"], "needs at least 4 shells, but there are 3"),
    ],
)
def test_refusals(command, scan, tmp_path, flags, message):
    assert message in command("fit", scan, *flags, "--out", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()


def test_a_folder_with_echoes_and_diffusion(command, scan, tmp_path):
    def fitted(*flags):
        printed = command("fit", scan.parent, *flags, "--no-report", "--overwrite", "--out", tmp_path / "out")
        return printed, list(fitting.load(tmp_path / "out"))

    save(scan.with_name("t1.nii.gz"), SIGNALS[..., 0], {"EchoTime": 0.003, "SeriesNumber": 2})
    assert fitted()[1] == ["adc", "qdi", "ctrw"]
    echoes = save(scan.with_name("gre.nii.gz"), small_scan()[0], {"EchoTime": TE.tolist(), "SeriesNumber": 3})
    printed, models = fitted("--models", "mono")
    assert "--series 7 would fit" in printed and models == ["mono"]
    assert fitted("--series", 7)[1] == ["adc", "qdi", "ctrw"]
    assert fitted("--models", "adc")[1] == ["adc"]
    assert "qdi is a diffusion model" in command("fit", echoes, "--models", "qdi", "--out", tmp_path / "no", status=2)


@pytest.mark.parametrize("maker", ["SIEMENS", "Philips"])
def test_dicom(command, tmp_path, maker):
    """Philips adds a computed volume, which has a b-value and no direction."""
    for number, b in enumerate([*SHELLS, *[1000] * (maker == "Philips")]):
        direction = [np.cos(number), np.sin(number), 0] if b and number < len(B) else [0, 0, 0]
        about = {"DiffusionBValue": b, "DiffusionGradientOrientation": direction, "Manufacturer": maker}
        values = 1000 * np.exp(-D * b) * (number < len(B))
        dicom_volume(tmp_path / "in", values, 1, tag=f"_{number}", instance=100 * number, **about)
    assert "(from the header)" in command("fit", tmp_path / "in", "--models", "adc", "--out", tmp_path / "out")
    np.testing.assert_allclose(volume(tmp_path / "out/adc_D.nii.gz"), D, rtol=1e-3)
    assert "Wrote" in command("plot", tmp_path / "out", "--voxel", "1,1,1", "--out", tmp_path / "voxel.svg")


def test_a_table_with_b_values(command, tmp_path):
    np.savetxt(
        table := tmp_path / "roi.csv", np.c_[B, SIGNALS[0, 0, 0]], delimiter=",", header="b (s/mm2),roi", comments=""
    )
    command("fit", table, "--models", "adc", "--no-report", "--out", tmp_path / "out")
    with (tmp_path / "out/parameters.csv").open() as file:
        assert float(next(csv.DictReader(file))["D"]) == pytest.approx(4e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("signal,b", (1, 0)),
        ("signal,b\n-,-", (1, 0)),
        ("b,signal\ns/mm2,a.u.", (0, 1)),
        ("n,signal,b-value", (2, 1, 0)),
    ],
)
def test_the_b_values_of_a_table_may_stand_anywhere(tmp_path, heading, columns):
    b = np.array([0, 250, 500, 1000, 2000])
    values = np.c_[b, 900 * np.exp(-1e-3 * b), range(5)]
    np.savetxt(table := tmp_path / "roi.csv", values[:, columns], "%g", ",", header=heading, comments="")
    data = fitting.read(table)
    assert data.protocol["b"].tolist() == b.tolist()
    np.testing.assert_allclose(data.signals, values.T[1:2], rtol=1e-5)


def test_a_curve_may_be_called_b(tmp_path):
    (tmp_path / "curves.csv").write_text("x (ms),a,b\n5,90,80\n10,80,60\n15,70,45\n")
    assert fitting.read(tmp_path / "curves.csv").protocol["te"].tolist() == [0.005, 0.01, 0.015]


def test_a_built_in_model_ignores_the_other_columns_of_a_protocol():
    protocol = {"b": SHELLS, "te": 0.08, "diffusion_time": np.resize([0.02, 0.05], len(B))}
    np.testing.assert_allclose(fitting.fit(SIGNALS, protocol=protocol, models="qdi")["qdi"].params["D"], D, rtol=1e-4)


def test_a_killed_run_resumes(command, scan, tmp_path, monkeypatch):
    arguments = "fit", scan, "--models", "adc", "--chunk-size", 3, "--workers", 1, "--out", tmp_path / "out"
    interrupt(command, arguments, monkeypatch)
    assert "Resuming" in command(*arguments)
    np.testing.assert_allclose(volume(tmp_path / "out/adc_D.nii.gz"), D, rtol=1e-5)


@pytest.mark.slow
def test_dask_gives_the_same_maps():
    with local_cluster(1) as cluster:
        remote = fitting.fit(SIGNALS, b=B, models=["qdi"], scheduler=cluster.scheduler_address)
    np.testing.assert_allclose(remote["qdi"].params["D"], D, rtol=1e-4)


@pytest.mark.slow
def test_a_simulated_study_from_bids_to_the_group_table(command, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    command("simulate", "--phantom", "diffusion", "--subjects", 2, "--shape", "24,24,1", "--snr", 60, "--out", study)
    (study / "sub-01/dwi/sub-01_dwi.bval").rename(study / "dwi.bval")
    (study / "sub-02/dwi/sub-02_dwi.bval").unlink()
    options = "--labels", study / "derivatives/labels", "--models", "adc,qdi", "--posterior"
    printed = command("bids", study, out, "participant", *options) + command("bids", study, out, "group")
    assert "estimated from the repeated unweighted volumes: sigma = 16." in printed
    with (out / "group_regions.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["name"] == "white matter"]
    orders = [float(row["posterior_median"]) for row in rows if row["parameter"] == "alpha"]
    assert orders == pytest.approx([0.7, 0.7], abs=0.03)
    texts = [path.read_text(encoding="utf-8") for path in out.rglob("*") if path.suffix in (".json", ".tsv", ".html")]
    assert not speaks_of_echoes(" ".join([printed, *texts]))
    assert validated_files(out) > 0 and validated_files(study) > 0


def test_bids_fits_what_suits_the_options(command, scan, tmp_path):
    study = tmp_path / "study"
    command("simulate", "--subjects", 1, "--shape", "6,6,1", "--te", ",".join(map(str, TE)), "--out", study)
    (study / "sub-01/dwi").mkdir()
    for ending in ("nii.gz", "bval"):
        shutil.copy(scan.with_name(f"dwi.{ending}"), study / f"sub-01/dwi/sub-01_dwi.{ending}")
    for name, flags, folders in (("a", ["--models", "mono"], ["anat"]), ("b", ["--models", "adc"], ["dwi"])):
        command("bids", study, tmp_path / name, "participant", "--no-report", *flags)
        assert [path.name for path in (tmp_path / name / "sub-01").iterdir()] == folders
    assert "Skipped: --skip-echoes" in command("bids", study, tmp_path / "c", "participant", "--skip-echoes", 1)


@pytest.mark.slow
def test_sensitivity_and_design(command, scan, tmp_path):
    tissue = "--model", "qdi", "--param", "D=0.0008,alpha=0.7"
    printed = command(
        "sensitivity", *tissue, "--bval", scan.with_name("dwi.bval"), "--monte-carlo", 2000, "--out", tmp_path / "a"
    )
    with (tmp_path / "a/bounds.csv").open() as file:
        bounds = {row["parameter"]: row for row in csv.DictReader(file)}
    assert list(bounds) == ["A0", "D", "alpha"]
    assert [float(row["monte_carlo"]) / float(row["crb"]) for row in bounds.values()] == pytest.approx(
        [1] * 3, abs=0.07
    )
    printed += command("design", *tissue, "--count", 12, "--max-b", 6000, "--out", tmp_path / "b")
    gain = read_json(tmp_path / "b/design.json")["gain"]
    assert gain["relative_crb"] > 1.1 and gain["monte_carlo"] == pytest.approx(gain["relative_crb"], rel=0.1)

    command("fit", scan, "--models", "adc", "--no-report", "--out", tmp_path / "fit")
    printed += command("sensitivity", "--fit", tmp_path / "fit", "--sigma", 10, "--out", tmp_path / "c")
    each_volume = fitting.sensitivity(fitting.MODELS["adc"](A0=1000, D=D), b=SHELLS, sigma=10)
    np.testing.assert_allclose(volume(tmp_path / "c/adc_D_crb.nii.gz"), each_volume.crb[..., 1], rtol=1e-4)
    assert not speaks_of_echoes(printed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "noise"),
    [((), "rician"), (("--sigma", 30), "rician"), (("--sigma", 30, "--noise", "gaussian"), "gaussian")],
)
def test_a_posterior_allows_for_the_noise_floor_unless_told_not_to(command, scan, tmp_path, flags, noise):
    real, imaginary = np.random.default_rng(0).normal(0, 30, (2, 30, 30, 2, len(B)))
    save(scan, np.hypot(1000 * np.exp(-1e-3 * SHELLS) + real, imaginary).astype(np.float32))
    mask = save(tmp_path / "mask.nii.gz", np.ones((30, 30, 2), np.uint8))
    options = ("--mask", mask, "--models", "adc", "--posterior", "--no-report", *flags)
    command("fit", scan, *options, "--out", out := tmp_path / "out")
    assert read_json(out / "summary.json")["options"]["noise"] == noise
    assert np.median(volume(out / "noise.nii.gz")) == pytest.approx(30, rel=0.1)
    if noise == "rician":
        assert np.median(volume(out / "adc_D_median.nii.gz")) == pytest.approx(1e-3, rel=0.015)


@pytest.mark.slow
@needs_scans
def test_the_real_scans(command, tmp_path):
    brain = SCANS / "human_brain_dwi"
    printed = command(
        "fit", brain, "--mask", brain / "mask.nii.gz", "--models", "qdi,subdiffusion", "--out", tmp_path / "a"
    )
    assert "alpha of subdiffusion sits on its lower bound" in (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert "near the noise floor" in printed
    assert "Shells: 13" in command("fit", SCANS / "dwi_uneven_shells/small_101D.nii.gz", "--out", tmp_path / "b")
