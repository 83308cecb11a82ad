"""Reading b-values, and grouping them into shells."""

import numpy as np
import pytest

from fitting import InputError, Protocol
from fitting.data import shells as grouping
from fitting.io.tables.protocols import read_b_values
from fitting.noise.estimates import RepeatedVolumes


def find_shells(b, max_b=None):
    return grouping.find_shells(Protocol.of({"b": b}), max_b).protocol


def repeats_in(volumes):
    repeated = RepeatedVolumes()
    for volume in volumes.T:
        repeated.add(volume)
    return repeated.repeats(volumes.mean(1))


@pytest.mark.parametrize(
    "content",
    [
        b"0 995 1000.5 2000\n",
        b"0\r\n995\r\n1000.5\r\n2000\r\n",
        b"0\r995\r1000.5\r2000",
        b"\xef\xbb\xbf0,995,1000.5,2000,\n\n",
        b"0, 995, 1000.5, 2000",
        b"0;995;1000,5;2000",
        b"0;995;1 000,5;2 000",
        b"0\t995\n1000.5\t2000",
        b"# from the scanner\n0.0e+00  9.95e+02  1.0005e+03  2.0E3",
        b'"b-value (s/mm2)"\n"0"\n"995"\n"1,000.5"\n"2,000"\n',
        b'0,995,"1,000.5","2,000"\n',
        b"Protocol 3\n\nvolume,b\n-,s/mm2\n1,0\n2,995\n3,1000.5\n4,2000\n",
        b"# from mrinfo\n0 0 0 0\n1 0 0 995\n0 -0.6 0.8 1000.5\n0 1.000 0 2000\n",
        b"0\t0\t0\t0\n995\t1\t0\t0\n1000.5\t0\t-0.6\t0.8\n2000\t0\t1\t0\n",
        b"##TITLE=Method\n##$PVM_DwBvalEach=( 1 )\n1000\n##$PVM_DwEffBval=( 4 )\n@1*(0) 995\n1000.5 2000\n##END=",
        b"bvals = [0 995 1000.5 2000]",
        "0 995 1000.5 2000".encode("utf-16"),
    ],
)
def test_every_layout_reads_the_same(tmp_path, content):
    (tmp_path / "dwi.bval").write_bytes(content)
    assert read_b_values(tmp_path / "dwi.bval")["b"].tolist() == [0, 995, 1000.5, 2000]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no b-values"),
        ("0 1000\nnan 2000", "line 2: 'nan' is not a number"),
        ("0,1000,,2000", "line 1: a value is missing"),
        ("0\n#N/A\n1000", "line 2: '#N/A' is not a number"),
        ("0;995;1.000;2.000", "thousands separator"),
        ('b\n""\n0\n1000\n', "line 2: a value is missing"),
        ('0\n500\n""\n1000\n', "line 3: a value is missing"),
        ("b\n0\n500\n1.000\n2.000\n", "thousands separator"),
        ("##TITLE=Parameter List\n##$PVM_EchoTime=20\n", "Bruker parameter file, but it lists none of PVM_DwEffBval"),
        ("b\nabout 0\n500\n1000\n", "line 2: 'about' is not a number"),
        ("0 1 2 3", "must be s/mm²"),
        ("0 -1000 2000", "not negative"),
        ("0 1 0\n0 0 1\n0 0 0", "gradient directions"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "dwi.bval").write_text(text)
    with pytest.raises(InputError, match=message):
        read_b_values(tmp_path / "dwi.bval")


@pytest.mark.parametrize(
    ("b", "shells", "counts"),
    [
        ([5, 995, 1000, 0, 1005, 1990, 2010, 10], [5, 1000, 2000], [3, 3, 2]),
        ([55, 60, 65, 990, 1010], [60, 1000], [3, 2]),
        ([0, 10, 20, 200, 800], [0, 10, 20, 200, 800], [1] * 5),
        ([0, 20, 1000], [0, 20, 1000], [1] * 3),
        ([0, 995, 1005, 1095, 1105, 2000, 2000], [0, 1000, 1100, 2000], [1, 2, 2, 2]),
        ([0, 4500, 4500, 4900, 4900], [0, 4500, 4900], [1, 2, 2]),
        ([50, 50, 400, 400, 800, 800], [50, 400, 800], [2, 2, 2]),
    ],
)
def test_shells(b, shells, counts):
    axis = find_shells(b)
    assert (list(axis.positions), list(axis.weights)) == (shells, counts)


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    "sweep",
    [np.arange(0, 3001, 20), np.arange(0, 5001, 100), [0, 5, 10, 20, 30, 50, 80, 100, 200], np.geomspace(30, 9e3, 90)],
)
def test_a_sweep_is_kept_as_it_is(sweep, repeats):
    assert list(find_shells(np.repeat(sweep, repeats)).positions) == list(sweep)


def test_a_random_sweep_is_kept_too():
    b = np.sort(np.random.default_rng(0).uniform(100, 4000, 40))
    assert list(find_shells(b).positions) == list(b)


def test_the_highest_b_value_keeps_a_shell_that_scatters_above_it():
    assert find_shells([0, 1000, 1000, 3005, 3015, 4000, 4000], max_b=3000).values == ((0, 1000, 3010),)


def test_a_drift_is_not_taken_for_noise():
    volumes = np.linspace(1000, 970, 18) + np.random.default_rng(0).normal(0, 10, (5000, 18))
    assert repeats_in(volumes).sigma() == pytest.approx(10, rel=0.02)
    assert repeats_in(np.ones((50, 4))) is None
