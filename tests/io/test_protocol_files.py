"""Protocol tables and Camino schemes, and the rules that every table shares."""

import numpy as np
import pytest
from support import SCANS, needs_scans

import fitting
from fitting import InputError
from fitting.io.tables.curves import read_curves
from fitting.io.tables.echo_times import read_times
from fitting.io.tables.protocols import read_b_values, read_protocol


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "flip\ttr\n3\t0.015\n20\t0.015\n",
        "flip,tr_ms\n3,15\n20,15",
        "FlipAngle;RepetitionTime\n3;0,015\n20;0,015",
        "Scan 7, March\n\nflip angle (°),TR [ms]\n# both spoiled\n3,15\n\n20,15\n,",
        "flip tr\ndeg ms\n3 15\n20 15",
        "FA (deg)  TR (ms)\n3 15\n20 15",
        ",flip,tr,file\n0,3,0.015,a.nii\n1,20,0.015,b.nii",
        '"flip (rad)"|"tr in us"\n0.05235987755982988|15000\n0.3490658503988659|15000',
    ],
)
def test_ways_of_writing_a_protocol(text, saved):
    protocol = read_protocol(saved(text))
    assert protocol.names == ("flip", "tr")
    np.testing.assert_allclose(protocol.values, [[3, 20], [0.015, 0.015]], rtol=1e-12)


def test_one_column_a_users_own_and_other_units(saved):
    assert read_protocol(saved("TI\nms\n350\n1700")).values == ((0.35, 1.7),)
    protocol = read_protocol(saved("b (ms/µm²)\toffset (Hz)\tte_b\n0\t-200\t1\n1.5\t300\t1"))
    assert dict(zip(protocol, protocol.values, strict=True)) == {"b": (0, 1500), "offset": (-200, 300), "te_b": (1, 1)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3\t0.015\n20\t0.015", "needs a row of headings"),
        ("flip\ttr\n3\t0.015\n20\t", "line 3: a value is missing"),
        ("flip\ttr\n3O\t0.015\n20\t0.015", "line 2: '3O'"),
        ("flip\ttr\n3\tshort\n20\tshort", "line 2: 'short'"),
        ("flip\tFA\n3\t3\n20\t20", "two columns for flip"),
        ("flip\ttr (Hz)\n3\t15\n20\t15", "tr in hz"),
        ("ti\ttr\n350\t2.5\n1700\t2.5", "ti must be in seconds"),
        ("flip\ttr\n", "no rows"),
        ("b\tte\n0\t0.05\n500\t0.05\n1.000\t0.05", "thousands separator"),
    ],
)
def test_a_faulty_protocol_is_named(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_protocol(saved(text))


def test_a_camino_scheme(saved):
    rows = "0 0 0 0 0.04 0.03 0.1\n1 0 0 0.03 0.04 0.03 0.1\n"
    for path in (saved(f"VERSION: STEJSKALTANNER\n{rows}"), saved(f"% x y z G Δ δ TE\n{rows}", "a.scheme")):
        protocol = read_protocol(path)
        b = (2 * np.pi * 42.577478e6 * 0.03 * 0.03) ** 2 * 0.03 / 1e6
        np.testing.assert_allclose([protocol[name] for name in protocol], [[0, b], [0.03] * 2, [0.1] * 2], rtol=1e-6)
    assert read_protocol(saved("VERSION: BVECTOR\n0 0 0 0\n1 0 0 1e9")).values == ((0, 1000),)


@needs_scans
def test_a_real_scheme_has_a_row_for_each_volume():
    folder = SCANS / "dwi_diffusion_times"
    protocol = fitting.read(folder / "dwi.nii.gz", protocol=folder / "dwi.scheme").protocol
    assert protocol.varying == ("b", "diffusion_time", "te")
    assert len({row for row in zip(*protocol.values, strict=True) if row[0]}) == 36


READERS = {
    "te": lambda path: read_times(str(path)).values,
    "b": lambda path: read_b_values(path)["b"],
    "flip": lambda path: read_protocol(path)["flip"],
    "time": lambda path: read_curves(path).times.values,
}


@pytest.mark.parametrize("name", READERS)
def test_every_table_follows_the_same_rules(name, saved):
    unit = {"b": "s/mm2", "flip": "deg"}.get(name, "ms")
    table = f"Study 3, visit 2\n\n{name};other\n{unit};-\n60,5;7\n# a remark\n90;9\n120;8\n"
    assert READERS[name](saved(table)).tolist() == [60.5, 90, 120]
    for cell, message in (("6O", "line 5: '6O' is not a number"), ("", "line 5: a value is missing")):
        with pytest.raises(InputError, match=message):
            READERS[name](saved(table.replace("60,5", cell)))
