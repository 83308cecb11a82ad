"""Only the images of one train are its echoes, nothing vanishes, and advice leads to the right result."""

import gzip
import re
import shutil

import numpy as np
import pydicom
import pytest
from exports import ECHOES, TIMES, dicom_train, dicom_volume, enhanced_dicom, parrec
from support import save

import fitting
from fitting import InputError
from fitting.io.readers.description import Part
from fitting.io.readers.sidecars import describe_file
from fitting.io.scan.choice import choose_train
from fitting.io.scan.inputs import Wanted, open_scan

ANGLE = 2 * np.pi * TIMES * np.linspace(-150, 150, 120).reshape(6, 5, 4, 1)
# As on GE's scanners, the parts of the late echoes are several per cent off the magnitude.
SIGNAL = ECHOES * np.exp(1j * ANGLE) * (1 + np.arange(5) * np.random.default_rng(0).normal(0, 0.015, ECHOES.shape))
PHASE = 300 * np.angle(SIGNAL)
UNTAGGED = ["ORIGINAL", "PRIMARY", "OTHER"]


def read(*inputs, expected=ECHOES, times=TIMES, scale=30, **wanted):
    data = fitting.read(inputs, **wanted)
    np.testing.assert_allclose(data.signals / scale, expected, atol=0.05)
    np.testing.assert_allclose(data.protocol["te"], times)
    with open_scan(inputs, Wanted(**wanted)) as scan:
        return scan


def refusal(*inputs, **wanted):
    with pytest.raises(InputError) as raised:
        fitting.read(inputs, **wanted)
    return str(raised.value)


def advice(message, flag):
    return re.findall(rf"{flag} ([\w,:-]+)", message)


def frames():
    return [(ECHOES[:, :, z, n], z, 1e3 * TIMES[n], ["ORIGINAL", "PRIMARY", "M", "NONE"]) for n, z in np.ndindex(5, 4)]


def nifti_train(folder, name="gre_e{n}", data=ECHOES, each=lambda n: {}, **fields):
    sidecars = [{"EchoTime": TIMES[n]} | fields | each(n + 1) for n in range(5)]
    return [save(folder / f"{name.format(n=n + 1)}.nii", 30 * data[..., n], sidecars[n]) for n in range(5)]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["mri", "rim", "mpri", "imrp", "mp", "pm"])
@pytest.mark.parametrize("volume", [None, "mean"])
def test_untagged_parts_in_one_series_are_told_apart_and_kept(order, volume, tmp_path):
    values = {"m": ECHOES, "p": PHASE, "r": SIGNAL.real, "i": SIGNAL.imag}
    for position, letter in enumerate(order):
        dicom_train(tmp_path, values[letter], tag=letter, instance=100 * position, ImageType=UNTAGGED)
    echo = read(tmp_path, volume=volume).rows[0]
    assert sorted(part[0] for part in echo.parts) == sorted(order)
    assert [order[echo.parts[part].indices[0]] for part in echo.parts if part[0] in "mp"] == [
        part[0] for part in echo.parts if part[0] in "mp"
    ]
    assert "leave out --volume" in refusal(tmp_path, volume="0-1")


def test_a_real_part_that_stays_positive_is_not_taken_for_the_magnitude(tmp_path):
    rng, clean = np.random.default_rng(0), np.zeros((12, 10, 4, 5), complex)
    clean[3:9, 2:7] = ECHOES * np.exp(0.08j * ANGLE)
    signal = clean + abs(rng.normal(0, 3, clean.shape)) + 1j * rng.normal(0, 3, clean.shape)
    for n, time in enumerate(TIMES):
        save(tmp_path / f"e{n}.nii", np.stack([signal.real, signal.imag], -1)[:, :, :, n], {"EchoTime": time})
    read(tmp_path, expected=abs(signal), scale=1)


def test_positive_phase_is_no_magnitude_and_a_noise_scan_is_no_part(tmp_path):
    noise = np.random.default_rng(0).rayleigh(5, ECHOES.shape)
    for name, volumes, volume in (("a", [ECHOES, 500 + 20 * ANGLE], "mean"), ("b", [ECHOES, ECHOES, noise], "0-1")):
        for n, time in enumerate(TIMES):
            save(tmp_path / name / f"e{n}.nii", np.stack(volumes, -1)[:, :, :, n], {"EchoTime": time})
        read(tmp_path / name, scale=1, volume=volume)


def test_a_time_series_of_mixed_parts_is_never_averaged(tmp_path):
    volumes = np.stack([ECHOES, SIGNAL.real, SIGNAL.imag] * 2, -1)
    for n, time in enumerate(TIMES):
        save(tmp_path / f"e{n}.nii", volumes[:, :, :, n], {"EchoTime": time})
    for volume in (None, "mean", "0-2"):
        (which,) = advice(refusal(tmp_path, volume=volume), "--volume")
    read(tmp_path, scale=1, volume=which)


def test_untagged_parts_in_series_of_their_own_are_told_apart(tmp_path):
    for series, values in enumerate((SIGNAL.real, ECHOES, SIGNAL.imag), 3):
        dicom_train(tmp_path, values, series=series, ImageType=UNTAGGED)
    assert read(tmp_path).series == "4"


def test_each_train_keeps_its_own_phase(tmp_path):
    for series, part in ((3, "M"), (4, "P"), (5, "M"), (6, "M"), (7, "P")):
        nifti_train(tmp_path, f"s{series}x_e{{n}}", SeriesNumber=series, ImageType=["ORIGINAL", part])
    images = [describe_file(path) for path in sorted(tmp_path.glob("*.nii"))]
    for magnitude, phase in (("3", "4"), ("5", "7"), ("6", "7")):
        train, _ = choose_train(images, magnitude)
        assert [train.companion(echo, Part.PHASE).origin.series for echo in train.echoes] == [phase] * 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"ImageType": ["DERIVED", "PRIMARY", "M"]},
        {"ImageType": ["DERIVED", "PRIMARY", "M"], "EchoTime": 1.5, "EchoNumbers": 9},
        {"ImageType": ["ORIGINAL", "PRIMARY", "T2 MAP"], "EchoTime": 30},
        {"ImageType": ["ORIGINAL", "PRIMARY", "T2_SE", "T2", "SE"], "EchoTime": 0},
        {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MEAN"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "R2", "UNSPECIFIED"], "EchoTime": 1},
        {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "EchoTime": 1.5},
        {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "EchoTime": 1.5},
        {"SOPClassUID": pydicom.uid.SecondaryCaptureImageStorage, "EchoTime": None},
        {"RepetitionTime": 9, "EchoTime": 1.5},
    ],
)
def test_what_is_filed_among_the_echoes_is_left_out_with_a_note(fields, tmp_path):
    dicom_volume(dicom_train(tmp_path), ECHOES[:, :, :1, 4], 1, tag="x", instance=500, **fields)
    assert any(note.startswith("skipped series5") for note in read(tmp_path).notes)


def test_a_computed_image_may_have_taken_the_first_echos_name(tmp_path):
    first, *_ = nifti_train(tmp_path, SeriesNumber=2, ImageType=["ORIGINAL", "M"])
    for suffix in (".nii", ".json"):
        first.with_suffix(suffix).rename(tmp_path / f"gre_e1a{suffix}")
    save(first, ECHOES[..., 3], {"EchoTime": TIMES[0], "SeriesNumber": 2, "ImageType": ["DERIVED", "M"]})
    save(tmp_path / "gre_e1_ROI1.nii", ECHOES[..., 3])
    for inputs in ([tmp_path], sorted(tmp_path.glob("*.nii"))):
        assert len(read(*inputs).notes) >= 2


@pytest.mark.parametrize("last", ["DIS2D", "WATER"])
def test_a_train_that_is_all_derived_is_still_a_train(last, tmp_path):
    read(dicom_train(tmp_path, ImageType=["DERIVED", "SECONDARY", "M", last]))


@pytest.mark.parametrize("ending", ["ROI1", "Eq_1", "Crop_1"])
def test_a_converters_ending_does_not_bar_the_only_train(ending, tmp_path):
    read(*nifti_train(tmp_path, f"e{{n}}_{ending}"))


def test_a_converted_stack_with_a_resampled_copy_is_not_chosen_silently(tmp_path):
    for name in ("x_e{n}", "x_e{n}_Eq_1"):
        nifti_train(tmp_path, name, SeriesNumber=3)
    assert len(advice(refusal(tmp_path), "--series")) == 2


def test_dates_in_names_keep_two_studies_apart(tmp_path):
    for n, time in enumerate(TIMES):
        sidecar = {"EchoTime": time, "SeriesNumber": n + 1, "SeriesDescription": "se"}
        save(tmp_path / f"se_202{n > 1:d}0101120000_{n + 1}.nii", 30 * ECHOES[..., n], sidecar)
    read(tmp_path, expected=ECHOES[..., 2:], times=TIMES[2:])


@pytest.mark.parametrize("time", [1e3 * TIMES[0], 1.0])
def test_computed_frames_of_an_enhanced_file_are_left_out(time, tmp_path):
    maps = [(ECHOES[:, :, z, 0], z, time, ["DERIVED", "PRIMARY", "T2", "T2_MAP"]) for z in range(4)]
    assert "skipped 4 frames" in read(enhanced_dicom(tmp_path / "IM1", maps + frames())).notes[0]


def test_a_frame_that_an_enhanced_file_lacks_is_named(tmp_path):
    path = enhanced_dicom(tmp_path / "a", frames()[:5] + frames()[6:])
    assert "echo 2 (6.1 ms) of series 3 lacks a slice" in refusal(path)
    assert "slice 3 is missing" in refusal(enhanced_dicom(tmp_path / "a", [own for own in frames() if own[1] != 2]))


def test_overlay_planes_and_a_three_plane_localizer_are_no_series(tmp_path):
    dicom_train(tmp_path)
    for path in tmp_path.iterdir():
        dataset = pydicom.dcmread(path)
        overlay = {0x10: ("US", 5), 0x11: ("US", 6), 0x50: ("SS", [1, 1]), 0x100: ("US", 1), 0x3000: ("OW", b"1234")}
        for element, (kind, value) in overlay.items():
            dataset.add_new((0x6000, element), kind, value)
        dataset.save_as(path)
    for n, axes in enumerate(([1, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, -1], [1, 0, 0, 0, 0, -1])):
        dicom_volume(tmp_path, ECHOES[:, :, :1, 0], 1, 1, str(n), n, ImageOrientationPatient=axes)
    assert read(tmp_path).series == "5"


def test_two_reconstructions_in_one_series_can_each_be_chosen(tmp_path):
    dicom_train(tmp_path)
    dicom_train(tmp_path, ECHOES / 2, tag="n", instance=100, ImageType=["ORIGINAL", "PRIMARY", "M", "NORM"])
    plain, filtered = advice(refusal(tmp_path), "--series")
    read(tmp_path, series=plain)
    read(tmp_path, series=filtered, expected=ECHOES / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["se_{n}", "T2 map TE={te:.1f}ms", "{n}. echo", ""])
@pytest.mark.parametrize("kind", ["dicom", "nifti"])
def test_a_series_for_each_echo_is_one_train(name, kind, tmp_path):
    def described(n):
        return {"SeriesDescription": name.format(n=n, te=1e3 * TIMES[n - 1])}

    if kind == "dicom":
        dicom_train(tmp_path, each=lambda n: described(n) | {"series": 20 - n, "EchoNumbers": 1})
        dicom_volume(tmp_path, ECHOES[..., 0], 7, series=30, SeriesDescription="other", RepetitionTime=2000)
    else:
        nifti_train(tmp_path, "x_{n}", each=lambda n: described(n) | {"SeriesNumber": 20 - n})
    assert "were joined" in read(tmp_path).notes[-1]


def test_two_runs_of_a_series_for_each_echo_are_listed(tmp_path):
    dicom_train(tmp_path, each=lambda n: {"series": n})
    dicom_train(tmp_path, ECHOES / 2, each=lambda n: {"series": 10 + n})
    assert advice(refusal(tmp_path), "--series") == ["1", "11"]
    read(tmp_path, series="11", expected=ECHOES / 2)


def test_series_of_unlike_names_are_joined_on_request(tmp_path):
    dicom_train(tmp_path, each=lambda n: {"series": n, "SeriesDescription": "abcde"[n - 1]})
    (numbers,) = advice(refusal(tmp_path), "--series")
    read(tmp_path, series=numbers)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "values", "cause"),
    [
        ("RepetitionTime", (400, 800), "repetition times differ"),
        ("FlipAngle", (30, 10), "flip angles differ"),
        ("InversionTime", (900, None), "inversion times differ"),
        ("StudyInstanceUID", ("1.2.3", "1.2.4"), "two studies"),
        ("PatientID", ("A", "B"), "two patients"),
    ],
)
def test_unlike_series_are_never_joined(field, values, cause, tmp_path):
    def each(n):
        return {field: values[n > 1]}

    folder = dicom_train(tmp_path / "dicom", ECHOES[..., :2], each=lambda n: each(n) | {"series": n})
    assert cause in refusal(folder)
    assert cause in refusal(folder, series="1,2")
    files = nifti_train(tmp_path / "nifti", each=lambda n: {"RepetitionTime": 400} | each(n) | {"SeriesNumber": n})
    assert cause in refusal(*files)
    assert cause in read(tmp_path / "nifti", expected=ECHOES[..., 1:], times=TIMES[1:]).notes[0]


def test_two_studies_may_share_a_series_number(tmp_path):
    dicom_train(tmp_path / "a", StudyDate="20200202")
    dicom_train(tmp_path / "b", ECHOES / 2, StudyInstanceUID="1.2.2", StudyDate="20210101")
    assert "two studies" in (message := refusal(tmp_path))
    assert advice(message, "--series") == ["5-1", "5-2"]
    read(tmp_path, series="5-2", expected=ECHOES / 2)


@pytest.mark.parametrize("packing", ["gzip", "deflate", "both", "rle", "implicit", "copies"])
def test_every_packing_is_read(packing, tmp_path):
    for path in list(dicom_train(tmp_path).glob("IM5_[12]_*")):
        dataset = pydicom.dcmread(path)
        if packing in ("deflate", "both"):
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
        if packing == "implicit":
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        if packing == "rle":
            dataset.compress(pydicom.uid.RLELossless)
        dataset.save_as(path)
        if packing in ("gzip", "both", "copies"):
            path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        if packing in ("gzip", "both"):
            path.unlink()
    assert not read(tmp_path).unreadable


def undecodable(path):
    dataset = pydicom.dcmread(path)
    dataset.compress(pydicom.uid.RLELossless)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.MPEG2MPML
    dataset.save_as(path)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(900)),
    "cut in the preamble": lambda path: path.write_bytes(path.read_bytes()[:100]),
    "cut in the header": lambda path: path.write_bytes(path.read_bytes()[:500]),
    "cut in the pixels": lambda path: path.write_bytes(path.read_bytes()[:-10]),
    "cut gzip": lambda path: path.write_bytes(gzip.compress(path.read_bytes())[:-30]),
    "undecodable": undecodable,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_named(damage, tmp_path):
    DAMAGE[damage](dicom_train(tmp_path / "volume") / "IM5_2_3")
    message = refusal(tmp_path / "volume")
    assert "IM5_2_3" in message
    assert "echo 2" in message
    DAMAGE[damage](dicom_train(tmp_path / "slice", ECHOES[:, :, :1]) / "IM5_1_0")
    scan = read(tmp_path / "slice", expected=ECHOES[:, :, :1, 1:], times=TIMES[1:])
    assert [path.name for path in scan.unreadable] == ["IM5_1_0"]


@pytest.mark.slow
@pytest.mark.parametrize(("lost", "echo"), [("3_1", 3), ("3_0", 3), ("1_3", 1), ("?_2", 1), ("?_[13]", 1)])
def test_a_missing_slice_is_refused_by_name(lost, echo, tmp_path):
    for path in dicom_train(tmp_path, SpacingBetweenSlices=2).glob(f"IM5_{lost}"):
        path.unlink()
    assert re.search(rf"echo {echo} .*lacks a slice", refusal(tmp_path))


def test_a_fault_in_another_series_does_not_stop_the_chosen_one(tmp_path):
    (dicom_train(dicom_train(tmp_path), series=6) / "IM6_2_1").unlink()
    read(tmp_path, series="5")


@pytest.mark.slow
@pytest.mark.parametrize("stray", ["notes.rec", "acqu.par", "fid", "settings.mat", "x.dcm", "thumbnail.nii"])
def test_a_stray_file_does_not_stop_a_folder(stray, tmp_path):
    parrec(tmp_path / "par/scan", par_lines())
    for folder in (dicom_train(tmp_path / "dicom"), tmp_path / "par"):
        (folder / stray).write_text("remarks")
        read(folder)


def par_lines(dynamics=1):
    return [
        (ECHOES[:, :, z, n], z + 1, n + 1, dynamic + 1, 0, TIMES[n]) for dynamic, z, n in np.ndindex(dynamics, 4, 5)
    ]


@pytest.mark.parametrize("lacking", [1, 5, 19])
@pytest.mark.parametrize("where", ["header", "data"])
def test_a_stopped_par_run_keeps_its_whole_dynamics(lacking, where, tmp_path):
    lines = par_lines(2) + [(0 * line[0], *line[1:]) for line in par_lines(3)[40:]]
    path = parrec(tmp_path / "scan", lines[:-lacking] if where == "header" else lines)
    data = path.with_suffix(".REC")
    data.write_bytes(data.read_bytes()[: 60 * (60 - lacking)])
    assert "stopped" in read(path, volume=advice(refusal(path), "--volume")[0].rstrip(",")).notes[-1]


@pytest.mark.parametrize("absent", [1, 2, 4])
def test_a_missing_par_slice_is_never_closed_up(absent, tmp_path):
    path = parrec(tmp_path / "scan", [line for line in par_lines() if line[1] != absent])
    assert f"slice {absent} of 4 is missing" in refusal(path)


def test_par_times_may_change_with_the_dynamic_or_the_file(tmp_path):
    read(parrec(tmp_path / "one/scan", [(pixels, z, 1, n, 0, time) for pixels, z, n, _, _, time in par_lines()]))
    for n in range(1, 6):
        parrec(tmp_path / f"many/{n}", [(*line[:2], 1, *line[3:]) for line in par_lines() if line[2] == n], number=n)
    read(tmp_path / "many")


def test_a_par_file_of_computed_images_says_so(tmp_path):
    assert "computed" in refusal(parrec(tmp_path / "scan", [(*line[:4], 11, 0) for line in par_lines()]))


def test_an_unpacked_archive_does_not_wait_for_the_fit(tmp_path, monkeypatch):
    archive = shutil.make_archive(tmp_path / "export", "zip", dicom_train(tmp_path / "export"))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    with open_scan([tmp_path / archive], Wanted()):
        contents = [path.read_bytes() for path in scratch.rglob("*") if path.is_file() and path.suffix != ".lock"]
    assert len(contents) == 5
    assert not any(word in content for content in contents for word in (b"Testsubject", b"ZX90417", b"19020304"))


@pytest.mark.parametrize("typed", ["T2 Проба", "PRUEFLING 5.6.87", "gre id7731"])
def test_what_the_operator_typed_is_never_shown(typed, tmp_path):
    for series in (1, 2):
        fields = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Проба^Тест", "SeriesDescription": typed}
        dicom_train(tmp_path, series=series, **fields)
    message = refusal(tmp_path)
    assert "--series 2" in message
    assert not any(word in message for word in typed.split()[1:])
