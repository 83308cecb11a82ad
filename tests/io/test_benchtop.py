"""Simulated exports of bench-top instruments."""

import csv
import struct

import numpy as np
import pytest

from fitting import InputError
from fitting.io.tables.curves import read_curves, table_among

MS = 0.8 * np.arange(1, 301)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2, 300))
DECAY = 50 * np.exp(-MS / 25)
COUNTER = np.arange(300)


def rows(*columns, between="\t"):
    return "".join(between.join(f"{value:.7g}" for value in row) + "\r\n" for row in zip(*columns, strict=True))


def parts(angle, curve=DECAY):
    return curve * np.cos(angle) + NOISE[0], curve * np.sin(angle) + NOISE[1]


def read(path, text):
    path.write_text(text, newline="")
    return read_curves(path)


def assert_one_curve(curves, unit, times=MS, curve=DECAY):
    np.testing.assert_allclose(curves.times.values, times, rtol=1e-6)
    np.testing.assert_allclose(curves.signals, [curve], atol=0.25)
    assert (curves.times.unit, curves.warnings) == (unit, [])


@pytest.mark.parametrize("times", [MS, np.geomspace(0.1, 900, 300), np.fmax(MS, 5 * MS - 400)])
@pytest.mark.parametrize(("name", "first", "unit"), [("a.dps", 0, "ms"), ("a.txt", 0, None), ("a.csv", 1, None)])
def test_a_counter_is_not_the_time(times, name, first, unit, tmp_path):
    assert_one_curve(read(tmp_path / name, rows(first + COUNTER, times, DECAY)), unit, times)


@pytest.mark.parametrize(("headings", "unit"), [("Nr.\tZeit [ms]\tAmplitude", "ms"), ("Sample\tX\tY", None)])
def test_a_counter_may_have_any_heading(headings, unit, tmp_path):
    assert_one_curve(read(tmp_path / "a.txt", f"{headings}\n" + rows(COUNTER, MS, DECAY)), unit)


def test_noisy_or_weak_curves_of_a_plain_table_are_never_merged(tmp_path):
    for second in (DECAY + 300 * NOISE[1], DECAY / 100 + NOISE[1]):
        assert len(read(tmp_path / "a.csv", rows(MS, DECAY + 200 * NOISE[0], second)).signals) == 2


def test_whole_times_beside_two_curves_are_no_counter(tmp_path):
    for curves in ((DECAY, DECAY**2 / 50), (50 - DECAY, 50 - DECAY**2 / 50)):
        found = read(tmp_path / "a.dat", rows(COUNTER + 1, *curves))
        assert (found.times.values.tolist(), len(found.signals)) == ((COUNTER + 1).tolist(), 2)


SETTINGS = "[GITData]\n;* Remarks, 1\nTestType={}\n[Results]\nDimensions=300,1\nGain=1.0,1.0\n\n"
GEOSPEC = SETTINGS + "[Data]\nX\tY\tReal\tImaginary\n"


@pytest.mark.parametrize("angle", [0, 1, np.pi / 2, 3, -2])
def test_geospec_is_phased(angle, tmp_path):
    assert_one_curve(read(tmp_path / "a.txt", GEOSPEC.format(3) + rows(MS, 0 * MS, *parts(angle))), "ms")
    recovery = 50 - 2 * DECAY
    found = read(tmp_path / "a.txt", GEOSPEC.format(7) + rows(MS, 0 * MS, *parts(angle, recovery)))
    assert_one_curve(found, "ms", curve=recovery)


def test_other_geospec_tests_are_refused(tmp_path):
    for test, y, message in ((105, 0 * MS, "type 105"), (3, COUNTER // 100, "two-dimensional")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / "a.txt", GEOSPEC.format(test) + rows(MS, y, *parts(1)))


@pytest.mark.parametrize("angle", [0, 0.7, 2])
def test_spinsolve_in_each_of_its_forms(angle, tmp_path):
    assert_one_curve(read(tmp_path / "a.dat", rows(MS / 1000, *parts(angle))), None, MS / 1000)
    assert_one_curve(read(tmp_path / "a.dat", rows(COUNTER, MS, *parts(angle))), None)
    (tmp_path / "acqu.par").write_text('experiment = "T2Bulk"\nechoTime     = 800\n')
    assert_one_curve(read(tmp_path / "data.csv", rows(1000 * MS, *parts(angle), between=",")), "us", 1000 * MS)
    header = b"SORPATAD1.1V" + struct.pack("<5i", 504, 300, 1, 1, 1)
    (tmp_path / "data.1d").write_bytes(header + np.float32([*MS, *np.ravel(parts(angle), "F")]).tobytes())
    assert_one_curve(read_curves(table_among([tmp_path])), "ms")


def test_headings_pair_the_parts_and_two_decays_stay_two(tmp_path):
    (a_re, a_im), (b_re, b_im) = parts(1), parts(2)
    found = read(tmp_path / "a.csv", "t\ta_re\tb_re\ta_im\tb_im\n" + rows(MS, a_re, b_re, a_im, b_im))
    np.testing.assert_allclose(found.signals, [DECAY, DECAY], atol=0.25)
    assert len(read(tmp_path / "a.dat", rows(MS, DECAY, 50 * np.exp(-MS / 90))).signals) == 2
    assert "off resonance" in read(tmp_path / "a.dat", rows(MS, *parts(MS / 4))).warnings[0]


@pytest.mark.slow
def test_the_command_fits_the_real_part(command, tmp_path):
    (tmp_path / "a.txt").write_text(GEOSPEC.format(3) + rows(MS, 0 * MS, *parts(2.5)))
    assert "phased by 143" in command("fit", tmp_path / "a.txt", "--models", "mono", "--out", tmp_path / "out")
    with (tmp_path / "out/parameters.csv").open() as file:
        assert [float(row["T2"]) for row in csv.DictReader(file)] == pytest.approx([0.025], rel=0.005)


def test_a_table_beyond_the_limits_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("fitting.io.tables.parser.split", None)
    with pytest.raises(InputError, match="more rows than the limit"):
        read(tmp_path / "a.csv", "1,2\n" * 300_000)
    with (tmp_path / "b.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(InputError, match="64 MiB"):
        read_curves(tmp_path / "b.csv")
