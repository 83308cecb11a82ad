import json

import numpy as np
import pytest
from support import TE, read_json, save, small_scan, validated_files, volume

DATA, T2 = small_scan()


@pytest.fixture
def dataset(tmp_path):
    """Times are inherited from the top, except where sub-02 overrides them with doubled ones."""
    root = tmp_path / "raw"
    root.mkdir()
    (root / "dataset_description.json").write_text(json.dumps({"Name": "simulated", "BIDSVersion": "1.10.0"}))
    for n, te in enumerate(TE):
        (root / f"echo-{n + 1}_MEGRE.json").write_text(json.dumps({"EchoTime": te}))
        for run in (1, 2):
            stem = f"sub-01/ses-a/anat/sub-01_ses-a_run-{run}_echo-{n + 1}"
            save(root / f"{stem}_part-mag_MEGRE.nii.gz", run * DATA[..., n])
            save(root / f"{stem}_part-phase_MEGRE.nii.gz", 0 * DATA[..., n])
        for suffix in ("MEGRE", "MESE"):
            save(root / f"sub-02/anat/sub-02_echo-{n + 1}_{suffix}.nii.gz", DATA[..., n], {"EchoTime": 2 * te})
    return root


@pytest.mark.slow
def test_a_derivative_dataset_that_the_validator_accepts(dataset, command):
    out = dataset / "derivatives/jaxtemper"
    command("bids", dataset, out, "participant")
    np.testing.assert_allclose(
        volume(out / "sub-01/ses-a/anat/sub-01_ses-a_run-2_desc-mono_T2starmap.nii.gz"), T2, rtol=1e-4
    )
    for name in ("desc-mono_T2starmap", "desc-tempered_T2map"):
        np.testing.assert_allclose(volume(out / f"sub-02/anat/sub-02_{name}.nii.gz"), 2 * T2, rtol=1e-3)
    sidecar = read_json(out / "sub-02/anat/sub-02_desc-tempered_T2map.json")
    assert (sidecar["Units"], sidecar["SkullStripped"], len(sidecar["Sources"])) == ("s", False, 15)
    assert "Levenberg" in sidecar["EstimationAlgorithm"]
    assert read_json(out / "dataset_description.json")["GeneratedBy"][0]["Name"] == "jaxtemper"

    assert sidecar["EchoTime"] == pytest.approx(2 * TE)
    assert validated_files(out) >= 24


def test_other_suffixes_and_entities_get_valid_and_distinct_names(dataset, command, tmp_path):
    names = {
        "echo-{}_part-mag_T2starw": "acq-T2starw_desc-mono_T2starmap",
        "acq-PDw_echo-{}_flip-1_mt-off_MPM": "acq-PDwFlip1MtOff_desc-mono_T2starmap",
        "echo-{}_T2w": "acq-T2w_desc-mono_T2map",
        "dir-AP_echo-{}_MESE": "acq-DirAP_desc-mono_T2map",
        "echo-{}_desc-denoised_MEGRE": "acq-DescDenoised_desc-mono_T2starmap",
    }
    for factor, name in enumerate(names, 3):
        for n, te in enumerate(TE):
            sidecar = {"EchoTime": factor * te, "MagneticFieldStrength": 7}
            save(dataset / f"sub-02/anat/sub-02_{name.format(n + 1)}.nii.gz", DATA[..., n], sidecar)
    save(dataset / "sub-02/anat/sub-02_acq-single_T2starw.nii.gz", DATA[..., 0], {"EchoTime": 0.02})
    command(
        "bids", dataset, tmp_path / "out", "participant", "--models", "mono", "--no-report", "--participant-label", "02"
    )
    for factor, name in enumerate(names.values(), 3):
        np.testing.assert_allclose(volume(tmp_path / f"out/sub-02/anat/sub-02_{name}.nii.gz"), factor * T2, rtol=1e-4)
        assert read_json(tmp_path / f"out/sub-02/anat/sub-02_{name}.json")["MagneticFieldStrength"] == 7
    assert validated_files(tmp_path / "out") >= 12


def test_one_bad_subject_does_not_stop_the_rest(dataset, command, tmp_path):
    (dataset / "sub-01/ses-a/anat/sub-01_ses-a_run-1_echo-3_part-mag_MEGRE.nii.gz").write_text("damaged")
    arguments = ("bids", dataset, tmp_path / "out", "participant", "--models", "mono", "--no-report")
    assert "sub-01_ses-a_run-1_MEGRE: cannot read" in command(*arguments, status=2)
    assert len(list(tmp_path.glob("out/sub-*/**/*_T2*map.nii.gz"))) == 3
    assert command(*arguments, "--participant-label", "02").count("Already fitted") == 2


def test_choosing_participants(dataset, command, tmp_path):
    arguments = ("bids", dataset, tmp_path / "out", "participant", "--models", "mono", "--no-report")
    command(*arguments, "--participant_label", "sub-02")
    assert [path.name for path in tmp_path.glob("out/sub-*")] == ["sub-02"]
    assert "has no sub-03" in command(*arguments, "--participant-label", "01", "03", status=2)
    assert "dataset itself" in command("bids", dataset, dataset, "participant", status=2)
    assert "not a BIDS dataset" in command("bids", tmp_path, tmp_path / "out", "participant", status=2)
