import numpy as np
import pytest
import scipy.io
from support import SCANS, needs_scans, read_json, save, volume

import fitting
from benchmarks.scanner import water_and_fat

TE, TESLA = 0.002 + 0.0019 * np.arange(6), 2.895
FAT = ("--models", "water_fat", "--no-report")


def complex_image(seed=0, sign=1, snr=50):
    scan, fraction = water_and_fat(seed, sign, snr, TE, TESLA)
    return scan.signals * np.exp(1j * scan.phase), fraction


def write(folder, image, **sidecar):
    save(folder / "gre_ph.nii", np.angle(image))
    mask = save(folder / "mask.nii", np.ones(image.shape[:3], np.uint8))
    return "fit", save(folder / "gre.nii", abs(image), {"EchoTime": TE.tolist(), **sidecar}), "--mask", mask


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_is_found_and_neighbours_prevent_swaps(sign):
    scan, truth = water_and_fat(0, sign, 20, TE, TESLA, has_errors=True)
    result = fitting.fit(scan, models="water_fat")
    errors = abs(result["water_fat"].params["fraction"] - truth)
    assert result["water_fat"].kind.constants == {"dominant": 0, "field_strength": TESLA, "sign": sign}
    assert np.median(errors) < 0.025
    assert np.mean(errors > 0.2) < 0.005
    assert result.maps["fat"][truth > 0.3].mean() > 0.98
    assert result.maps["fat"][truth == 0].mean() < 0.1


def test_without_neighbours_the_swaps_that_remain_are_marked():
    image, truth = complex_image(snr=20)
    result = fitting.fit(image, TE, "water_fat", use_phase=True, field_strength=TESLA)
    is_swapped = abs(result["water_fat"].params["fraction"] - truth) > 0.3
    assert 0 < is_swapped.mean() < 0.1
    assert result.maps["fat_swap"][is_swapped].mean() > 0.9
    assert result.maps["fat_swap"].mean() < 0.4


@pytest.mark.slow
def test_magnitudes_give_the_fraction_too():
    image, truth = complex_image(snr=1000)
    fit = fitting.fit(abs(image), TE, "water_fat", field_strength=TESLA, fix={"C": 0})["water_fat"]
    assert np.median(abs(fit.params["fraction"] - truth)) < 0.002


@pytest.mark.slow
def test_the_true_frequency_comes_before_the_nominal_strength_and_the_flag_before_both(command, tmp_path):
    image, truth = complex_image()
    for name, sidecar, flags in (
        ("header", {"MagneticFieldStrength": 3, "ImagingFrequency": 123.26}, ()),
        ("flag", {"MagneticFieldStrength": 1.5}, ("--field-strength", TESLA)),
        ("nonsense", {"MagneticFieldStrength": TESLA, "ImagingFrequency": 123260000}, ()),
    ):
        command(*write(tmp_path, image, **sidecar), "--use-phase", *FAT, *flags, "--out", tmp_path / name)
        fit = fitting.load(tmp_path / name)["water_fat"]
        assert fit.kind.constants["field_strength"] == TESLA
        assert np.median(abs(fit.params["fraction"] - truth)) < 0.01
    assert np.median(abs(abs(fit.predict()) - abs(image))) < 20


@pytest.mark.parametrize("name", ["FieldStrength", "Tesla"])
def test_a_matlab_file_gives_the_field_strength(name, tmp_path):
    scipy.io.savemat(tmp_path / "scan.mat", {"scan": {"images": complex_image()[0], "TE": TE, name: 1.494}})
    assert fitting.read(tmp_path / "scan.mat").source.settings.field_strength == 1.494


def test_an_unknown_field_strength_is_never_passed_over(command, tmp_path):
    image = complex_image()[0]
    arguments = *write(tmp_path, image), "--use-phase", "--no-report", "--out", tmp_path / "out", "--models"
    assert "--field-strength" in command(*arguments, "water_fat", status=2)
    assert "in tesla" in command(*arguments, "water_fat", "--field-strength", 123, status=2)
    assert "fat was not looked for" in command(*arguments, "mono")
    assert not (tmp_path / "out/fat.nii.gz").exists()
    with pytest.warns(fitting.FitWarning, match="as 3 T"):
        fitting.fit(image[0, 0], TE, "water_fat", use_phase=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_fat_is_mapped_unasked(sign, command, tmp_path):
    image, truth = complex_image(sign=sign)
    arguments = write(tmp_path, image, MagneticFieldStrength=TESLA)
    printed = command(*arguments, "--use-phase", "--models", "mono", "--no-report", "--out", tmp_path / "out")
    fat = volume(tmp_path / "out/fat.nii.gz")
    assert f"Fat explains the signal in {fat.mean():.0%}" in printed
    assert fat[(truth > 0.2) & (truth < 0.8)].mean() > 0.95
    assert fat[truth == 0].mean() < 0.1
    assert read_json(tmp_path / "out/summary.json")["phase"]["fat_sign"] == sign


@pytest.mark.slow
def test_the_posterior_keeps_to_the_settled_side():
    scan, truth = water_and_fat(0, 1, 20, TE, TESLA)
    found = fitting.fit(scan, models="water_fat", posterior=True, prior="flat")["water_fat"].posterior["fraction"]
    assert np.mean(abs(found.median - truth) > 0.2) < 0.005
    assert np.mean((found.low <= truth) & (truth <= found.high)) > 0.85


@needs_scans
@pytest.mark.slow
def test_a_real_neck():
    result = fitting.fit(fitting.read(SCANS / "neck_water_fat/neck.mat", use_phase=True), models="water_fat")
    fraction = result["water_fat"].params["fraction"][:, :, 1]
    # Model-labelled boxes, in the cerebellum and under the skin of the nape.
    assert fraction[15:35, 55:75].max() < 0.2
    assert fraction[112:115, 51:54].min() > 0.7
