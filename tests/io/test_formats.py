"""Each format gives the maps of its NIfTI equivalent."""

import pickle
import shutil
import struct
import zipfile
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from exports import dicom_file, enhanced_dicom, save_v73
from pydicom.uid import MRImageStorage
from support import SCANS, TE, TE_LIST, needs_scans, save, small_scan, volume

import fitting

DATA, T2 = small_scan((6, 5, 3))
NIBABELS = Path(nibabel.__file__).parent / "tests" / "data"


@pytest.fixture
def fit(command, tmp_path):
    """The T2 map, or the error's message."""

    def run(*arguments, status=0):
        said = command("fit", *arguments, "--models", "mono", "--overwrite", "--out", tmp_path / "out", status=status)
        return said if status else volume(tmp_path / "out/mono_T2.nii.gz")

    return run


COMPLEX = DATA * np.exp(1j * np.arange(DATA.size).reshape(DATA.shape))
ARRAYS = {
    "plain.mat": lambda path: scipy.io.savemat(path, {"data": DATA, "te": TE, "mask": DATA[..., 0], "note": "text"}),
    "toolbox.mat": lambda path: scipy.io.savemat(path, {"imDataParams": {"images": COMPLEX[:, :, :, None], "TE": TE}}),
    "coils.mat": lambda path: scipy.io.savemat(
        path, {"imDataParams": {"images": np.stack([COMPLEX] * 2, 3), "TE": TE}}
    ),
    "v73.mat": lambda path: save_v73(path, {"imDataParams/images": COMPLEX[:, :, :, None], "imDataParams/TE": TE}),
    "singletons.npz": lambda path: np.savez(path, scan=DATA[None, :, :, None, :, :, None], TE_ms=1e3 * TE[None, None]),
    "echoes_first.npz": lambda path: np.savez_compressed(path, data=np.moveaxis(COMPLEX, -1, 0), te=TE),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(name, fit, tmp_path):
    ARRAYS[name](tmp_path / name)
    np.testing.assert_allclose(fit(tmp_path / name), T2, rtol=1e-5)


@pytest.mark.slow
def test_an_array_gives_exactly_its_niftis_maps_and_can_be_plotted_and_studied(fit, command, tmp_path):
    np.save(tmp_path / "scan.npy", DATA)
    assert "give them with --te" in fit(tmp_path / "scan.npy", status=2)
    expected = fit(save(tmp_path / "scan.nii", DATA), "--te", TE_LIST)
    np.testing.assert_array_equal(fit(tmp_path / "scan.npy", "--te", TE_LIST), expected)
    (tmp_path / "scan.npy").unlink()
    command("plot", tmp_path / "out", "--voxel", "1,2,0", "--out", tmp_path / "voxel.png")
    command("sensitivity", "--fit", tmp_path / "out", "--sigma", 1, "--out", tmp_path / "study")
    np.testing.assert_array_equal(volume(tmp_path / "out/signals.nii.gz"), DATA)


def test_ambiguous_variables_are_listed(fit, tmp_path):
    np.savez(path := tmp_path / "two.npz", first=DATA, second=DATA[::-1], when=TE)
    assert "when   15" in fit(path, status=2)
    assert "second   6×5×3×15" in fit(path, "--te-variable", "when", status=2)
    np.testing.assert_allclose(fit(path, "--te-variable", "when", "--variable", "second"), T2[::-1], rtol=1e-5)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(fit, tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", data=trap, te=TE)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy"):
        assert name in fit(tmp_path / name, status=2)
    assert not (tmp_path / "sprung").exists()


def test_sizes_are_checked_before_anything_is_allocated_or_unpacked(fit, tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 15)})
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("data", (15, 900, 900, 900), "f8", chunks=True)
    with zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.dcm", bytes(2**27))
    for name in ("huge.npy", "huge.mat", "huge.zip"):
        assert "limit" in fit(tmp_path / name, "--te", TE_LIST, status=2)
    for name in ("cut.mat", "cut.npz", "cut.zip"):
        (tmp_path / name).write_bytes(b"PK\x03\x04" + struct.pack("40x"))
        assert "damaged" in fit(tmp_path / name, status=2)


def classic_dicom(folder, series=5, slower=1):
    """Nested, unsorted and without extensions, under the patient's name."""
    for number, (z, echo) in enumerate(np.ndindex(3, len(TE))):
        place = {
            "ImagePositionPatient": [0, 0, 2 * z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [1, 1],
        }
        timing = {"EchoTime": round(1e3 * slower * TE[echo], 4), "EchoNumbers": echo + 1, "InstanceNumber": number + 1}
        path = folder / str(number % 4) / f"Testsubject_{series}_{7 * number % 45}"
        dicom_file(path, MRImageStorage, series, DATA[:, ::-1, z, echo].T, SliceThickness=2, **place, **timing)
    return folder


@pytest.mark.slow
def test_classic_dicom_leaves_its_folder_alone_and_names_no_patient(fit, command, tmp_path):
    folder = classic_dicom(tmp_path / "Testsubject_ZX90417")
    np.testing.assert_allclose(fit(folder), T2, rtol=1e-3)
    mask, times = shutil.copy(tmp_path / "out/mask.nii.gz", folder), folder / "Testsubject.txt"
    times.write_text(TE_LIST)
    before = sorted(folder.rglob("*"))
    np.testing.assert_allclose(fit(folder, "--mask", mask, "--te", times), T2, rtol=1e-3)
    assert sorted(folder.rglob("*")) == before
    for path in (tmp_path / "out").iterdir():
        with nibabel.openers.ImageOpener(path) as file:
            content = path.name.encode() + file.read()
        assert not any(word in content for word in (b"Testsubject", b"ZX90417", b"19020304", b"1902-03-04")), path
    command("plot", tmp_path / "out", "--voxel", "1,2,0", "--out", tmp_path / "voxel.png")


@pytest.mark.slow
def test_a_zip_of_several_series(fit, tmp_path):
    classic_dicom(classic_dicom(tmp_path / "export"), series=8, slower=2)
    archive = shutil.make_archive(tmp_path / "export", "zip", tmp_path / "export")
    with zipfile.ZipFile(archive, "a") as opened:
        opened.writestr("../../escaped", "text")
    listing = fit(archive, status=2)
    assert "--series 5" in listing
    assert "--series 8" in listing
    assert "Testsubject" not in listing
    np.testing.assert_allclose(fit(archive, "--series", 8), 2 * T2, rtol=1e-3)


def test_enhanced_dicom(fit, tmp_path):
    kind = ["ORIGINAL", "PRIMARY", "M", "NONE"]
    enhanced_dicom(tmp_path / "in/IM1", [(DATA[:, :, z, n], z, 1e3 * TE[n], kind) for n, z in np.ndindex(15, 3)])
    np.testing.assert_allclose(fit(tmp_path / "in/IM1"), T2, rtol=1e-3)


@needs_scans
def test_a_real_dicom_export_needs_no_option(fit, tmp_path):
    source = SCANS / "nist_philips_dicom"
    fit(source / "dicom", "--labels", source / "spheres.nii.gz")
    result, labels = fitting.load(tmp_path / "out"), volume(source / "spheres.nii.gz").reshape(-1)
    np.testing.assert_allclose(result.te, 0.005 * np.arange(1, 33))
    assert np.median(result["mono"].params["T2"].ravel()[labels == 1]) == pytest.approx(0.939, rel=0.1)


def test_parrec_picks_the_magnitudes_of_a_real_header(fit, tmp_path):
    path = shutil.copy(NIBABELS / "T1_3echo_mag_real_imag_phase.PAR", tmp_path / "Testsubject.PAR")
    with Path(path).open() as file:
        header = nibabel.parrec.PARRECHeader.from_fileobj(file)
    images, stored = header.image_defs, np.zeros(header.get_rec_shape(), np.uint16)
    t2 = 3 + images["slice number"] / 10
    stored[10:14, 20:23] = np.where(images["image_type_mr"] == 0, 4000 * np.exp(-images["echo_time"] / t2), 77)
    assert "needs a .REC" in fit(path, status=2)
    (tmp_path / "Testsubject.REC").write_bytes(stored.tobytes("F"))
    found = fit(path)
    np.testing.assert_allclose(1e3 * found[11, 21], np.unique(t2), rtol=5e-3)
    np.testing.assert_allclose(nibabel.load(tmp_path / "out/mask.nii.gz").affine, header.get_affine(), atol=1e-4)
    assert "Testsubject" not in (tmp_path / "out/summary.json").read_text()
    (tmp_path / "Testsubject.REC").write_bytes(stored.tobytes("F")[:-2])
    assert "truncated" in fit(path, status=2)


def test_a_bruker_folder_is_named_with_a_converter(fit, tmp_path):
    (tmp_path / "study/5/pdata/1").mkdir(parents=True)
    for name in ("5/acqp", "5/method", "5/pdata/1/2dseq"):
        (tmp_path / "study" / name).write_text("##TITLE=")
    message = fit(tmp_path / "study", status=2)
    assert "Bruker" in message
    assert "BrkRaw" in message
