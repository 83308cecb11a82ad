"""Simulated inputs in the forms that scanners and converters really write. T2 is 30 ms unless a test says otherwise."""

import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest
from support import TE, TE_LIST, patch, read_json, save, volume

SHAPE = (8, 8, 2)
PHASE = np.angle(np.exp(2j * np.pi * TE * np.linspace(-60, 60, 128).reshape(*SHAPE, 1)))
MAGNITUDE = abs(1000 * np.exp(-TE / 0.03) + np.random.default_rng(0).normal(0, 2, (*SHAPE, 15)))
COMPLEX = MAGNITUDE * np.exp(1j * PHASE)
TIMES = {"EchoTime": TE.tolist()}


@pytest.fixture
def fit(command, tmp_path):
    """Fits `mono`, checks its median T2, and returns what was printed."""

    def run(*arguments, t2=0.03, status=0):
        out = tmp_path / "out"
        printed = command(
            "fit", *arguments, "--models", "mono", "--no-report", "--overwrite", "--out", out, status=status
        )
        if not status and t2:
            assert read_json(out / "summary.json")["models"]["mono"]["decay_time"]["median"] == pytest.approx(
                t2, rel=0.03
            )
        return printed

    return run


def files(folder, data, name="s_e{n}", sidecar=lambda i: {}):
    names = (name.format(n=i + 1, ms=round(1000 * te, 1)) for i, te in enumerate(TE))
    paths = []
    for i, stem in enumerate(names):
        paths.append(save(folder / "in" / f"{stem}.nii", data[:, :, :, i]))
        paths[-1].with_suffix(".json").write_text(json.dumps({"EchoTime": TE[i]} | sidecar(i)))
    return paths


@pytest.mark.slow
@pytest.mark.parametrize("requested", [True, False])
def test_philips_display_values_are_put_on_one_scale(requested, fit, command, tmp_path):
    slopes = 0.01 * (1 + 0.05 * np.arange(15))
    fields = {"PhilipsRescaleSlope": 1.5, "UsePhilipsFloatNotDisplayScaling": int(not requested)}
    stored = MAGNITUDE * slopes * (1.5 if requested else 1)
    paths = files(tmp_path, stored, sidecar=lambda i: fields | {"PhilipsScaleSlope": slopes[i], "SeriesNumber": i})
    for path in [] if requested else paths:
        patch(path, 112, "<2f", 1.5, 0)
    assert "Philips display values" in fit(*paths)
    np.testing.assert_allclose(volume(tmp_path / "out/mono_A0.nii.gz"), 1000, rtol=0.02)
    command("plot", tmp_path / "out", "--voxel", "1,1,1", "--out", tmp_path / "voxel.svg")
    assert "<!-- 900 -->" in (tmp_path / "voxel.svg").read_text(encoding="utf-8")


UNSIGNED = np.random.default_rng(0).integers(0, 4096, MAGNITUDE.shape).astype(float)


@pytest.mark.parametrize(
    "parts",
    [
        (MAGNITUDE, 1000 * PHASE),
        (PHASE, MAGNITUDE),
        (MAGNITUDE, UNSIGNED),
        (COMPLEX.real, COMPLEX.imag),
        (MAGNITUDE, 1000 * PHASE, COMPLEX.real, COMPLEX.imag),
    ],
)
@pytest.mark.parametrize("option", [(), ("--volume", "mean")])
def test_complex_parts_on_axis_4_are_never_averaged(parts, option, fit, tmp_path):
    files(tmp_path, np.stack(parts, axis=-1))
    assert "axis 4 holds" in fit(tmp_path / "in", *option)


@pytest.mark.parametrize("layout", ["after", "before", "between"])
@pytest.mark.parametrize("repeated", [False, True])
def test_phase_among_the_echoes_of_one_file_is_left_out(layout, repeated, fit, tmp_path):
    parts = (PHASE, MAGNITUDE) if layout == "before" else (MAGNITUDE, PHASE)
    data = np.stack(parts, axis=-1).reshape(*SHAPE, -1) if layout == "between" else np.concatenate(parts, axis=-1)
    times = (np.repeat if layout == "between" else np.tile)(TE, 1 + repeated)
    assert "half of the volumes are phase" in fit(save(tmp_path / "scan.nii", data), "--te", ",".join(map(str, times)))


@pytest.mark.parametrize("data", [PHASE, 4096 / np.pi * PHASE, UNSIGNED, PHASE * (np.indices(PHASE.shape)[1] > 4)])
def test_phase_alone_is_refused(data, fit, tmp_path):
    assert "looks like phase" in fit(save(tmp_path / "scan.nii", data, TIMES), status=2)


def test_a_decay_into_signed_noise_is_not_phase(fit, tmp_path):
    data = np.exp(-TE / 0.008) + np.random.default_rng(0).normal(0, 0.01, MAGNITUDE.shape)
    fit(save(tmp_path / "scan.nii", data, TIMES), t2=0.008)


@pytest.mark.parametrize("naming", ["suffix", "bids", "sidecar", "4-D"])
def test_real_and_imaginary_parts_give_their_modulus(naming, fit, command, tmp_path):
    for word, part in (("real", COMPLEX.real), ("imaginary", COMPLEX.imag)):
        if naming == "4-D":
            save(tmp_path / f"in/scan_{word}.nii", part, TIMES)
            continue
        name = {
            "suffix": f"s_e{{n}}_{word}",
            "bids": f"s_echo-{{n}}_part-{word[:4]}_MEGRE",
            "sidecar": f"{word[0]}{{n}}",
        }
        marks = {"ImageType": ["ORIGINAL", word.upper()]} if naming == "sidecar" else {}
        files(tmp_path, part, name[naming], lambda i, marks=marks: marks)
    assert "modulus of the real and imaginary" in fit(tmp_path / "in")
    command("plot", tmp_path / "out", "--voxel", "1,1,1", "--out", tmp_path / "voxel.png")


def test_magnitudes_marked_as_phase_are_fitted_when_listed_by_name(fit, tmp_path):
    paths = files(tmp_path, MAGNITUDE, sidecar=lambda i: {"ImageType": ["P", "PHASE"]})
    assert "list the files by name" in fit(tmp_path / "in", status=2)
    assert "marked as phase" in fit(*paths)
    assert "only: phase" in fit(*files(tmp_path, PHASE, sidecar=lambda i: {"ImageType": ["P"]}), status=2)


@pytest.mark.parametrize(
    ("name", "fields"), [("s_e16_fieldmaphz", {"ImageType": ["M"]}), ("s_e16", {"Units": "Hz"}), ("s_e16", {})]
)
def test_a_field_map_is_never_an_echo(name, fields, fit, tmp_path):
    files(tmp_path, MAGNITUDE)
    save(tmp_path / f"in/{name}.nii", 30 * PHASE[..., 3], {"EchoTime": 0.0537} | fields)
    printed = fit(tmp_path / "in", status=0 if fields else 2)
    assert "a field map" in printed
    assert not fields or "Echoes: 15," in printed


def test_an_offset_of_zero_means_after_the_header(fit, tmp_path):
    patch(path := save(tmp_path / "scan.nii", np.float32(MAGNITUDE), TIMES), 108, "<f", 0)
    fit(path)
    np.testing.assert_allclose(volume(tmp_path / "out/mono_T2.nii.gz"), 0.03, rtol=0.1)


def test_times_in_names_make_one_series(fit, tmp_path):
    paths = files(tmp_path, MAGNITUDE, "gre_7_e{ms}", lambda i: {"SeriesNumber": 7})
    assert "Echoes: 15," in fit(tmp_path / "in")
    for path in paths:
        path.with_suffix(".json").unlink()
    fit(*sorted(paths), "--te", TE_LIST)


@pytest.mark.parametrize("factors", [1e-3, 1e6, np.where(np.arange(15) > 7, 1000, 1)])
def test_impossible_times_in_sidecars_are_refused(factors, fit, tmp_path):
    files(tmp_path, MAGNITUDE, sidecar=lambda i: {"EchoTime": (TE * factors)[i]})
    assert "--te" in fit(tmp_path / "in", status=2)


@pytest.mark.parametrize("which", ["odd", "even"])
def test_odd_and_even_keep_one_polarity_after_a_missing_echo(which, fit, tmp_path):
    files(tmp_path, MAGNITUDE * np.where(np.arange(15) % 2, 0.8, 1))[2].unlink()
    assert "gap at echo 3" in fit(tmp_path / "in", "--echoes", which)


@pytest.mark.parametrize("shading", ["gradual", "steep", "step", "no air"])
def test_a_surface_coils_dark_side_is_in_the_mask(shading, fit, tmp_path):
    x, y, _ = np.indices((24, 24, 1))
    tissue = (np.minimum(x, y) >= 1) & (np.maximum(x, y) < 23) | (shading == "no air")
    gain = {"steep": np.exp(-x / 4.5), "step": np.where(x < 8, 1, 0.03)}.get(shading, np.exp(-x / 7))
    noise = np.random.default_rng(0).normal(0, 1, (2, 24, 24, 1, 15))
    data = np.hypot((4000 * tissue * gain)[..., None] * np.exp(-TE / 0.03) + noise[0], noise[1])
    fit(save(tmp_path / "scan.nii", data, TIMES))
    np.testing.assert_array_equal(volume(tmp_path / "out/mask.nii.gz"), tissue)


@pytest.mark.parametrize("which", ["2-5", "2:5", "2,3,4-5"])
def test_a_range_of_volumes_leaves_out_dummy_and_noise_scans(which, fit, tmp_path):
    files(tmp_path, np.stack([MAGNITUDE + 500] * 2 + [MAGNITUDE] * 4 + [0 * MAGNITUDE + 300], axis=-1))
    assert "4 of its volumes, 2 to 5" in fit(tmp_path / "in", "--volume", which)
    assert "from 0 to 6" in fit(tmp_path / "in", "--volume", "2-7", status=2)


def test_no_orientation_is_invented(command, tmp_path):
    path = save(tmp_path / "scan.nii", MAGNITUDE, TIMES, affine=None)
    command("fit", path, "--models", "mono", "--out", tmp_path / "out")
    header = nibabel.load(tmp_path / "out/mono_T2.nii.gz").header
    assert (header["qform_code"], header["sform_code"]) == (0, 0)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert not any(word in page for word in (">L<", ">R<", "axial"))


def test_echoes_along_z_or_named_as_runs_are_told_so(fit, command, tmp_path):
    stacked = save(tmp_path / "scan.nii", MAGNITUDE.reshape(8, 8, -1))
    assert "15 echoes stacked along z" in fit(stacked, "--te", TE_LIST, status=2)
    for n in range(3):
        save(tmp_path / f"raw/sub-1/anat/sub-1_run-{n + 1}_MEGRE.nii", MAGNITUDE[..., n], {"EchoTime": TE[n]})
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    assert "named as runs" in command("bids", tmp_path / "raw", tmp_path / "d", "participant", status=2)


@pytest.mark.parametrize("given", [(), ("--sigma", 20), ("--channels", 8)])
def test_a_root_sum_of_squares_is_recognised_in_the_air(given, fit, tmp_path):
    rng, signal = np.random.default_rng(0), np.zeros((40, 40, 1, 15))
    signal[10:30, 10:30] = 1000 * np.exp(-TE / 0.008)
    data = np.sqrt((signal + rng.normal(0, 20, signal.shape)) ** 2 + 400 * rng.chisquare(15, signal.shape))
    fit(save(tmp_path / "scan.nii", data, TIMES), "--noise", "rician", *given, t2=0.008)
    options = read_json(tmp_path / "out/summary.json")["options"]
    assert (options["sigma"], options["channels"]) == pytest.approx((20, 8), rel=0.03)


@pytest.mark.parametrize(
    ("factors", "sequence", "advice"),
    [
        (abs(0.8 + 0.2 * np.exp(2j * np.pi * 130 * TE)), "GR", "beats"),
        (abs(0.9 + 0.1 * np.exp(2j * np.pi * 70 * TE)), None, "beats"),
        (np.append(0.8, np.ones(14)), "SE", "epg"),
        (np.append(0.8, np.ones(14)), None, "epg"),
        (1 + 3 * np.exp(-TE / 0.004), "GR", None),
    ],
)
def test_advice_suits_the_scan(factors, sequence, advice, fit, tmp_path):
    printed = fit(save(tmp_path / "scan.nii", MAGNITUDE * factors, TIMES | {"ScanningSequence": sequence}), t2=None)
    assert [word for word in ("beats", "epg") if word in printed] == ([advice] if advice else [])


def test_nibabels_remarks_stay_off_the_terminal(tmp_path):
    patch(path := save(tmp_path / "scan.nii", MAGNITUDE, TIMES), 76, "<2f", 0, -1)
    line = [sys.executable, "-c", f"from fitting.io.nifti import *; Image(Path({str(path)!r}))"]
    assert subprocess.run(line, capture_output=True, check=True).stderr == b""
