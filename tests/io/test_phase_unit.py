"""The unit of a phase image, and phase that was masked out."""

import numpy as np
import pytest
from support import save, volume

import fitting

TE = np.arange(1, 7) * 0.004
IS_TISSUE = np.pad(np.ones((12, 12, 2), bool), ((3, 3), (3, 3), (0, 0)))
MAGNITUDE = np.float32(1000 * IS_TISSUE[..., None] * np.exp(-TE / 0.04))


def angles(hertz):
    field = hertz * (np.linspace(-0.8, 1, 18)[:, None] + np.linspace(0.01, 0.1, 18))
    return 2 * np.pi * field[..., None, None] * TE * IS_TISSUE[..., None]


def wrapped(radians):
    return np.angle(np.exp(1j * (radians + np.random.default_rng(0).normal(0, 0.02, radians.shape) * (radians != 0))))


def write(folder, stored, **sidecar):
    save(folder / "gre_ph.nii", np.float32(stored), {"EchoTime": TE.tolist(), **sidecar})
    return save(folder / "gre.nii", MAGNITUDE, {"EchoTime": TE.tolist()})


@pytest.mark.parametrize(
    ("radians", "turn", "is_whole", "sidecar", "unit"),
    [
        (angles(1500), 2 * np.pi, False, {"Units": "rad"}, None),
        (angles(15), 360, False, {"Units": "degrees"}, None),
        (angles(15), 8192, True, {"Manufacturer": "Siemens"}, None),
        (angles(15), 2000 * np.pi, True, {"Manufacturer": "Philips"}, None),
        (wrapped(angles(300)), 1, False, {}, None),
        (angles(15), 1, False, {}, "turns"),
        (angles(15), 8192, True, {"Manufacturer": "Philips", "Units": "deg"}, "siemens"),
    ],
)
def test_the_unit_comes_from_the_user_the_sidecar_the_range_or_the_vendor(
    tmp_path, radians, turn, is_whole, sidecar, unit
):
    stored = radians * turn / (2 * np.pi)
    scan = fitting.read(
        write(tmp_path, stored.round() if is_whole else stored, **sidecar), use_phase=True, phase_unit=unit
    )
    np.testing.assert_allclose(scan.phase[IS_TISSUE], radians[IS_TISSUE], atol=1e-3)
    assert not scan.source.warnings


def test_the_range_is_judged_inside_the_tissue(tmp_path):
    radians = wrapped(angles(300))
    scan = fitting.read(write(tmp_path, np.where(IS_TISSUE[..., None], np.degrees(radians), -999)), use_phase=True)
    np.testing.assert_allclose(scan.phase[IS_TISSUE], radians[IS_TISSUE], atol=1e-3)
    assert not scan.source.warnings


def test_a_sidecar_that_calls_integers_radians_is_overruled(tmp_path):
    radians = wrapped(angles(300))
    scan = fitting.read(write(tmp_path, np.round(radians * 4096 / np.pi), Units="rad"), use_phase=True)
    np.testing.assert_allclose(scan.phase[IS_TISSUE], radians[IS_TISSUE], atol=1e-3)
    assert "large integers" in scan.source.warnings[0]


@pytest.mark.parametrize("stored", [angles(1500), angles(15) / (2 * np.pi)])
def test_a_guess_is_called_one(tmp_path, stored):
    assert "--phase-unit" in fitting.read(write(tmp_path, stored), use_phase=True).source.warnings[0]


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(fitting.InputError, match="phase unit"):
        fitting.read(write(tmp_path, angles(15)), use_phase=True, phase_unit="grad")


@pytest.mark.parametrize(("scale", "fill"), [(1, 0), (4096 / np.pi, -4096)])
def test_phase_that_a_tighter_mask_wiped_out_is_not_fitted(command, tmp_path, scale, fill):
    stored, is_kept = wrapped(angles(100)) * scale, IS_TISSUE.copy()
    is_kept[:, 3:5] = False
    scan = write(tmp_path, np.where(is_kept[..., None], stored, fill))
    printed = command("fit", scan, "--use-phase", "--models", "mono", "--out", out := tmp_path / "out")
    assert "masked out in 48 voxels" in printed
    found = volume(out / "mono_T2.nii.gz")
    assert not (found[IS_TISSUE & ~is_kept] > 0).any()
    assert np.median(found[is_kept]) == pytest.approx(0.04, rel=0.02)
