"""The simulated scans here are sums over points of the object, which share no code with the correction."""

import csv

import numpy as np
import pytest
from support import TE, interrupt, local_cluster, read_json, save, volume

import fitting
from benchmarks.scanner import FILTERS, as_scan, in_a_field, scanner_errors, smooth, with_noise

T2, SHAPE = 0.04, (24, 20)
MONO = ("--models", "mono", "--no-report")
PROFILES = {
    "ideal": lambda z: 1.0 * (abs(z) < 0.5),
    "trapezoid": lambda z: ((0.7 - abs(z)) / 0.4).clip(0, 1),
    "gaussian": lambda z: np.exp(-4 * np.log(2) * z**2),
    "points": lambda z: 1.0 * (abs(z) < 0.01),
}


def slices(profile="trapezoid", count=4, spacing=1.0, steepest=16.0, te=TE, sigma=5):
    """The image, the field at each slice's centre, and its change across a slice. `spacing` is in thicknesses."""
    rng, z = np.random.default_rng(0), np.linspace(-1.5, 1.5, 200)
    spread = np.linspace(-0.5, 1, SHAPE[0])[:, None, None] * np.full((*SHAPE, count), steepest)
    weights = PROFILES[profile](z) / PROFILES[profile](z).sum()
    loss = np.exp(2j * np.pi * np.multiply.outer(spread[:, :1, :1, None] * te, z)) @ weights
    plane, field = in_a_field(np.broadcast_to(np.exp(-te / T2), (*SHAPE, 1, len(te))), te, rng, deviation=5.0)
    across = spread * spacing * (np.arange(count) - 1)
    image = plane * loss * np.exp(2j * np.pi * across[..., None] * te) * scanner_errors(SHAPE, len(te), rng)
    return with_noise(image, sigma, rng), field + across, spread


def write(folder, image, **sidecar):
    save(folder / "gre_ph.nii", np.angle(image))
    mask = save(folder / "mask.nii", np.ones(image.shape[:3], np.uint8))
    return "fit", save(folder / "gre.nii", abs(image), {"EchoTime": TE.tolist(), **sidecar}), "--mask", mask


def bias(result, where=...):
    return np.median(result["mono"].params["T2"][where]) / T2 - 1


@pytest.mark.parametrize("profile", ["ideal", "trapezoid", "gaussian"])
def test_any_slice_profile_is_found_and_t2_star_comes_back(profile):
    image, _, spread = slices(profile)
    scan, steep = as_scan(image, TE, encoding="2D"), spread > 10
    assert bias(fitting.fit(scan, models="mono", field_gradient=False), steep) < -0.2
    result = fitting.fit(scan, models="mono")
    assert abs(bias(result, steep)) < 0.015
    assert np.median(result["mono"].mse[steep]) < 1.1 * 5**2
    assert abs(result.maps["field_spread"] - spread).mean() < 0.1


def test_the_command_takes_the_gap_from_the_headers_and_stores_the_loss(command, tmp_path):
    image, _, spread = slices(spacing=1.5)
    arguments = write(tmp_path, image, MRAcquisitionType="2D", SliceThickness=2, SpacingBetweenSlices=3)
    labels, out = save(tmp_path / "labels.nii", (spread > 10).astype(np.uint8)), tmp_path / "out"
    assert "along axis k" in command(*arguments, "--use-phase", "--models", "mono", "--labels", labels, "--out", out)
    assert abs(volume(out / "field_spread.nii.gz") - spread).mean() < 0.1
    assert read_json(out / "summary.json")["field_gradient"]["axes"]["k"]["width"] == pytest.approx(1, abs=0.1)
    (region,) = csv.DictReader((out / "regions.csv").read_text().splitlines())
    assert float(region["T2_region_fit"]) == pytest.approx(T2, rel=0.01)

    fit, voxel = fitting.load(out)["mono"], (23, 5, 1)
    assert abs(abs(fit.predict(index=voxel)) - abs(image[voxel])).max() < 20
    assert abs(fit.predict([0.0], voxel)[0]) == pytest.approx(fit.params["A0"][voxel])
    assert abs(fit.model(voxel)(TE)[-1]) > 3 * abs(fit.predict(index=voxel)[-1])
    assert "field_spread across the slice" in (out / "report.html").read_text(encoding="utf-8")
    command("plot", out, "--voxel", "23,5,1", "--out", tmp_path / "voxel.svg")


@pytest.mark.parametrize(("unit", "factor"), [(None, 1), ("rad/s", 2 * np.pi)])
def test_a_field_map_corrects_magnitudes(unit, factor, command, tmp_path):
    image, field, spread = slices(steepest=12)
    field[0, 0, 0] = np.nan
    field_map = save(tmp_path / "b0.nii", factor * field, unit and {"Units": unit})
    command(*write(tmp_path, image), *MONO, "--field-map", field_map, "--out", tmp_path / "out")
    result = fitting.load(tmp_path / "out")
    assert abs(bias(result, spread > 8)) < 0.03
    errors = np.mean((result["mono"].predict() - abs(image)) ** 2, axis=-1)
    np.testing.assert_allclose(errors, result["mono"].mse, rtol=1e-3)


def test_a_field_map_that_cannot_be_used_is_refused(command, tmp_path):
    image, field, _ = slices()
    good, out = save(tmp_path / "b0.nii", field), ("--out", tmp_path / "out")
    for field_map, flags, sidecar, cause in (
        (save(tmp_path / "small.nii", field[::2]), (), {}, "the field map must be on the scan's grid"),
        (save(tmp_path / "ppm.nii", field, {"Units": "ppm"}), (), {}, "must be in Hz"),
        (save(tmp_path / "nan.nii", field * np.nan), (), {}, "no finite value"),
        (good, ("--no-field-gradient",), {}, "leave out one"),
        (good, (), {"ScanningSequence": "SE"}, "gradient echoes"),
    ):
        assert cause in command(*write(tmp_path, image, **sidecar), "--field-map", field_map, *flags, *out, status=2)


@pytest.mark.parametrize("encoding", ["2D", "3D", None])
@pytest.mark.parametrize(("profile", "steepest"), [("points", 16.0), ("ideal", 0.0)])
def test_it_does_no_harm_where_there_is_no_loss(profile, steepest, encoding):
    scan = as_scan(slices(profile, steepest=steepest)[0], TE, encoding=encoding)
    corrected, plain = (fitting.fit(scan, models="mono", field_gradient=on)["mono"] for on in (True, False))
    np.testing.assert_allclose(corrected.params["T2"], plain.params["T2"], rtol=0.005)


@pytest.mark.parametrize("window", FILTERS)
@pytest.mark.parametrize(("axis", "encoding"), [(2, "3D"), (2, None), (0, "2D")])
def test_a_fourier_encoded_axis_has_its_own_physics(window, axis, encoding):
    rng, size = np.random.default_rng(0), 16
    z, k = (np.arange(8 * size) + 0.5) / 8 - size / 2, np.fft.fftfreq(size)
    to_image = (
        np.exp(2j * np.pi * np.outer(np.arange(size) - 7.5, k))
        * FILTERS[window](k)
        @ np.exp(-2j * np.pi * np.outer(k, z))
    )
    slope, excited = np.linspace(-4, 9, 24), 1 / (1 + np.exp(4 * (abs(z) - 6)))
    lines = (excited * np.exp(2j * np.pi * np.multiply.outer(np.outer(slope, TE), z))) @ to_image.T / len(z)
    image = 1000 * lines.swapaxes(1, 2)[:, None] * np.exp(-TE / T2 + 1j * smooth((24, 4), 4, rng)[..., None, None])
    mask = np.broadcast_to(abs(np.arange(size) - 7.5) < 5, image.shape[:3])
    image, mask, steep = (
        np.moveaxis(x, 2, axis) for x in (with_noise(image, 5, rng), mask, mask & (slope > 7)[:, None, None])
    )
    if axis == 0:  # a single slice, along which the gradient lies
        image, mask, steep = image[:, :, :1], mask[:, :, :1], steep[:, :, :1]
    scan = as_scan(image, TE, mask, encoding=encoding)
    corrected, plain = (fitting.fit(scan, models="mono", field_gradient=on) for on in (True, False))
    assert abs(bias(corrected, steep)) < 0.02
    assert np.median(corrected["mono"].mse[steep]) < 1.3 * 5**2 < np.median(plain["mono"].mse[steep])


def test_neighbours_outside_the_mask_count_and_steep_voxels_are_marked():
    image, _, spread = slices("ideal", steepest=60)
    mask = np.broadcast_to(np.arange(4) == 2, spread.shape)
    with pytest.warns(fitting.FitWarning, match="too little signal"):
        result = fitting.fit(as_scan(image, TE, mask, encoding="2D"), models="mono")
    assert np.median(abs(result.maps["field_spread"] - spread)[mask]) < 0.2
    assert result.maps["dropout"][mask & (spread > 50)].all()
    assert not result.maps["dropout"][mask & (abs(spread) < 25)].any()


def test_a_single_slice_says_that_the_gradient_is_unknown_and_sinc_stands_in(command, tmp_path):
    image, _, spread = slices("ideal", count=1)
    printed = command(
        *write(tmp_path, image), "--use-phase", "--models", "mono,sinc", "--no-report", "--out", tmp_path / "out"
    )
    assert "across a single slice cannot be known" in printed
    fit, steep = fitting.load(tmp_path / "out")["sinc"], spread > 10
    assert np.median(fit.params["spread"][steep] / spread[steep]) == pytest.approx(1, abs=0.02)
    assert np.median(fit.params["T2"][steep]) == pytest.approx(T2, rel=0.02)
    assert not (tmp_path / "out/field_spread.nii.gz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"use_phase": True, "cross_validate": True}, {"noise": "rician", "sigma": 5.0}])
def test_a_users_model_is_multiplied_too_and_its_intervals_cover(options, tmp_path):
    @fitting.model(R=fitting.Parameter(1.0, 200.0, "1/s", log=True))
    def rate(t, R):
        return fitting.Mono(1.0, 1 / R)(t)

    image, field, spread = slices()
    _, scan, _, mask = write(tmp_path, image, MRAcquisitionType="2D")
    data = fitting.read(scan, mask=mask, field_map=None if "use_phase" in options else save(tmp_path / "b0.nii", field))
    found = fitting.fit(data, models=[rate], posterior=True, prior="flat", **options)["rate"].posterior["R"]
    assert np.mean(((found.low < 1 / T2) & (found.high > 1 / T2))[spread > 8]) > 0.85


@pytest.mark.slow
def test_exponential_tissue_is_no_longer_called_tempered():
    image, _, spread = slices()
    scan, models = as_scan(image, TE, encoding="2D"), ["mono", "tempered"]
    before, after = (fitting.fit(scan, models=models, posterior=True, field_gradient=on) for on in (False, True))
    assert np.mean(before["tempered"].probability[spread > 8] > 0.95) > 0.5
    assert np.mean(after["tempered"].probability[spread > 8] > 0.95) < 0.02


@pytest.mark.slow
def test_it_resumes_and_runs_on_dask(command, tmp_path, monkeypatch):
    arguments = *write(tmp_path, slices()[0]), *MONO, "--use-phase", "--posterior", "--workers", 1, "--chunk-size"
    command(*arguments, 700, "--out", tmp_path / "whole")
    interrupt(command, (*arguments, 100, "--out", tmp_path / "resumed"), monkeypatch)
    assert "Resuming" in command(*arguments, 100, "--out", tmp_path / "resumed")
    with local_cluster(workers=1) as cluster:
        command(*arguments, 300, "--out", tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    assert (tmp_path / "whole/field_loss.nii.gz").exists()
    for name in ("resumed", "dask"):
        for output in ("mono_T2.nii.gz", "mono_T2_low.nii.gz"):
            np.testing.assert_allclose(volume(tmp_path / "whole" / output), volume(tmp_path / name / output), rtol=1e-5)
