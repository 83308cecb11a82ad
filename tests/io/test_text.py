import contextlib
import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fitting import InputError
from fitting.io.tables.curves import read_curves
from fitting.io.tables.echo_times import Times, in_seconds, read_times
from fitting.io.tables.text import read_json, write_table

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r"])
TIMES = st.lists(st.integers(1, 9999), min_size=3, max_size=20, unique=True).map(lambda n: np.sort(n) / 100)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("données brutes")


def saved(folder, text, encoding="utf-8", newline="\n"):
    path = folder / "temps d'écho.txt"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    return path


@given(
    TIMES,
    st.sampled_from(
        [("\n", "."), ("\n\n", "."), (",", "."), (", ", "."), (" ", "."), ("\t", ","), (";", ","), ("; ", ".")]
    ),
    st.sampled_from(["", "TE (ms)\n", "# echo times in ms\n", "Séance 3, rat 12\n\nte_ms\n", "TE [ms]: "]),
    ENCODINGS,
    NEWLINES,
)
def test_echo_times_survive_any_way_of_saving(folder, times, style, title, encoding, newline):
    text = title + style[0].join(f"{t:.2f}".replace(".", style[1]) for t in times) + "\n\n"
    found = read_times(str(saved(folder, text, encoding, newline)))
    np.testing.assert_array_equal(found.values, times)
    assert found.unit == ("ms" if title else None)


@pytest.mark.parametrize(
    ("text", "values", "unit"),
    [
        ("2,7\n6,1\n9,5", [2.7, 6.1, 9.5], None),
        ("10\n20,5\n30", [10, 20.5, 30], None),
        ("[10, 20, 30]", [10, 20, 30], None),
        ("2.7ms, 6.1 ms", [2.7, 6.1], "ms"),
        ("echo,TE (s)\n1,0.01\n2,0.02", [0.01, 0.02], "s"),
        ("echo,te_ms\n1,10\n2,20", [10, 20], "ms"),
        ("1\t10\n2\t20\n3\t30", [10, 20, 30], None),
        ("Bob's scan\n1e-2 2E-2 # the last", [0.01, 0.02], None),
        ("TE, ms\n2,7\n6,1\n9,5", [2.7, 6.1, 9.5], "ms"),
        ("Rat brain, echo times (ms)\n2,7\n6,1", [2.7, 6.1], "ms"),
        ("T2s protocol, MS study\n2024-03-01\nSeries: 24\n10\n20", [10, 20], None),
        ("TE (ms),TR (s),remark\n10,2,ok\n20,2,ok", [10, 20], "ms"),
        ("TE (µs)\n900\n1800", [900, 1800], "us"),
    ],
)
def test_ways_of_typing_echo_times(folder, text, values, unit):
    found = read_times(str(saved(folder, text)))
    assert (found.values.tolist(), found.unit) == (values, unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no echo times"),
        ("10\n2O\n30", "line 2: '2O'"),
        ("1,10\n2,20", "decimal point"),
        ("\0\0\0\0\x01", "not a text file"),
    ],
)
def test_bad_echo_times_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read_times(str(saved(folder, text)))


def test_a_missing_file_is_not_taken_for_a_list():
    for name in ("te.txt", "7T/te.txt", "12.txt"):
        with pytest.raises(InputError, match="no such file"):
            read_times(name)
    assert len(read_times(",".join(["1.5"] * 200)).values) == 200


@pytest.mark.parametrize(
    ("values", "options", "first"),
    [
        ([0.0027, 0.05], {}, 0.0027),
        ([0.01, 0.32], {}, 0.01),
        ([2.7, 50.3], {}, 0.0027),
        ([0.9, 1.8, 2.7], {}, 0.0009),
        ([0.05, 0.9], dict(unit="ms"), 5e-5),
        ([0.05, 0.9], dict(usual="s"), 0.05),
        ([0.05, 0.9], dict(usual="ms"), 5e-5),
        ([2.3, 4.6], dict(usual="s"), 0.0023),
    ],
)
def test_the_unit_is_inferred_where_it_is_plain(values, options, first):
    assert in_seconds(Times(np.array(values), None, "x"), **{"unit": None} | options)[0][0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("values", "stated", "unit", "message"),
    [
        ([0.05, 0.9], None, None, "seconds or milliseconds"),
        ([0.0027, 0.05], None, "ms", "check the unit"),
        ([2.7, 50.3], None, "s", "check the unit"),
        ([2.7, 50.3], "ms", "s", "correct one"),
        ([-1, 5], None, "ms", "not negative"),
    ],
)
def test_a_doubtful_unit_stops(values, stated, unit, message):
    with pytest.raises(InputError, match=message):
        in_seconds(Times(np.array(values), stated, "x"), unit)


@given(
    TIMES,
    st.integers(1, 3),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), (", ", ".")]),
    st.sampled_from(["", "Échantillon 7\n\n"]),
    st.sampled_from(["\n", "\n\n"]),
    ENCODINGS,
    NEWLINES,
)
def test_curves_survive_any_way_of_saving(folder, times, columns, style, title, gap, encoding, newline):
    signals = np.random.default_rng(columns).normal(0, 2000, (columns, len(times))).round(3)
    names = ["côté", "b", "c"][:columns]
    rows = [
        ["time (ms)", *names],
        *([str(x).replace(".", style[1]) for x in row] for row in zip(times, *signals, strict=True)),
    ]
    found = read_curves(saved(folder, title + gap.join(map(style[0].join, rows)) + gap, encoding, newline))
    np.testing.assert_array_equal(found.times.values, times)
    np.testing.assert_array_equal(found.signals, signals)
    assert (found.names, found.times.unit) == (names, "ms")


@pytest.mark.parametrize(
    ("text", "signal"),
    [
        ("0,5\n1,−3", [5, -3]),
        ("tau (ms),S(t)\n0,5\n1,3", [5, 3]),
        ("Decay time (ms)  Signal\n0 5\n1 3", [5, 3]),
        ("Sample;7\nremark;time;1\nok;0;5\nok;1;3", [5, 3]),
        ("0, 900.5\n1, 3.5", [900.5, 3.5]),
        ('t,a\n0,"1,400,000"\n1,"950,000"', [1.4e6, 9.5e5]),
        (",t,a\n0,0,5\n1,1,\n", [5, np.nan]),
        ("a,time_s\n5,0\n3,1", [5, 3]),
        ('t,a\n0,"1,234.5"\n1,3.5', [1234.5, 3.5]),
        ("t;a\n0;1.234,5\n1;3,5", [1234.5, 3.5]),
        ("t,a\nms,V\n0,5,\n1,3,\n,,", [5, 3]),
    ],
)
def test_ways_of_typing_curves(folder, text, signal):
    found = read_curves(saved(folder, text))
    assert found.times.values.tolist() == [0, 1]
    np.testing.assert_array_equal(found.signals, [signal])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a\n", "no rows of numbers"),
        ("t,a\n0,5\n1,x\n2,3", "line 3: 'x'"),
        ("t,a,b\nNaN,5,6\n1,4,5\n2,3,4", "line 2"),
        ("t;a\n0;2.400\n1;950", "thousands separator"),
        ("Time (min),a\n0,5\n1,3", "in min"),
        ("t,a,b\n0 ms,5,6\n1 ms,4,5", "line 2: '0 ms'"),
        ("t,a,b\n0,(5.5),1\n1,(4.5),2", r"line 2: '\(5.5\)'"),
        ("0,0.5,9\n1,,8\n2,1.5,7\n3,2,6\n4,2.5,5", "line 2"),
        ("t,a\n0,x\n1,4\n2,3", "line 2"),
        ("t,a\n0,5,4,5\n1,5,3,5", "more cells than headings"),
        ("t;a\n0,5;4.5\n1,5;3.5", "mixes decimal"),
    ],
)
def test_bad_curves_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read_curves(saved(folder, text))


@given(st.binary(max_size=60) | st.text('0123456789.,;-e \t\n"#:[]{}tms', max_size=60).map(str.encode))
def test_no_content_crashes_a_reader(folder, content):
    (path := folder / "anything").write_bytes(content)
    for reader, kind in ((read_curves, tuple), (read_json, dict), (lambda path: read_times(str(path)), Times)):
        with contextlib.suppress(InputError):
            assert isinstance(reader(path), kind)


@given(ENCODINGS, NEWLINES)
def test_sidecars_survive_any_encoding(folder, encoding, newline):
    assert read_json(saved(folder, '{\n"EchoTime": 0.01, "Site": "é"\n}', encoding, newline)) == {
        "EchoTime": 0.01,
        "Site": "é",
    }


@pytest.mark.parametrize("top", ["Times in us\n", "time (us),signal\n# scan 3, repeated\n", "t,a\nµs,V\n"])
def test_a_curves_unit_is_found_above_its_data(folder, top):
    assert read_curves(saved(folder, top + "10,5\n20,3")).times.unit == "us"


def test_text_stays_text_in_tables(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", 'a,"b"\nc']
    write_table(tmp_path / "table.csv", [{"name": name, "value": -1.5} for name in names])
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file))[1:] == [["'" * (name[0] != "a") + name, "-1.5"] for name in names]


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("5:5:30", None),
        ("[5 : 5 : 32] ms", "ms"),
        ("##TITLE=Parameter List\n##$PVM_EchoTime=5\n##$EffectiveTE=( 6 )\n5 10 15\n20 25 30\n$$ @vis\n##END=", "ms"),
        ("B0 = 3;\ndelta_TE = 5;\nTE = [5, 10, 15, 20, 25, 30]; % in ms\nCF = 1e8;", "ms"),
        ("% TE = [1 2];\nparams.te_ms = [5 10 15 ... % more\n 20; 25; 30]';", "ms"),
        ("TE = (5000:5000:30000) * 1e-3; % us to ms", None),
        ("voxel = [1 1 1]; echoTimes = 1000*[0.005 0.01:0.005:0.03];", None),
        ("TE = 5:5:30;", None),
    ],
)
def test_times_as_other_programs_write_them(text, unit, tmp_path):
    (tmp_path / "header").write_text(text)
    times = read_times(str(tmp_path / "header"))
    assert (times.values.tolist(), times.unit) == ([5, 10, 15, 20, 25, 30], unit)


def test_a_range_ends_on_its_last_time_despite_rounding():
    np.testing.assert_allclose(read_times("2.7:3.4:50.3").values, 2.7 + 3.4 * np.arange(15))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5:0:30", "FIRST:STEP:LAST"),
        ("##TITLE=x\n##$EffectiveTE=( 6 )\n5 10\n##END=", "should hold 6"),
        ("##TITLE=x\n##$PVM_EchoTime=5", "none of EffectiveTE"),
        ("TE = [5 10] + shift;", "not a list of numbers"),
        ("TE = [5 10];\nTE = TE / 1000;", "2 times"),
    ],
)
def test_what_cannot_be_read_from_another_programs_file_is_not_guessed(text, message, tmp_path):
    (tmp_path / "header").write_text(text)
    with pytest.raises(InputError, match=message):
        read_times(str(tmp_path / "header"))
