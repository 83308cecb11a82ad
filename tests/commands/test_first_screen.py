"""Every figure on the report's first screen is in the summary, and every sentence follows its threshold."""

import copy
import html
import re

import numpy as np
import pytest
from support import TE, decays, read_json, save, volume

import fitting
from benchmarks.spectrum import TE as SPIN_ECHOES
from benchmarks.spectrum import pools
from fitting.cli import main
from fitting.common.messages import percent
from fitting.noise.magnitude import add_noise
from fitting.report.findings import findings

SHAPE = (10, 8, 1)


def run(*arguments):
    assert main(list(map(str, arguments))) == 0


def fit_of(kind, folder):
    scan, mask = folder / "scan.nii", save(folder / "mask.nii", np.ones(SHAPE, np.uint8))
    options = ["--posterior"]
    if kind == "gradient echo":
        noise = np.random.default_rng(0).normal(0, 10, (2, 80, len(TE)))
        signals = 1000 * (decays(80, 0)[0] - 0.05) * np.exp(60j * TE) + noise[0] + 1j * noise[1]
        sidecar = {"EchoTime": TE.tolist(), "ScanningSequence": "GR", "MagneticFieldStrength": 3}
        save(scan, signals.reshape(*SHAPE, -1).astype(np.complex64), sidecar)
        options += ["--use-phase", "--maps", "main"]
    elif kind == "spin echo":
        sidecar = {"EchoTime": SPIN_ECHOES.tolist(), "ScanningSequence": "SE"}
        save(scan, 1000 * pools(80, 200, 0)[0].reshape(*SHAPE, -1), sidecar)
        options = ["--models", "mono,spectrum", "--neighbours"]
    else:
        run("simulate", "--phantom", kind, "--shape", "14,16,1", "--out", folder / "made")
        scan, mask = folder / "made/phantom.nii.gz", folder / "made/mask.nii.gz"
        options += ["--protocol", folder / "made/protocol.tsv"] * (kind == "ir")
    run("fit", scan, "--mask", mask, *options, "--out", folder / "out")
    return folder / "out"


def numbers_in(tree):
    if isinstance(tree, dict | list):
        return [x for branch in (tree.values() if isinstance(tree, dict) else tree) for x in numbers_in(branch)]
    return [tree] if isinstance(tree, int | float) and not isinstance(tree, bool) else []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gradient echo", "spin echo", "ir", "diffusion"])
def test_every_figure_is_in_the_summary_and_the_headline_has_its_map(kind, tmp_path):
    out = fit_of(kind, tmp_path)
    summary, page = read_json(out / "summary.json"), (out / "report.html").read_text(encoding="utf-8")
    screen = html.unescape(re.sub(r"<[^>]*>", " ", page[page.index('<div id="findings">') : page.index("<nav")]))
    for warning in summary["warnings"]:
        screen = screen.replace(warning, "")
    sources = [summary.get(key, {}) for key in ("findings", "verdict", "neighbours")] + [summary["input"]["voxels"]]
    sources += [summary.get("phase", {}).get(key) for key in ("doubts", "fat_share", "precession")]
    sources += [
        one.get("prior_dependence") for m in summary["models"].values() for one in m.get("posterior", {}).values()
    ]
    known = {form for x in numbers_in(sources) for form in (percent(x), f"{x:,.0f}", f"{x:.2f}")}
    figures = re.findall(r"(?:under |over (?=99%))?(?<![\w/.])\d[\d,]*(?:\.\d+)?%?(?![\w/])", screen)
    assert len(figures) >= 4 and {figure.rstrip(",") for figure in figures} <= known

    name, mask = summary["findings"]["map"], volume(out / "mask.nii.gz") > 0
    for code, label in summary["best_model_codes"].items():
        share = np.mean(volume(out / f"{name}.nii.gz")[mask] == int(code))
        assert summary["findings"]["shares"][label] == pytest.approx(share)
    assert f"<figcaption>{name}:" in page[page.index('id="headline"') : page.index('id="explorer"')]
    assert ("T2* (ms)" in page) == (kind == "gradient echo") and "sits on its upper bound, 12" not in page
    assert "noise level was given" not in page
    if kind == "gradient echo":
        assert len([path for path in out.iterdir() if not path.name.startswith(".")]) < 30
        assert "do not compete where" in page


@pytest.fixture(scope="module")
def both_ways(tmp_path_factory):
    """A fit with all its maps as files, and with the main ones."""
    folder = tmp_path_factory.mktemp("maps")
    signals = add_noise(1000 * decays(80, 0)[0], 10, np.random.default_rng(0)).reshape(*SHAPE, -1)
    scan = save(folder / "scan.nii", signals, {"EchoTime": TE.tolist()})
    mask = save(folder / "mask.nii", (np.arange(80).reshape(SHAPE) > 4).astype(np.uint8))
    for maps in ("all", "main"):
        run("fit", scan, "--mask", mask, "--maps", maps, "--out", folder / maps)
    return folder


def test_the_main_maps_are_few_and_load_whole(both_ways, command, tmp_path):
    whole, packed = (fitting.load(both_ways / name) for name in ("all", "main"))
    assert len(list((both_ways / "main").glob("*.nii.gz"))) == 13 and packed.maps.keys() == whole.maps.keys()
    for name, values in whole.maps.items():
        np.testing.assert_array_equal(packed.maps[name], values, name, strict=True)
    inside = whole["mono"].status > 0
    np.testing.assert_allclose(
        volume(both_ways / "main/mono_R2.nii.gz")[inside], 1 / whole["mono"].params["T2"][inside], 1e-6
    )
    command("plot", both_ways / "main", "--voxel", "5,5,0", "--out", tmp_path / "voxel.png")


def test_a_damaged_archive_is_named(both_ways, tmp_path):
    for path in (both_ways / "main").glob("[!.]*"):
        (tmp_path / path.name).write_bytes(path.read_bytes()[: 500 if path.suffix == ".npz" else None])
    with pytest.raises(fitting.InputError, match="other_maps"):
        fitting.load(tmp_path)


def test_one_model_is_compared_with_nothing(both_ways, command, tmp_path):
    printed = command(
        "fit", both_ways / "scan.nii", "--mask", both_ways / "mask.nii", "--models", "mono", "--out", tmp_path
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "AICc" not in printed and "Which model" not in page and "Model comparison" not in page


def phase(**changes):
    precession = {"is_supported": False, "is_suggested": True, "omega_from_magnitudes": 40.0}
    precession |= {"predicted_over_straight": 1.0, "complex_over_straight": 0.6}
    found = {"is_open": False, "planes": {"is_joint": True}, "doubts": {}, "fat_share": 0.0}
    return {"phase": found | changes | {"precession": precession | changes}}


def with_posterior(information):
    figures = {"information": information, "prior_dependence": 0.3}
    return {"posterior": {}, "models": {"mono": {"posterior": {"T2": figures}}}}


@pytest.mark.parametrize(
    ("change", "threshold", "below", "above"),
    [
        (lambda x: {"findings": {"converged": x}}, 71.25, "In part.", "Yes."),
        (lambda x: {"findings": {"converged": 0, "fitted": x}}, 37.5, "Mostly not.", "In part."),
        (lambda x: {"findings": {"misfit_share": x}}, 0.005, "some model fits", "No model fits under 1%"),
        (lambda x: {"findings": {"misfit_share": x}}, 0.1, "Yes.", "In part."),
        (
            lambda x: {"findings": {"shares": {"mono": 0.9, "fractional": x}}},
            0.005,
            "voxels. The ord",
            "fractional in under 1%",
        ),
        (
            lambda x: {"models": {"mono": {"parameters": {"T2": {"precise_share": x}}}}},
            0.5,
            "T2* is imprecise",
            "T2* is precise",
        ),
        (with_posterior, 0.23, "T2* is mostly the prior's", "T2* is partly determined"),
        (with_posterior, 0.6, "T2* is partly determined", "T2* is well determined"),
        (lambda x: phase(predicted_over_straight=x), 1.01, "No ω fits clearly better", "has 1.01 times the MSE"),
        (lambda x: phase(fat_share=x), 0.005, "steadily. In mono", "Fat explains the signal in under 1%"),
        (lambda x: phase(doubts={"tempered_omega": x}), 0.5, "steadily. In mono", "could move every ω by 1"),
        (lambda x: phase(is_supported=x > 1), 1, "does not support", "The phase supports"),
        (lambda x: phase(is_suggested=False, is_supported=x > 1), 1, "Neither the", "that the magnitudes do not"),
        (lambda x: phase(is_open=x > 1), 1, "does not support", "neither confirm nor refute"),
    ],
)
def test_each_sentence_on_both_sides_of_its_threshold(both_ways, change, threshold, below, above):
    def merged(tree, changes):
        for key, value in changes.items():
            is_branch = isinstance(value, dict) and key in tree and key != "shares"
            tree[key] = merged(tree[key], value) if is_branch else copy.deepcopy(value)
        return tree

    for factor, expected, other in ((0.999, below, above), (1.001, above, below)):
        found = findings(merged(read_json(both_ways / "all/summary.json"), change(factor * threshold)), "voxels")
        text = " ".join([*found.fit, *found.support, *found.trust])
        assert expected in text and other not in text


def test_a_share_is_never_rounded_to_none_or_all():
    assert list(map(percent, (0, 0.004, 0.42, 0.996, 1))) == ["0%", "under 1%", "42%", "over 99%", "100%"]


def test_the_help_begins_with_what_most_scans_need(command):
    text = command("fit", "--help")
    assert text.index("--posterior") < text.index("--maps") < text.index("--te ") < text.index("--chunk-size")
