"""Low b-values, and the noise floor of diffusion scans."""

import numpy as np
import pytest
from support import SCANS, needs_scans, read_json, volume
from weighted import IS_TISSUE, B, D, advised, clean, fitted, simulated, with_noise, write

import fitting
from fitting import pipeline
from fitting.data.appearance import automatic_mask
from fitting.noise.magnitude import expected_magnitude
from fitting.planning.choices import Choices
from fitting.steps.run import Run

WIDE = np.repeat([0, 500, 1000, 2000, 3000, 5000], 6)


def prepared(signals, b=WIDE, **choices):
    data = fitting.Data(signals[IS_TISSUE], fitting.Protocol.of({"b": b}))
    return pipeline.through(Run.of(data, Choices(models=["adc"], **choices)), pipeline.PREPARATION)


def test_low_b_values_keep_the_perfusion():
    b = np.array([0, 10, 20, 200, 400, 800])
    signals = 0.15 * np.exp(-0.03 * b) + 0.85 * np.exp(-1e-3 * b)
    run = prepared(np.broadcast_to(signals, (*IS_TISSUE.shape, 6)), b)
    assert run.plan.protocol["b"].tolist() == b.tolist()
    np.testing.assert_allclose(run.data.signals[0], signals)


@pytest.mark.parametrize("low", [[55, 60, 65, 60, 55, 65], [26.1, 26.3, 26.2, 26.4], [0, 5, 0, 5]])
def test_the_lowest_shell_gives_the_noise_level(command, tmp_path, low):
    b = np.r_[low, B[4:]]
    scan = write(tmp_path / "dwi", simulated(b) * IS_TISSUE[..., None], b)
    assert fitted(command, tmp_path / "out", scan, "--noise", "rician")[1] < 0.005
    assert read_json(tmp_path / "out/summary.json")["options"]["sigma"] == pytest.approx(5, rel=0.1)


def test_shells_can_be_turned_off(command, tmp_path):
    b = B + np.arange(len(B)) % 3 * 4
    printed, error = fitted(command, tmp_path / "out", write(tmp_path / "dwi", simulated(b), b), "--no-shells")
    assert fitting.load(tmp_path / "out").b.tolist() == b.tolist() and error < 0.005 and "Warning" not in printed


def test_a_posterior_takes_the_channels():
    assert prepared(simulated(WIDE), posterior=True, channels=2).plan.likelihood.channels == 2
    with pytest.raises(fitting.InputError, match="add --noise rician"):
        fitting.fit(np.ones((3, 8)), np.arange(1, 9) / 100, posterior=True, channels=2)


def test_a_few_negative_values_leave_the_posterior_rician():
    magnitudes = with_noise(clean(WIDE), 50)
    ringing = magnitudes - 100 * (np.random.default_rng(1).random(magnitudes.shape) < 0.02)
    assert np.mean(ringing[IS_TISSUE][:, -6:] < 0) > 0.01
    assert prepared(ringing, posterior=True).plan.likelihood.name == "rician"


def test_real_values_have_no_floor_and_a_note_says_so():
    run = prepared(np.random.default_rng(1).normal(clean(WIDE), 50), posterior=True)
    assert run.plan.likelihood.name == "gaussian" and "taken to be real-valued" in " ".join(run.notes)


def denoised(signals):
    """The floor of a noise level of 50 is left, and a tenth of the scatter."""
    values = np.random.default_rng(1).normal(expected_magnitude(signals, 50.0)[0], 5)
    return np.float32(values * IS_TISSUE[..., None])


def test_the_floor_that_denoising_leaves_is_found_and_the_advice_mends_the_fit(command, tmp_path):
    scan, out = write(tmp_path / "dwi", denoised(clean(WIDE)), WIDE), tmp_path / "out"
    printed, _ = fitted(command, out, scan, models="adc,qdi")
    assert np.median(volume(out / "qdi_alpha.nii.gz")[IS_TISSUE]) < 0.98
    advice = advised(printed, "--noise-floor")
    assert float(advice[1]) == pytest.approx(50 * np.sqrt(np.pi / 2), rel=0.02)
    printed, error = fitted(command, out, scan, *advice, models="adc,qdi")
    assert "Warning" not in printed and error < 0.005
    assert np.median(volume(out / "qdi_alpha.nii.gz")[IS_TISSUE]) > 0.995


@pytest.mark.slow
def test_with_the_floor_a_denoised_scan_does_not_look_fractional(command, tmp_path):
    scan, out = write(tmp_path / "dwi", denoised(clean(WIDE)), WIDE), tmp_path / "out"
    printed, _ = fitted(command, out, scan, "--posterior", models="adc,qdi")
    assert volume(out / "misfit.nii.gz")[IS_TISSUE].mean() > 0.5
    fitted(command, out, scan, "--posterior", *advised(printed, "--noise-floor"), models="adc,qdi")
    assert np.mean(volume(out / "qdi_probability.nii.gz")[IS_TISSUE] > 0.95) < 0.01
    assert volume(out / "misfit.nii.gz")[IS_TISSUE].mean() < 0.01


def test_free_water_shows_the_floor_beside_tissue_that_is_not_exponential(command, tmp_path):
    signals = 0.6 * clean(1.5 * WIDE) + 0.4 * clean(WIDE / 4)
    signals[4:6] = 3 * clean(5 * WIDE)[4:6]
    printed, _ = fitted(command, tmp_path / "out", write(tmp_path / "dwi", denoised(signals), WIDE), models="adc,qdi")
    assert float(advised(printed, "--noise-floor")[1]) == pytest.approx(62.7, rel=0.05)


@pytest.mark.parametrize("alpha", [0.6, 0.8, 0.9, 0.95, 1.0])
@pytest.mark.parametrize("sigma", [5, 30])
def test_a_fractional_tail_is_not_taken_for_a_floor(command, tmp_path, alpha, sigma):
    signals = np.asarray(fitting.MODELS["qdi"](A0=1500, D=D, alpha=alpha)(WIDE)) * IS_TISSUE[..., None]
    scan = write(tmp_path / "dwi", with_noise(signals, sigma), WIDE)
    assert "level off" not in fitted(command, tmp_path / "out", scan, "--noise", "rician", models="adc,qdi")[0]


@pytest.mark.parametrize("advice", [("--noise", "rician"), ("--max-b", "1000")])
def test_the_advice_on_an_ordinary_floor_mends_the_fit(command, tmp_path, advice):
    scan = write(tmp_path / "dwi", with_noise(clean(WIDE), 60), WIDE)

    def bias():
        return abs(np.median((volume(tmp_path / "out/adc_D.nii.gz") / D)[IS_TISSUE]) - 1)

    assert advice[0] in fitted(command, tmp_path / "out", scan)[0] and bias() > 0.02
    assert "noise floor" not in fitted(command, tmp_path / "out", scan, *advice)[0] and bias() < 0.01


@pytest.mark.parametrize("options", [{"noise_floor": -1}, {"noise_floor": 5, "sigma": 2}])
def test_a_floor_that_makes_no_sense_is_refused(options):
    with pytest.raises(fitting.InputError, match="noise floor"):
        fitting.fit(simulated(), b=B, **options)


@needs_scans
def test_the_automatic_mask_keeps_the_dark_nuclei_of_a_real_brain():
    from scipy import ndimage

    scan = fitting.read(SCANS / "human_brain_dwi/dwi.nii.gz")
    run = pipeline.through(Run.of(scan, Choices(models=["adc"])), pipeline.PREPARATION)
    brain = volume(SCANS / "human_brain_dwi/mask.nii.gz").reshape(104, 104) > 0
    assert (ndimage.binary_erosion(brain, iterations=4) & ~run.data.mask[..., 0]).sum() == 0


def test_the_automatic_mask_leaves_enclosed_air_out():
    ring = np.pad(np.pad(np.zeros((30, 30)), 5, constant_values=1000), 10)[..., None, None] * [1, 0.8, 0.3]
    assert automatic_mask(*np.moveaxis(with_noise(ring, 20), -1, 0))[15:45, 15:45].mean() < 0.03
