import csv

import numpy as np
import pytest
from support import TE, decays, local_cluster, read_json, save, volume

import fitting
from fitting.noise.magnitude import add_noise
from fitting.posterior import chunk

OPTIONS = ("--models", "mono,fractional", "--posterior", "--chunk-size", 50)


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "scan.nii", decays(400)[0].reshape(10, 10, 4, -1), {"EchoTime": TE.tolist()})


def assert_same(one, other):
    for name in ("fractional_alpha_low", "mono_probability", "noise"):
        np.testing.assert_array_equal(volume(one / f"{name}.nii.gz"), volume(other / f"{name}.nii.gz"))


def test_the_maps_prior_and_report(scan, command, tmp_path):
    command("fit", scan, *OPTIONS, "--out", tmp_path / "out")
    result = fitting.load(tmp_path / "out")
    for name in ("tau", "decay_time", "alpha"):
        maps = [
            volume(tmp_path / f"out/fractional_{name}_{own}.nii.gz") for own in ("median", "low", "high", "information")
        ]
        np.testing.assert_array_equal(result["fractional"].posterior[name], maps)
        assert ((maps[1] < maps[0]) & (maps[0] < maps[2])).all()
    np.testing.assert_allclose(result["mono"].probability + result["fractional"].probability, 1, rtol=1e-6)
    np.testing.assert_allclose(result.noise, 0.02, rtol=0.15)
    assert result.priors == read_json(tmp_path / "out/prior.json")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.index("These are posterior medians") < page.index("<h2>Posterior") < page.index("<h2>Least squares")
    assert page.count("95% band of") == 3
    assert "The prior was learned from the scan" in page


@pytest.mark.slow
def test_it_resumes_and_runs_on_dask(scan, command, tmp_path, monkeypatch):
    arguments = ("fit", scan, *OPTIONS, "--no-report", "--workers", 1, "--out")
    command(*arguments, tmp_path / "whole")
    sample, calls = chunk.posterior_records, iter(range(99))

    def failing(*given):
        if next(calls) >= 4:
            raise KeyboardInterrupt
        return sample(*given)

    with monkeypatch.context() as patched:
        patched.setattr(chunk, "posterior_records", failing)
        command(*arguments, tmp_path / "resumed", status=130)
    assert command(*arguments, tmp_path / "resumed").count("Resuming") == 2
    assert_same(tmp_path / "whole", tmp_path / "resumed")
    with local_cluster(workers=1) as cluster:
        command(*arguments, tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    assert_same(tmp_path / "whole", tmp_path / "dask")


def test_a_table_with_a_given_noise_level(command, tmp_path):
    signals, t2 = decays(2)
    np.savetxt(
        tmp_path / "curves.csv", np.vstack([TE, signals - 0.05]).T, delimiter=",", header="time (s),a,b", comments=""
    )
    command(
        "fit", tmp_path / "curves.csv", "--models", "mono", "--posterior", "--sigma", 0.03, "--out", tmp_path / "out"
    )
    rows = csv.DictReader((tmp_path / "out/parameters.csv").read_text().splitlines())
    for row, truth, signal in zip(rows, t2, signals - 0.05, strict=True):
        times, weights = np.geomspace(truth / 2, 2 * truth, 2000), np.zeros(2000)
        for offset in np.linspace(0, 0.036, 37):  # by quadrature, under the prior of C that the manual states
            curves = np.exp(-TE[None] / times[:, None])
            squares, products = (curves**2).sum(1), curves @ (signal - offset)
            likelihood = np.exp((products**2 / squares - np.sum((signal - offset) ** 2)) / (2 * 0.03**2))
            weights += likelihood / np.sqrt(squares) / (offset + 0.3 * 0.03) ** 2
        exact = np.interp([0.025, 0.975], np.cumsum(weights) / weights.sum(), times)
        assert [float(row["T2_low"]), float(row["T2_high"])] == pytest.approx(exact, abs=0.1 * np.ptp(exact))
        assert float(row["noise"]) == 0.03


@pytest.mark.slow
def test_a_rician_posterior_needs_no_air_and_regions_get_one_too(command, tmp_path):
    signals = add_noise(np.broadcast_to(np.exp(-TE / 0.015), (20, 20, 2, len(TE))), 0.05, np.random.default_rng(0))
    scan = save(tmp_path / "scan.nii", signals, {"EchoTime": TE.tolist()})
    labels = save(tmp_path / "labels.nii", np.ones((20, 20, 2), np.uint8))
    options = ("--models", "mono", "--posterior", "--noise", "rician", "--labels", labels, "--no-report")
    assert "from the tissue" in command("fit", scan, *options, "--out", tmp_path / "out")
    (row,) = csv.DictReader((tmp_path / "out/regions.csv").read_text().splitlines())
    for column in ("T2_posterior_median", "T2_region_fit", "T2_region_median"):
        assert float(row[column]) == pytest.approx(0.015, rel=0.02)
    assert float(row["T2_region_high"]) - float(row["T2_region_low"]) < 0.001


def test_it_is_suggested_where_least_squares_cannot_tell(scan, command, tmp_path):
    assert "--posterior" in command("fit", scan, "--no-report", "--out", tmp_path / "all")
    assert "--posterior" not in command("fit", scan, "--no-report", "--models", "mono", "--out", tmp_path / "mono")
