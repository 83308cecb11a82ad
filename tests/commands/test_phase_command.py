import csv
import re
import shutil

import numpy as np
import pytest
from scipy import ndimage
from support import SCANS, TE, TE_LIST, interrupt, local_cluster, needs_scans, read_json, save, validated_files, volume

import fitting
from fitting.simulation import acquire

MONO = ("--models", "mono", "--use-phase")


def write(folder, image, te=TE, **sidecar):
    save(folder / "gre_ph.nii", np.angle(image))
    mask = save(folder / "mask.nii", np.ones(image.shape[:3], np.uint8))
    return "fit", save(folder / "gre.nii", abs(image), {"EchoTime": te.tolist(), **sidecar}), "--mask", mask


def exponentials(sigma=10):
    return acquire(np.broadcast_to(1000 * np.exp(-TE / 0.03), (24, 20, 1, len(TE))), TE, sigma, seed=0)


def test_the_maps_planes_regions_and_plot(command, tmp_path):
    image, frequency = exponentials()
    labels, out = save(tmp_path / "labels.nii", np.ones((24, 20, 1), np.uint8)), tmp_path / "out"
    assert "Warning" not in command(*write(tmp_path, image), *MONO, "--labels", labels, "--out", out)
    result = fitting.load(out)
    assert np.median(abs(volume(out / "mono_frequency.nii.gz") - frequency)) < 0.5
    assert np.median(result["mono"].mse) * 30 / 26 == pytest.approx(100, rel=0.06)
    assert np.median(result.noise) == pytest.approx(10, rel=0.06)

    rows = list(csv.DictReader((out / "phase_planes.csv").read_text().splitlines()))
    planes = [
        float(r["offset"]) + sum(float(r[f"ramp_{a}"]) * (2 - float(r[f"centre_{a}"])) for a in "ij") for r in rows
    ]
    residual = image[2, 2, 0] * np.exp(-1j * np.array(planes)) - result["mono"].predict(TE, (2, 2, 0))
    assert np.mean(abs(residual) ** 2) / 2 == pytest.approx(result["mono"].mse[2, 2, 0], rel=1e-3)
    (region,) = csv.DictReader((out / "regions.csv").read_text().splitlines())
    assert float(region["T2_region_fit"]) == pytest.approx(0.03, rel=0.005)
    assert "phase − line" in (out / "report.html").read_text(encoding="utf-8")
    command("plot", out, "--voxel", "2,2,0", "--out", tmp_path / "voxel.svg")
    assert "phase − line" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")


def test_without_the_flag_the_phase_changes_nothing_and_the_planes_can_be_left_in(command, tmp_path):
    arguments = (*write(tmp_path, exponentials()[0]), "--no-report", "--models", "mono", "--out")
    assert "--use-phase fits both" in command(*arguments, tmp_path / "beside")
    command(*arguments, tmp_path / "left", "--phase", tmp_path / "gre_ph.nii", "--no-phase-planes")
    assert np.median(volume(tmp_path / "left/mono_mse.nii.gz")) > 500
    assert not (tmp_path / "left/phase_planes.csv").exists()
    (tmp_path / "gre_ph.nii").unlink()
    assert "phase" not in command(*arguments, tmp_path / "alone").replace(str(tmp_path), "")
    np.testing.assert_array_equal(*(volume(tmp_path / name / "mono_T2.nii.gz") for name in ("beside", "alone")))
    assert "--phase" in command(*arguments, tmp_path / "none", "--use-phase", status=2)


@pytest.mark.parametrize("cause", ["high-pass filtered", "singularities", "scatters"])
def test_doubtful_phase_gets_a_warning_that_names_the_cause(cause, command, tmp_path):
    image, (x, y, _) = exponentials()[0], np.indices((24, 20, 1))
    turns = {
        "high-pass filtered": -np.angle(ndimage.gaussian_filter(image, (2, 2, 0, 0))),
        "singularities": (np.arctan2(x - 6.5, y - 5.5) - np.arctan2(x - 15.5, y - 12.5))[..., None],
        "scatters": np.random.default_rng(0).normal(0, 0.2, image.shape),
    }
    arguments = write(tmp_path, image * np.exp(1j * turns[cause]))
    assert cause in command(*arguments, *MONO, "--no-report", "--out", tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("te", "options", "sigma"),
    [
        (TE[[2, 9]], (), 10),
        (TE[[1, 4, 7]], (), 10),
        (TE[1:9:2], ("--posterior",), 10),
        (TE, ("--skip-echoes", 1, "--echoes", "odd"), 10),
        (np.append(TE[:-1] - TE[0], TE[3]), (), 10),
        (TE, ("--models", "tempered"), 10),
        (TE, (), 0),
    ],
    ids=["two", "three", "four", "some", "zero and repeated", "tempered alone", "no noise"],
)
def test_unusual_trains(te, options, sigma, command, tmp_path):
    image, _ = acquire(np.broadcast_to(1000 * np.exp(-te / 0.03), (24, 20, 1, len(te))), te, sigma, seed=0)
    command(*write(tmp_path, image, te, MagneticFieldStrength=3), "--use-phase", *options, "--out", tmp_path / "out")
    fit = next(iter(fitting.load(tmp_path / "out").values()))
    assert np.median(fit.decay_time) == pytest.approx(0.03, rel=0.02)
    assert np.median(fit.mse) < 1.1 * sigma**2 + 1e-3


def test_a_mask_too_small_for_planes_says_so(command, tmp_path):
    arguments = write(tmp_path, exponentials()[0][:3, :2])
    assert "scanner's phase was left in" in command(*arguments, *MONO, "--out", tmp_path / "out")
    assert np.median(fitting.load(tmp_path / "out")["mono"].params["T2"]) == pytest.approx(0.03, rel=0.05)


def test_a_table(command, tmp_path):
    curve = 50 * np.exp(-TE / 0.02 + 2j * np.pi * 33 * TE)
    np.savetxt(
        tmp_path / "fid.csv", np.column_stack([TE, curve.real, curve.imag]), delimiter=",", header="time (s),re,im"
    )
    command("fit", tmp_path / "fid.csv", *MONO, "--out", tmp_path / "out")
    (row,) = csv.DictReader((tmp_path / "out/parameters.csv").read_text().splitlines())
    assert (float(row["T2"]), float(row["frequency"])) == pytest.approx((0.02, 33))


@pytest.mark.slow
def test_it_resumes_and_runs_on_dask(command, tmp_path, monkeypatch):
    arguments = (
        *write(tmp_path, exponentials()[0]),
        *MONO,
        "--posterior",
        "--no-report",
        "--chunk-size",
        50,
        "--workers",
        1,
        "--out",
    )
    command(*arguments, tmp_path / "whole")
    interrupt(command, (*arguments, tmp_path / "resumed"), monkeypatch)
    assert "Resuming" in command(*arguments, tmp_path / "resumed")
    with local_cluster(workers=1) as cluster:
        command(*arguments, tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    for name in ("resumed", "dask"):
        for output in ("mono_frequency.nii.gz", "mono_T2_low.nii.gz"):
            np.testing.assert_array_equal(volume(tmp_path / "whole" / output), volume(tmp_path / name / output))


@pytest.mark.slow
def test_a_simulated_study_goes_from_bids_to_the_group(command, tmp_path):
    study, out = tmp_path / "study", tmp_path / "study/derivatives/fit"
    command("simulate", "--use-phase", "--subjects", 2, "--shape", "30,30,1", "--te", TE_LIST, "--out", study)
    options = ("--labels", study / "derivatives/labels", "--no-report")
    command("bids", study, out, "participant", "--use-phase", *options)
    assert validated_files(study) > 100
    assert validated_files(out) > 10
    fit = fitting.load(next(out.glob("sub-01/anat/*summary.json")))["tempered"]
    labels = volume(study / "derivatives/labels/sub-01/anat/sub-01_dseg.nii.gz")
    assert np.median(fit.params["omega"][labels == 8]) == pytest.approx(180, rel=0.15)
    assert "differs" not in command("bids", study, out, "group")
    command("bids", study, out, "participant", "--participant-label", "02", "--overwrite", *options)
    assert re.search("sub-02.* differs from sub-01.* use of the phase", command("bids", study, out, "group"))
    for path in study.glob("sub-02/anat/*part-phase*"):
        path.unlink()
    shutil.rmtree(out)
    assert "sub-02_MEGRE: --use-phase needs part-phase" in command("bids", study, out, "participant", *MONO, status=2)


@pytest.mark.slow
def test_a_users_complex_model_is_stored_and_studied(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import fitting, jax.numpy as jnp\n"
        "@fitting.model(T=fitting.Parameter(0.005, 0.2, 's', log=True), chirp=fitting.Parameter(-2e3, 2e3))\n"
        "def chirped(t, T, chirp):\n    return jnp.exp(-t / T + 1j * chirp * t**2)\n"
    )
    image, model, out = exponentials()[0], f"{tmp_path}/mine.py:chirped", tmp_path / "out"
    command(*write(tmp_path, image), "--use-phase", "--no-phase-planes", "--models", model, "--out", out)
    stored, with_code = (fitting.load(out, models)["chirped"] for models in ((), [model]))
    np.testing.assert_allclose(stored.predict(TE), with_code.predict(TE), rtol=1e-4)
    # With the planes, the deviation would also hold their doubt.
    command("sensitivity", "--fit", out, "--model", model, "--out", tmp_path / "study")
    np.testing.assert_allclose(volume(tmp_path / "study/chirped_chirp_crb.nii.gz"), stored.sd["chirp"], rtol=1e-3)


@pytest.mark.slow
def test_the_studies_take_the_flag(command, tmp_path):
    tissue = ("--model", "mono", "--param", "T2=0.03", "--use-phase", "--monte-carlo", 2000)
    command("sensitivity", *tissue, "--te", TE_LIST, "--out", tmp_path / "study")
    for row in csv.DictReader((tmp_path / "study/bounds.csv").read_text().splitlines()):
        assert float(row["monte_carlo"]) == pytest.approx(float(row["crb"]), rel=0.06)
    limits = ("--count", 8, "--earliest", 2, "--latest", 90, "--spacing", 2, "--te-unit", "ms")
    command("design", *tissue, *limits, "--out", tmp_path / "design")
    gain = read_json(tmp_path / "design/design.json")["gain"]
    assert gain["monte_carlo"] == pytest.approx(gain["relative_crb"], rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_fat_is_a_misfit_and_precession_is_not(sign, command, tmp_path):
    te = 0.0023 * np.arange(1, 16)
    fat = np.exp(sign * 2j * np.pi * 127.7 * np.outer(te, [-3.8, -3.4, -2.6, 0.6])) @ [0.09, 0.73, 0.12, 0.06]
    curves = [
        1000 * np.exp(-te / 0.03) * (0.8 + 0.2 * fat),
        fitting.Tempered.with_phase()(1000.0, 0.06, 0.8, 5.0, 90.0)(te),
    ]
    curves += [1000 * np.exp(-te / 0.04)]
    tissue = np.repeat([0, 2, 1, 2, 0], [2, 3, 14, 3, 2])  # fat lies round the outside, as in a body
    image = acquire(np.broadcast_to(np.array(curves)[tissue][:, None, None], (24, 20, 1, 15)), te, 5, 0)[0]
    output = command(*write(tmp_path, image, te, MagneticFieldStrength=3), "--use-phase", "--out", tmp_path / "out")
    result = fitting.load(tmp_path / "out")
    assert result.misfit[tissue == 0].all()
    assert (result.best_model[tissue == 0] < 3).all()
    assert np.mean(result.best_model[tissue == 1] == 3) > 0.95
    assert "Fat explains the signal in 17%" in output
    assert "The phase supports" in output


@pytest.mark.slow
@needs_scans
def test_the_rats_shared_bend_leaves_its_precession_open(command, tmp_path):
    scan = SCANS / "rat_brain_gre"
    command("fit", scan, "--te", scan / "te_ms.txt", "--mask", scan / "mask.nii.gz", "--use-phase", "--out", tmp_path)
    assert "can neither confirm nor refute a precession" in (tmp_path / "report.html").read_text(encoding="utf-8")
    corner = (volume(scan / "mag.nii.gz") * np.exp(1j * volume(scan / "phase.nii.gz")))[:20, :20]
    summary = read_json(tmp_path / "summary.json")
    assert summary["phase"]["precession"]["is_suggested"] and not summary["phase"]["precession"]["is_supported"]
    assert summary["models"]["mono"]["median_mse"] < 1.12 * np.var(corner.real)
    assert [warning for warning in summary["warnings"] if "tau of tempered sits" not in warning] == []
