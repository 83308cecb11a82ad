import contextlib
import gzip
import tracemalloc

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import AFFINE, TE, TE_LIST, patch, save, small_scan

import fitting
from fitting import InputError
from fitting.io.nifti import Image, write_map
from fitting.io.overlays import masks
from fitting.io.scan.scan import chosen_echoes

DATA, _ = small_scan()


def read(*inputs, te=None, volume=None, series=None):
    data = fitting.read(inputs, te=te, series=series, volume=volume)
    return data.signals, data.protocol["te"].tolist()


def assert_reads(*inputs, expected=DATA, **options):
    data, te = read(*inputs, **options)
    np.testing.assert_allclose(data, expected, rtol=1e-4)
    np.testing.assert_allclose(te, TE)


def echo_files(folder, name=lambda n: f"gre_e{n + 1}", sidecar=lambda n: {"EchoTime": TE[n]}, data=DATA):
    return [save(folder / f"{name(n)}.nii.gz", data[:, :, :, n], sidecar(n)) for n in range(len(TE))]


@given(
    st.sampled_from([nibabel.Nifti1Image, nibabel.Nifti2Image]),
    st.sampled_from([".nii", ".nii.gz", ".hdr", ".img"]),
    st.sampled_from("<>"),
    st.sampled_from(["f4", "f8", "c8", "i4"]),
    st.sampled_from([(15,), (1, 15), (15, 1)]),
    st.integers(1, 2),
)
def test_every_way_of_storing_a_4d_scan(tmp_path_factory, kind, suffix, order, dtype, tail, slices):
    expected = DATA[:, :, :slices].round()
    data = (expected * (np.exp(2j) if dtype == "c8" else 1)).astype(order + dtype).reshape(4, 3, slices, *tail)
    path = tmp_path_factory.mktemp("à lire") / f"scan{suffix}"
    nibabel.save(kind(data, AFFINE, kind.header_class(endianness=order), dtype=data.dtype), path)
    assert_reads(path, te=TE_LIST, expected=expected)
    assert_reads(path.parent, te=TE_LIST, expected=expected)


def test_a_4d_files_sidecar_may_list_the_times_in_any_order(tmp_path):
    assert_reads(save(tmp_path / "scan.nii.gz", DATA[..., ::-1], {"EchoTime": TE[::-1].tolist()}))
    with pytest.raises(InputError, match="15 volumes, but the sidecar gives 1 echo time; if axis 4 is time"):
        read(save(tmp_path / "scan.nii.gz", DATA, {"EchoTime": 0.01}))


@given(st.permutations(range(15)), st.booleans())
def test_files_are_ordered_by_echo_time_whatever_their_names(tmp_path_factory, numbers, numbered):
    folder = tmp_path_factory.mktemp("echoes")
    files = echo_files(
        folder,
        lambda n: f"gre_e{numbers[n] + 1}" if numbers[n] else "gre",
        lambda n: (
            {"EchoTime": TE[n]}
            | ({"EchoNumber": numbers[n] + 1, "SeriesNumber": 3} if numbered and n else {"SeriesNumber": 3})
        ),
    )
    assert_reads(folder)
    assert_reads(*sorted(files), te=TE_LIST)


def test_without_sidecars_echo_10_comes_after_echo_2(tmp_path):
    files = echo_files(tmp_path, lambda n: f"gre_e{n + 1}" if n else "gre", lambda n: None)
    save(tmp_path / "mask.nii.gz", DATA[..., 0])
    assert_reads(*sorted(files), te=TE_LIST)
    assert_reads(tmp_path, te=TE_LIST)
    assert_reads(*files[::-1], te=",".join(TE_LIST.split(",")[::-1]))


@pytest.mark.parametrize(
    "name",
    [
        lambda n: "zyxwvutsrqponml"[n],
        lambda n: f"scan{7 * n % 15}",
        lambda n: f"te{(n + 1) / 200}",
        lambda n: "gre_5" + f"_e{n + 1}" * (n > 0),
    ],
)
def test_files_listed_in_the_right_order_keep_it(tmp_path, name):
    assert_reads(*echo_files(tmp_path, name, lambda n: None), te=TE_LIST)


def test_listed_files_may_come_from_separate_series(tmp_path):
    assert_reads(*echo_files(tmp_path, sidecar=lambda n: {"EchoTime": TE[n], "SeriesNumber": max(n, 1)}))


def test_acquisitions_without_series_numbers_are_not_merged(tmp_path):
    echo_files(tmp_path, lambda n: f"sub-01_echo-{n}_MEGRE")
    echo_files(tmp_path, lambda n: f"sub-01_echo-{n}_MESE", lambda n: {"EchoTime": 7 * TE[n]})
    for run in (1, 2):
        save(tmp_path / f"run{run}.nii", run * DATA, {"EchoTime": TE.tolist()})
    (tmp_path / "screenshot.nii").write_text("not an image")
    with pytest.raises(InputError, match="there are 4 magnitude series"):
        read(tmp_path)
    assert_reads(tmp_path, series="sub-01_MEGRE")
    assert_reads(tmp_path, series="run2", expected=2 * DATA)


def test_large_labels_stay_distinct(tmp_path):
    labels = 312782546 + np.arange(24, dtype=np.uint32).reshape(4, 3, 2)
    found = masks.read_labels(save(tmp_path / "labels.nii", labels), Image(save(tmp_path / "scan.nii", DATA)), [])
    np.testing.assert_array_equal(found, labels)


def test_a_broken_qform_beside_a_good_sform_is_dropped(tmp_path):
    patch(path := save(tmp_path / "scan.nii", DATA), 252, "<2h3f", 1, 2, 0.7072, 0.7072, 0)
    write_map(tmp_path / "map.nii", DATA[..., 0], Image(path))
    np.testing.assert_allclose(nibabel.load(tmp_path / "map.nii").affine, AFFINE)


@pytest.mark.parametrize("sidecar", [lambda t: {"EchoTime": t}, lambda t: {"acqpar": [{"EchoTime": t}]}])
def test_sidecars_in_milliseconds(tmp_path, sidecar):
    echo_files(tmp_path, lambda n: f"s2024-0005-00001-{176 * (n + 1):06}-{n + 1:02}", lambda n: sidecar(1000 * TE[n]))
    assert_reads(tmp_path)


def test_equal_echo_times_stop_until_overridden(tmp_path):
    echo_files(tmp_path, sidecar=lambda n: {"EchoTime": 0.01, "EchoNumber": n + 1})
    with pytest.raises(InputError, match=r"same EchoTime.*--te"):
        read(tmp_path)
    assert_reads(tmp_path, te=TE_LIST)


@pytest.mark.parametrize("extra", [{}, {"SeriesNumber": 4}])
def test_an_echo_that_lost_its_sidecar_is_not_dropped(tmp_path, extra):
    echo_files(tmp_path, sidecar=lambda n: None if n == 4 else {"EchoTime": TE[n]} | extra)
    with pytest.raises(InputError, match=r"gre_e5\.nii\.gz has no sidecar"):
        read(tmp_path)
    assert_reads(tmp_path, te=TE_LIST)


def test_other_parts_are_skipped_and_series_are_told_apart(tmp_path):
    echo_files(tmp_path, sidecar=lambda n: {"EchoTime": TE[n], "SeriesNumber": 7})
    echo_files(tmp_path, lambda n: f"b{n}", lambda n: {"EchoTime": TE[n], "SeriesNumber": 7, "ImageType": ["P"]}, -DATA)
    echo_files(tmp_path, lambda n: f"gre_e{n}_real", lambda n: {"EchoTime": TE[n], "SeriesNumber": 7}, -DATA)
    assert_reads(tmp_path)
    echo_files(tmp_path, lambda n: f"norm_e{n}", lambda n: {"EchoTime": TE[n], "SeriesNumber": 8}, 2 * DATA)
    for wanted in (None, "9"):
        with pytest.raises(InputError, match=r"(?s)--series 7.*--series 8"):
            read(tmp_path, series=wanted)
    assert_reads(tmp_path, series="8", expected=2 * DATA)


def test_each_file_has_its_own_slope_and_zero_means_none(tmp_path):
    stored, slopes = DATA.round().astype(np.int16), np.append(0, np.linspace(0.5, 3, 14))
    for n, slope in enumerate(slopes):
        patch(save(tmp_path / f"e{n}.nii", stored[..., n], {"EchoTime": TE[n]}), 112, "<2f", slope, 0)
    assert_reads(tmp_path, expected=stored * np.where(slopes, slopes, 1))


def test_axis_4_of_an_echos_file_is_time_or_complex_parts(tmp_path):
    echo_files(tmp_path / "ge", data=np.stack([DATA, 0.6 * DATA, -0.8 * DATA], axis=-1))
    assert_reads(tmp_path / "ge")
    echo_files(tmp_path / "bold", data=np.stack([DATA, 0.9 * DATA, 1.1 * DATA], axis=-1))
    with pytest.raises(InputError, match=r"axis 4 is time.*--volume mean"):
        read(tmp_path / "bold")
    assert_reads(tmp_path / "bold", volume="mean")
    assert_reads(tmp_path / "bold", volume="2", expected=1.1 * DATA)


def test_an_echo_on_another_grid_is_named(tmp_path):
    last = echo_files(tmp_path)[-1]
    save(last, DATA[1:, ..., -1])
    with pytest.raises(InputError, match=r"gre_e15\.nii\.gz has shape"):
        read(tmp_path)
    save(last, DATA[..., -1], affine=AFFINE + 2 * np.eye(4, k=3))
    with pytest.raises(InputError, match=r"gre_e15\.nii\.gz is not in the same place"):
        read(tmp_path)
    save(last, DATA[..., -1], affine=AFFINE + 1e-4 * np.eye(4, k=3))
    assert_reads(tmp_path)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_a_mask_is_turned_to_the_scans_axes(tmp_path_factory, axes, flips):
    folder, mask = tmp_path_factory.mktemp("mask"), np.random.default_rng(0).random((4, 3, 2)) > 0.5
    nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), AFFINE).as_reoriented(np.c_[axes, flips]), folder / "m.nii")
    np.testing.assert_array_equal(masks.read_mask(folder / "m.nii", Image(save(folder / "s.nii", DATA)), []), mask)


def test_masks_that_do_and_do_not_fit(tmp_path):
    scan, ones = Image(save(tmp_path / "scan.nii", DATA[:, :, :1])), np.ones((4, 3), np.uint8)
    for affine in (AFFINE, None):
        assert masks.read_mask(save(tmp_path / "m.nii", ones, affine=affine), scan, []).shape == (4, 3, 1)
    for data, affine, message in (
        (ones, AFFINE + 5 * np.eye(4, k=3), "not in the same place"),
        (ones[1:], AFFINE, "has shape"),
        (0 * ones, AFFINE, "is empty"),
        (DATA, AFFINE, "15 volumes"),
    ):
        with pytest.raises(InputError, match=message):
            masks.read_mask(save(tmp_path / "m.nii", data, affine=affine), scan, [])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("sizes", "message"), [((900, 900, 900, 15), "truncated"), ((4, 3, 2, 16), "truncated"), ((30000,) * 4, "limits")]
)
def test_a_header_that_claims_too_much_is_refused_without_allocating(tmp_path, compressed, sizes, message):
    patch(path := save(tmp_path / "scan.nii", DATA), 42, "<4h", *sizes)
    if compressed:
        content, path = gzip.compress(path.read_bytes()), tmp_path / "scan.nii.gz"
        path.write_bytes(content)
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        Image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_gzip_members_are_joined_and_checksums_checked(tmp_path):
    content, path = save(tmp_path / "scan.nii", DATA).read_bytes(), tmp_path / "scan.nii.gz"
    path.write_bytes(gzip.compress(content[:500]) + gzip.compress(content[500:]))
    assert_reads(path, te=TE_LIST)
    path.write_bytes(gzip.compress(content, compresslevel=0))
    patch(path, 1000, "B", 7)
    with pytest.raises(InputError, match="damaged"):
        read(path, te=TE_LIST)


@pytest.mark.filterwarnings("ignore")
@given(st.lists(st.tuples(st.integers(0, 351), st.integers(0, 255)), max_size=12), st.integers(0, 3000))
def test_no_damage_crashes_the_reader(tmp_path_factory, changes, length):
    path = save(tmp_path_factory.mktemp("damaged") / "scan.nii", DATA)
    for offset, value in changes:
        patch(path, offset, "B", value)
    path.write_bytes(path.read_bytes()[: 3000 - length])
    with contextlib.suppress(InputError):
        data, _ = read(path, te=TE_LIST)
        write_map(path.with_name("map.nii"), data[..., 0], Image(path))
        assert data.shape[-1] == 15


def test_maps_take_the_geometry_and_nothing_else(tmp_path):
    source = nibabel.Nifti1Image(DATA, AFFINE, dtype=np.int16)
    source.set_qform(AFFINE + np.eye(4, k=3), 1)
    source.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"private"))
    source.header["cal_max"] = 4095
    nibabel.save(source, tmp_path / "scan.nii")
    values = np.where(DATA[..., 0] > 900, 1e6, 0.025).astype(np.float32)
    write_map(tmp_path / "map.nii", values, Image(tmp_path / "scan.nii"))

    written = nibabel.load(tmp_path / "map.nii")
    np.testing.assert_array_equal(written.get_fdata(), values)
    np.testing.assert_allclose([written.get_sform(), written.get_qform()], [AFFINE, source.get_qform()], atol=1e-6)
    assert (written.get_data_dtype(), written.header.extensions, written.header["cal_max"]) == (np.float32, [], 0)


def test_choosing_echoes():
    assert chosen_echoes(TE[:6], 1, None) == [1, 2, 3, 4, 5]
    assert chosen_echoes(TE[:6], 1, "odd") == [2, 4]
    assert chosen_echoes(TE[:6], 0, "even") == [1, 3, 5]
    assert chosen_echoes(TE[:6], 0, "1,4-6") == [0, 3, 4, 5]
    for skip, which in ((5, None), (0, "0-3"), (0, "first")):
        with pytest.raises(InputError):
            chosen_echoes(TE[:6], skip, which)
