"""Masks, labels and their names in every format, and MATLAB's containers."""

import struct
import tracemalloc
import zlib

import nibabel
import nrrd
import numpy as np
import pytest
import scipy.io
from exports import ECHOES, TIMES, save_v73
from support import AFFINE, TE, read_json, save, small_scan, volume

import fitting
from fitting import InputError
from fitting.io.nifti import Image
from fitting.io.overlays import masks
from fitting.io.overlays.masks import read_names
from fitting.io.overlays.volumes import segment_names
from fitting.io.readers import matlab
from fitting.steps.regions import mismatch

LABELS = np.random.default_rng(0).integers(0, 4, (6, 5, 4), np.int32)


@pytest.fixture
def grid(tmp_path):
    return Image(save(tmp_path / "scan.nii", ECHOES))


def save_nrrd(path, values, affine=AFFINE, space="left-posterior-superior", **fields):
    turned = np.diag([-1, -1, 1, 1]) @ affine if space.startswith("left") else affine
    directions = np.vstack([np.full((values.ndim - 3, 3), np.nan), turned[:3, :3].T])
    placing = {"space": space, "space directions": directions, "space origin": turned[:3, 3]}
    nrrd.write(str(path), values, placing | fields)


SHIFT = nibabel.affines.from_matvec(np.eye(3), [-2, -1, 0])
WRITERS = {
    "a.mat": lambda path, values: scipy.io.savemat(path, {"roi": values, "T1": ECHOES[..., 0], "data": ECHOES}),
    "v73.mat": lambda path, values: save_v73(path, {"x": values}),
    "a.npy": lambda path, values: np.save(path, values[..., None]),
    "a.npz": lambda path, values: np.savez(path, values),
    "a.mgz": lambda path, values: nibabel.save(nibabel.MGHImage(np.int32(values), AFFINE), path),
    "lps.nrrd": lambda path, values: save_nrrd(path, np.int16(values)),
    "ras.nhdr": lambda path, values: save_nrrd(path, np.int16(values), space="right-anterior-superior"),
    "layer.seg.nrrd": lambda path, values: save_nrrd(path, np.uint8(values)[None]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_masks_and_labels_in_other_formats(name, grid, tmp_path):
    WRITERS[name](path := tmp_path / name, LABELS)
    np.testing.assert_array_equal(masks.read_labels(path, grid, notes := []), LABELS)
    assert not any("resampled" in note for note in notes)
    WRITERS[name](path, LABELS > 1)
    np.testing.assert_array_equal(masks.read_mask(path, grid, []), LABELS > 1)
    path.write_bytes(path.read_bytes()[:70])
    with pytest.raises(InputError, match=name):
        masks.read_mask(path, grid, [])


def test_slicers_names_are_read(tmp_path):
    save_nrrd(tmp_path / "a.seg.nrrd", LABELS, Segment0_Name="cortex", Segment0_LabelValue="3")
    assert segment_names(tmp_path / "a.seg.nrrd") == {3: "cortex"}


def test_probabilities_are_cut_at_a_half_and_other_values_at_zero(grid, tmp_path):
    for values, expected in ((LABELS / 3, LABELS > 1), (0.3 * (LABELS > 0), LABELS > 0), (LABELS, LABELS > 0)):
        np.testing.assert_array_equal(masks.read_mask(save(tmp_path / "m.nii", values), grid, notes := []), expected)
        assert len(notes) == (len(np.unique(values)) > 2)


def test_labels_are_resampled_through_the_affines(grid, tmp_path):
    finer = nibabel.affines.from_matvec(np.diag([1 / 3, 1, 1 / 2]), [-1 / 3, 0, -1 / 4])
    padded = np.pad(LABELS, ((2, 1), (1, 0), (0, 3)), constant_values=9)
    for values, affine in ((LABELS.repeat(3, 0).repeat(2, 2), AFFINE @ finer), (padded, AFFINE @ SHIFT)):
        image = nibabel.Nifti1Image(values, affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
        nibabel.save(image, tmp_path / "labels.nii")
        np.testing.assert_array_equal(masks.read_labels(tmp_path / "labels.nii", grid, notes := []), LABELS)
        assert "nearest neighbour" in notes[0]


def test_labels_that_cannot_be_aligned_are_refused(tmp_path):
    scan, template = nibabel.Nifti1Image(ECHOES, AFFINE), nibabel.Nifti1Image(LABELS, AFFINE @ SHIFT)
    scan.set_sform(AFFINE, "scanner")
    template.set_sform(AFFINE @ SHIFT, "mni")
    nibabel.save(scan, tmp_path / "scan.nii")
    for image, message in (
        (template, "template"),
        (nibabel.Nifti1Image(LABELS, np.eye(4)), "identity"),
        (nibabel.Nifti1Image(LABELS, AFFINE + 500 * np.eye(4, k=3)), "overlaps"),
    ):
        nibabel.save(image, tmp_path / "labels.nii")
        with pytest.raises(InputError, match=message):
            masks.read_labels(tmp_path / "labels.nii", Image(tmp_path / "scan.nii"), [])


def test_a_mask_is_resampled_on_request_and_doubtful_names_get_a_warning(command, tmp_path):
    scan = save(tmp_path / "scan.nii", small_scan((6, 5, 4))[0], {"EchoTime": TE.tolist()})
    labels = save(tmp_path / "atlas.nii", np.pad(LABELS, ((2, 1), (1, 0), (0, 0))), affine=AFFINE @ SHIFT)
    (tmp_path / "atlas.tsv").write_text("index\tname\n0\ta\n1\tb\n2\tc\n")
    line = "fit", scan, "--mask", labels, "--labels", labels, "--models", "mono", "--out", tmp_path / "out"
    command(*line, command(*line, status=2).split()[-1])
    np.testing.assert_array_equal(volume(tmp_path / "out/mask.nii.gz"), LABELS > 0)
    assert "label 3 has no name, and 0 has one" in read_json(tmp_path / "out/summary.json")["warnings"][0]


@pytest.mark.parametrize("headings", ["ID\tLabelName\tR", "#No.\tLabel Name:\tR", "Label\tName\tR", "id\tlabel\tR"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_of_names(headings, encoding, tmp_path):
    (tmp_path / "names.tsv").write_text(f"{headings}\n0\tUnknown\t0\n4\tNoyau caudé…\t9\n", encoding=encoding)
    names = read_names([tmp_path / "names.tsv"])
    assert names == {0: "Unknown", 4: "Noyau caudé…"}
    assert mismatch(names, {4}) is None


@pytest.mark.parametrize(("name", "encoding"), [("белое вещество", "cp1251"), ("大脳の白質です", "cp932")])
def test_other_code_pages_and_freesurfers_spaces(name, encoding, tmp_path):
    (tmp_path / "a.tsv").write_text(f"index\tname\n1\t{name}\n", encoding=encoding)
    (tmp_path / "b.tsv").write_text("#No. Label Name:   R G B A\n2  Left-Cortex  205 62 78 0\n")
    assert read_names([tmp_path / "a.tsv", tmp_path / "b.tsv"]) == {1: name, 2: "Left-Cortex"}


@pytest.mark.parametrize("top", [100, 255])
def test_probabilities_may_be_stored_as_integers(top, tmp_path):
    radius = np.linalg.norm(np.indices((24, 24, 1)) - np.reshape([11.5, 11.5, 0], (3, 1, 1, 1)), axis=0)
    path = save(tmp_path / "m.nii", np.uint8(np.round(top / (1 + np.exp(radius - 5.3)))))
    np.testing.assert_array_equal(masks.read_mask(path, Image(path), []), radius < 5.3)


def test_an_echo_in_each_structure(tmp_path):
    fields = [(name, object) for name in ("image", "TE", "remark")]
    echoes = np.array([(ECHOES[..., n], TIMES[n], "text") for n in range(5)], fields)
    scipy.io.savemat(tmp_path / "a.mat", {"echo": echoes})
    assert_reads(tmp_path / "a.mat")


def cell_array(arrays):
    cells = np.empty((len(arrays), 1), object)
    for position, array in enumerate(arrays):
        cells[position, 0] = array
    return cells


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, name, *contents, shape=(1, 1)):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape)) + element(1, name)
    return element(14, head + b"".join(contents))


def assert_reads(path):
    data = fitting.read(path)
    np.testing.assert_allclose(data.signals, ECHOES, rtol=1e-6)
    np.testing.assert_allclose(data.protocol["te"], TIMES)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_an_echo_in_each_cell(version, tmp_path):
    echoes = list(np.moveaxis(ECHOES * np.exp(2j), -1, 0))
    if version == "7.3":
        save_v73(tmp_path / "a.mat", {"echoes": echoes, "te": list(TIMES)})
    else:
        study = {"notes": cell_array(["a", 1]), "echoes": cell_array(echoes), "TE": cell_array(TIMES), "none": {}}
        scipy.io.savemat(tmp_path / "a.mat", {"study": study}, do_compression=version == "7")
    assert_reads(tmp_path / "a.mat")


def test_strings_tables_and_dates_are_passed_over(tmp_path):
    def opaque(name, kind):
        words = b"".join(element(1, word) for word in (name, b"MCOS", kind))
        return element(14, element(6, struct.pack("<II", 17, 0)) + words + matrix(13, b"", element(6, bytes(4))))

    # MATLAB stores whole doubles in a narrower type.
    times = matrix(6, b"", element(4, struct.pack("<5H", *np.round(1e6 * TIMES).astype(int))), shape=(1, 5))
    fields = element(5, struct.pack("<i", 8)), element(1, b"when\0\0\0\0te_us\0\0\0"), opaque(b"", b"datetime"), times
    scipy.io.savemat(path := tmp_path / "a.mat", {"scan": ECHOES})
    objects = matrix(9, b"", element(2, bytes(5)), shape=(5, 1))
    path.write_bytes(path.read_bytes() + opaque(b"list", b"table") + matrix(2, b"info", *fields) + objects)
    assert_reads(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_every_numeric_class_is_read_as_scipy_reads_it(compressed, tmp_path):
    rng = np.random.default_rng(0)
    kinds = ["f4", "f8", "c8", "c16", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "bool"]
    arrays = {f"{kind}_{n}": rng.uniform(0, 99, (n, 1, n)).astype(kind) for kind in kinds for n in (1, 3, 400)}
    scipy.io.savemat(tmp_path / "a.mat", {"s": arrays}, do_compression=compressed)
    with matlab.variables_in(tmp_path / "a.mat") as variables:
        assert [own.short_name for own in variables] == list(arrays)
        for own in reversed(variables):
            np.testing.assert_array_equal(own.load(), arrays[own.short_name])


@pytest.mark.parametrize("excess", ["bytes", "fields"])
def test_a_vast_structure_is_refused_before_it_is_parsed(excess, tmp_path):
    names = element(1, bytes(8 * 10**6) if excess == "fields" else b"data\0\0\0\0")
    content = bytearray(matrix(2, b"s", element(5, struct.pack("<i", 8)), names))
    if excess == "bytes":
        struct.pack_into("<I", content, 4, 3 * 2**30)
    packed = zlib.compress(content)
    scipy.io.savemat(path := tmp_path / "a.mat", {"te": TIMES})
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        assert_reads(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
