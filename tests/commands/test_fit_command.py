import base64
import csv
import io
import re
import shutil

import nibabel
import numpy as np
import PIL.Image
import pytest
from support import AFFINE, ROOT, SCANS, TE, TE_LIST, needs_scans, read_json, save, small_scan, volume

import fitting
from fitting.cli import main
from fitting.report import View
from fitting.report.layers import Layer, panel

MONO = ("--models", "mono", "--no-report")


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture(scope="module")
def phantom(tmp_path_factory):
    """A simulated scan under a hostile name, fitted into `out`."""
    folder = tmp_path_factory.mktemp("phantom")
    assert main(["simulate", "--out", str(folder), "--shape", "20,20,2", "--te", TE_LIST, "--snr", "1000"]) == 0
    for suffix in (".nii.gz", ".json"):
        (folder / f"phantom{suffix}").rename(folder / f"<img src=x>&é{suffix}")
    arguments = ["fit", folder / "<img src=x>&é.nii.gz", "--labels", folder / "labels.nii.gz", "--out", folder / "out"]
    assert main(list(map(str, arguments))) == 0
    return folder


def test_the_maps_explain_the_data(phantom):
    result, inside = fitting.load(phantom / "out"), volume(phantom / "mask.nii.gz") > 0
    np.testing.assert_array_equal(volume(phantom / "out/mask.nii.gz") > 0, inside)
    signals = volume(phantom / "<img src=x>&é.nii.gz")[inside]
    for name, fit in result.items():
        np.testing.assert_allclose(fit.mse[inside], np.mean((fit.predict(TE, inside) - signals) ** 2, 1), rtol=1e-3)
        assert not fit.status[~inside].any()
        assert nibabel.load(phantom / f"out/{name}_A0_sd.nii.gz").get_data_dtype() == np.float32
    summary = read_json(phantom / "out/summary.json")
    assert (summary["format_version"], summary["input"]["voxels"]) == (1, inside.sum())
    assert sorted(path.name for path in (phantom / "out").iterdir()) == sorted([*summary["files"], "summary.json"])


def test_the_region_table_finds_each_regions_model(phantom):
    rows = table(phantom / "out/regions.csv")
    winners = [row["model"] for row in rows if float(row["aicc_share"]) > 0.5]
    assert winners == ["mono"] * 3 + ["fractional"] * 3 + ["tempered"] * 3
    assert float(rows[0]["T2_q25"]) < float(rows[0]["T2_median"]) == pytest.approx(0.015, rel=0.01)


def test_the_report_is_self_contained_and_escaped(phantom):
    page = (phantom / "out/report.html").read_text(encoding="utf-8")
    assert "<img src=x>" not in page
    assert "&lt;img src=x&gt;&amp;é" in page
    assert all(source.startswith(("data:image/png", "#")) for source in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert all(text in page for text in ("T2* (ms)", "ρ (1/s)", "Levenberg", "best_model: by AICc", "Regions"))


def test_slices_are_shown_with_right_on_the_right_and_anterior_up():
    mask = np.ones((4, 3, 1), bool)
    world = nibabel.affines.apply_affine(AFFINE, np.argwhere(mask.T)[:, ::-1])
    view = View(mask, AFFINE, True, np.ones((12, 2)))
    assert (view.right, view.up, view.aspect) == ("R", "A", 3 * 2.0 / (4 * 1.5))
    values = world[:, 0] + world[:, 1]
    picture = panel(view, Layer("A0", "A0", values, limits=(values.min(), values.max()))).picture
    brightness = np.array(PIL.Image.open(io.BytesIO(base64.b64decode(picture.split(",")[1]))).convert("L"), float)
    assert (np.diff(brightness, axis=1) > 0).all()
    assert (np.diff(brightness, axis=0) < 0).all()


def test_any_voxel_can_be_plotted(phantom, command, tmp_path):
    command("plot", phantom / "out", "--voxel", "10,15,1", "--out", tmp_path / "voxel.svg")
    mse = volume(phantom / "out/tempered_mse.nii.gz")[10, 15, 1]
    assert f"tempered, MSE {mse:.3g}" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")
    assert "outside mask" in command("plot", phantom / "out", "--voxel", "0,0,0", "--out", tmp_path / "a.png", status=2)


def test_sensitivity_of_every_voxel_gives_the_fits_deviations(phantom, command, tmp_path):
    command("sensitivity", "--fit", phantom / "out", "--model", "mono", "--out", tmp_path)
    deviations = volume(phantom / "out/mono_T2_sd.nii.gz")
    np.testing.assert_allclose(volume(tmp_path / "mono_T2_crb.nii.gz"), deviations, rtol=1e-4)
    assert volume(tmp_path / "mono_T2_jacobian.nii.gz").shape == (20, 20, 2, 15)


def test_a_sensitivity_sweep(command, tmp_path):
    command(
        "sensitivity",
        "--model",
        "mono",
        "--sweep",
        "T2=0.01:0.03:3",
        "--te",
        TE_LIST,
        "--monte-carlo",
        1000,
        "--out",
        tmp_path,
    )
    for row in table(tmp_path / "derivatives.csv"):
        t, t2 = float(row["te_s"]), float(row["swept_T2"])
        assert float(row["dS/dT2"]) == pytest.approx(t / t2**2 * np.exp(-t / t2))
    for row in table(tmp_path / "bounds.csv"):
        assert float(row["monte_carlo"]) == pytest.approx(float(row["crb"]), rel=0.1)
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.slow
def test_design_reports_a_gain_that_monte_carlo_confirms(command, tmp_path):
    limits = ("--count", 15, "--earliest", 2, "--latest", 100, "--spacing", 1)
    command("design", "--model", "mono", "--param", "T2=0.01:0.03", *limits, "--out", tmp_path)
    gain = read_json(tmp_path / "design.json")["gain"]
    assert gain["relative_crb"] > 1.2
    assert gain["monte_carlo"] == pytest.approx(gain["relative_crb"], rel=0.05)


def test_the_shipped_phantom_is_what_its_command_makes(command, tmp_path):
    command("simulate", "--out", tmp_path)
    for path in tmp_path.glob("*.nii.gz"):
        np.testing.assert_allclose(volume(ROOT / "data" / path.name), volume(path), rtol=1e-5)


def test_a_folder_of_format_version_1_opens():
    result = fitting.load(ROOT / "tests/reference/format_1")
    np.testing.assert_allclose(result["mono"].params["T2"], small_scan()[1], rtol=1e-5)
    np.testing.assert_allclose(result.te, TE)


def test_options_reach_the_fit(command, tmp_path):
    data, t2 = small_scan()
    data[..., 0] *= 0.5
    data[0, 0, 0, 5] = np.nan
    scan = save(tmp_path / "scan.nii", data)
    output = command("fit", scan, "--te", TE_LIST, "--out", tmp_path / "a", *MONO)
    assert all(text in output for text in ("24 voxels in the mask", "1 voxels hold NaN", "--skip-echoes", "inferred"))
    choices = ("--skip-echoes", 1, "--fix", "C=0", "--bounds", "T2=:0.03")
    command("fit", scan, "--te", TE_LIST, "--out", tmp_path / "b", *MONO, *choices)
    t2[0, 0, 0] = np.nan
    np.testing.assert_allclose(volume(tmp_path / "b/mono_T2.nii.gz"), np.minimum(t2, 0.03), rtol=1e-5)


def test_rician_noise_is_measured_in_the_background(phantom, command, tmp_path):
    command("fit", phantom / "<img src=x>&é.nii.gz", "--noise", "rician", "--out", tmp_path, *MONO)
    assert read_json(tmp_path / "summary.json")["options"]["sigma"] == pytest.approx(1, rel=0.1)


def test_a_table_of_curves(command, tmp_path):
    rows = [f"{1000 * t:.1f};{5 * np.exp(-t / 0.02)};{'' if n == 3 else 1}".replace(".", ",") for n, t in enumerate(TE)]
    (tmp_path / "decay.csv").write_text("\n".join(["time (ms);=$x^$<b>;gappy", *rows]), encoding="utf-16")
    command("fit", tmp_path / "decay.csv", "--models", "mono", "--out", tmp_path / "out")
    good, gappy = table(tmp_path / "out/parameters.csv")
    assert (good["curve"], float(good["T2"]), gappy["status"]) == ("'=$x^$<b>", pytest.approx(0.02), "not_finite")
    assert (tmp_path / "out/curves.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan.nii --te 1,2,3", "15 volumes, but --te gives 3"),
        ("scan.nii", "give the echo times with --te"),
        ("absent.nii --te TE", "does not exist"),
        ("junk.nii.gz --te TE", "cannot read"),
        ("scan.nii --te TE --mask small.nii", "small.nii has shape"),
        ("flat.nii --te TE", "nothing to fit"),
        ("scan.nii --te TE --fix alpha", "NAME=VALUE"),
        ("scan.nii --te TE --bounds alpha=0:2", "alpha must lie between"),
        ("scan.nii --te TE --models triexponential", "unknown model"),
        ("scan.nii --te TE --sigma 3", "--noise rician"),
        ("scan.nii --te TE --echoes 1-4 --models tempered", "tempered cannot be fitted"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(arguments, message, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "scan.nii", small_scan()[0])
    save(tmp_path / "small.nii", np.ones((2, 2, 2), np.uint8))
    save(tmp_path / "flat.nii", np.ones((2, 2, 2, 15), np.uint8))
    (tmp_path / "junk.nii.gz").write_text("not an image")
    errors = command("fit", *arguments.replace("TE", TE_LIST).split(), "--out", "out", status=2)
    assert message in errors
    assert errors.count("\n") == 1
    assert not list(tmp_path.glob("out/*"))


@needs_scans
def test_philips_agrees_with_the_scanners_map(command, tmp_path):
    folder = SCANS / "kidney_gre_philips"
    output = command("fit", folder, "--out", tmp_path, "--fix", "C=0", *MONO)
    assert "11 more: phase" in output
    assert "_e2.nii.gz: no EchoTime" in output
    theirs, ours = volume(next(folder.glob("*_e2.nii.gz")))[..., 0], 1000 * volume(tmp_path / "mono_T2.nii.gz")
    both = (theirs > 0) & (ours > 0)
    assert np.median(ours[both]) == pytest.approx(np.median(theirs[both]), rel=0.05)


@needs_scans
def test_siemens_asks_which_series(command, tmp_path):
    arguments = ("fit", SCANS / "kidney_gre_siemens", "--out", tmp_path, *MONO)
    assert re.findall(r"--series (\d+)", command(*arguments, status=2)) == ["24", "25"]
    assert "12 files, series 24" in command(*arguments, "--series", 24)


@needs_scans
def test_clipped_voxels_are_reported(command, tmp_path):
    output = command("fit", SCANS / "phantom_se", "--out", tmp_path, *MONO)
    clipped = np.any([volume(path) == 4095 for path in (SCANS / "phantom_se").glob("*.nii.gz")], axis=0)
    assert f"{clipped.sum():,} voxels are clipped at 4095" in output
    np.testing.assert_array_equal(volume(tmp_path / "clipped.nii.gz"), clipped)


@needs_scans
def test_fmri_time_is_never_taken_for_echoes(command, tmp_path):
    folder = SCANS / "fmri_3echo"
    arguments = ("fit", folder, "--te", folder / "te_ms.txt", "--out", tmp_path, "--no-report")
    assert "--volume mean" in command(*arguments, status=2)
    output = command(*arguments, "--volume", "mean")
    assert "C is fixed at 0" in output
    assert "tempered was skipped" in output
    assert 0.03 < read_json(tmp_path / "summary.json")["models"]["mono"]["decay_time"]["median"] < 0.06


@pytest.mark.slow
@needs_scans
def test_a_long_signed_curve(command, tmp_path):
    path = shutil.copy(SCANS / "cpmg/bunter_sandstone_cpmg.csv", tmp_path)
    command("fit", path, "--models", "mono,fractional", "--out", tmp_path / "out", "--no-report")
    mono, fractional = table(tmp_path / "out/parameters.csv")
    t, signal = np.loadtxt(path, delimiter=",", skiprows=1).T
    model = fitting.Fractional(*(float(fractional[name]) for name in fitting.Fractional.parameters()))
    assert float(fractional["mse"]) == pytest.approx(float(np.mean((model(t / 1000) - signal) ** 2)), rel=1e-6)
    assert float(fractional["mse"]) < 0.5 * float(mono["mse"])
