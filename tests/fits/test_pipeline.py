"""Python and the command give the same maps, from the same steps."""

import numpy as np
import pytest
from support import SCANS, TE, needs_scans, read_json, save, small_scan

import fitting
from fitting import FitWarning, InputError
from fitting.pipeline import STEPS
from fitting.planning.choices import Choices
from fitting.steps.run import Run


def assert_same_maps(result, folder):
    stored = fitting.load(folder).maps
    for name in stored.keys() - {"mask"}:
        np.testing.assert_array_equal(result.maps[name], stored[name], err_msg=name)


def test_an_image_with_an_automatic_mask_and_labels(command, tmp_path):
    signals = np.pad(small_scan()[0], ((3, 0), (0, 0), (0, 0), (0, 0)))
    scan = save(tmp_path / "scan.nii", signals, {"EchoTime": TE.tolist()})
    labels = save(tmp_path / "labels.nii", 1 + (signals[..., 5] > 500).astype(np.uint8))
    command("fit", scan, "--labels", labels, "--skip-echoes", 1, "--no-report", "--out", tmp_path / "out")
    result = fitting.fit(fitting.read(scan, labels=labels, skip_echoes=1))
    assert_same_maps(result, tmp_path / "out")
    stored = [row for row in read_json(tmp_path / "out/summary.json")["regions"] if row["model"] == "mono"]
    assert result.regions.fit["mono"].params["T2"].tolist() == [row["parameters"]["T2"]["region_fit"] for row in stored]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fitting.FitWarning")
@pytest.mark.parametrize(
    ("phantom", "flags", "options"),
    [
        (["brain", "--use-phase"], ["--use-phase", "--models", "mono"], {"use_phase": True, "models": ["mono"]}),
        (["diffusion"], ["--models", "adc"], {"models": ["adc"]}),
        (["squares"], ["--noise", "rician", "--models", "mono"], {"noise": "rician", "models": ["mono"]}),
    ],
    ids=["phase", "diffusion", "rician"],
)
def test_with_a_posterior(phantom, flags, options, command, tmp_path):
    command("simulate", "--phantom", *phantom, "--shape", "24,24,1", "--snr", 60, "--out", tmp_path / "in")
    scan = tmp_path / "in/phantom.nii.gz"
    command("fit", scan, *flags, "--posterior", "--no-report", "--out", tmp_path / "out")
    assert_same_maps(fitting.fit(fitting.read(scan), posterior=True, **options), tmp_path / "out")


@pytest.mark.slow
@needs_scans
def test_a_dicom_folder_outlives_its_temporary_files(command, tmp_path):
    folder = SCANS / "nist_philips_dicom"
    command("fit", folder / "dicom", "--mask", folder / "spheres.nii.gz", "--models", "mono", "--out", tmp_path)
    data = fitting.read(str(folder / "dicom"), mask=folder / "spheres.nii.gz")
    with pytest.warns(FitWarning) as caught:
        assert_same_maps(fitting.fit(data, models=["mono"]), tmp_path)
    assert set(read_json(tmp_path / "summary.json")["warnings"]) == {str(one.message) for one in caught}


def test_a_table(tmp_path):
    rows = "".join(f"{1e3 * t:g},{np.exp(-t / 0.02)},{np.exp(-t / 0.03)}\n" for t in TE[::-1])
    (tmp_path / "curves.csv").write_text(f"time (ms),a,b\n{rows}")
    result = fitting.fit(fitting.read(tmp_path / "curves.csv"), models=["mono"])
    np.testing.assert_allclose(result["mono"].params["T2"], [0.02, 0.03], rtol=1e-6)


def test_a_path_is_not_taken_for_signals():
    with pytest.raises(InputError, match=r"fitting\.read"):
        fitting.fit("scan.nii.gz")


@pytest.mark.slow
def test_no_step_rewrites_its_arguments(command, tmp_path):
    """Every array that a step is given is made read-only first."""
    command("simulate", "--phantom", "brain", "--use-phase", "--shape", "24,24,1", "--subjects", 1, "--out", tmp_path)
    labels = tmp_path / "derivatives/labels/sub-01/anat/sub-01_dseg.nii.gz"
    data = fitting.read(tmp_path / "sub-01/anat", labels=labels, use_phase=True)
    run = Run.of(data, Choices(["mono"], use_phase=True, phase_planes=True, posterior=True))
    for step in STEPS:
        for array in (*vars(run.data).values(), *run.maps.values()):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        before, fields = run, (vars(run).copy(), vars(run.data).copy(), dict(run.maps))
        run = step(run)
        for was, now in zip(fields, (vars(before), vars(before.data), before.maps), strict=True):
            assert was.keys() == now.keys() and all(was[name] is now[name] for name in was)
    assert run.planes and run.priors and run.regions and run.phase["fat_share"] is not None
