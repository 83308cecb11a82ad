"""The report, in a real browser."""

import csv
import shutil

import nibabel
import numpy as np
import pytest
from support import TE, TE_LIST, decays, read_json, save, volume

import fitting
from fitting.cli import main
from fitting.models.lookup import record
from fitting.report import View, choose_examples, explorer
from fitting.report.layers import layers_of
from fitting.results.comparison import compare

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = "</script><script>window.hacked=1</script><img src=x onerror=window.hacked=1>"
MODEL = f"""
import jax.numpy as jnp
import fitting

@fitting.model(T=fitting.Parameter(0.005, 0.2, unit={HOSTILE!r}, symbol={HOSTILE!r}))
def own(t, T):
    return jnp.exp(-t / T)
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    save(folder / "scan.nii", 1000 * decays(9 * 8 * 5)[0].reshape(9, 8, 5, -1), {"EchoTime": TE.tolist()})
    save(folder / "labels.nii", np.ones((9, 8, 5), np.uint8))
    (folder / "labels.tsv").write_text(f"index\tname\n1\t{HOSTILE}\n")
    (folder / "models.py").write_text(MODEL)
    options = ["--labels", folder / "labels.nii", "--models", f"mono,fractional,{folder}/models.py:own", "--posterior"]
    assert main(list(map(str, ["fit", folder / "scan.nii", *options, "--out", folder / "out"]))) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("there is no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.mark.slow
def test_a_clicked_voxel_shows_the_numbers_in_the_maps(fitted, browser):
    from playwright.sync_api import expect

    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request.url)
    )
    page.goto((fitted / "out/report.html").as_uri())
    expect(page.locator("#caption")).to_have_text("axial, k = 2")
    page.locator("#slice").fill("4")
    page.select_option("#map", "mono_T2")
    box = page.locator("#picture").bounding_box()
    # The affine runs i from back to front, and j from right to left.
    page.locator("#picture").click(position={"x": box["width"] * 1.5 / 8, "y": box["height"] * 2.5 / 9})
    voxel = (6, 6, 4)
    t2 = 1e3 * volume(fitted / "out/mono_T2.nii.gz")[voxel]
    expect(page.locator("#voxel")).to_have_text(f"voxel {voxel}; T2* (ms): {t2:.3g}")

    cells = page.eval_on_selector_all("[data-map]", "cells => cells.map(cell => [cell.dataset.map, cell.textContent])")
    assert len(cells) > 60
    for name, text in cells:
        is_time = name.split("_")[1] in ("T2", "tau", "decay") and not name.endswith("information")
        stored = volume(fitted / f"out/{name}.nii.gz")[voxel] * (1e3 if is_time else 1)
        np.testing.assert_equal(float(text.replace("–", "nan")), float(f"{stored:.3g}"), name)
    dots = page.eval_on_selector_all("#curves circle", "dots => dots.map(dot => Number(dot.textContent))")
    np.testing.assert_allclose(dots, volume(fitted / "scan.nii")[voxel], atol=0.51)
    assert page.locator("#curves polyline").count() == 6

    page.keyboard.press("ArrowDown")
    expect(page.locator("#voxel")).to_contain_text("(5, 6, 4)")
    assert HOSTILE in page.locator("#numbers").inner_text()
    assert (page.evaluate("window.hacked"), trouble) == (None, [])


def test_it_can_be_read_without_scripts(fitted, browser):
    page = browser.new_page(java_script_enabled=False)
    page.goto((fitted / "out/report.html").as_uri())
    assert "the data support" in page.locator("#findings").inner_text()
    assert page.locator("figure img").first.is_visible()
    assert not page.locator("#explorer").is_visible()


@pytest.mark.parametrize(("width", "height"), [(1366, 768), (375, 812)])
def test_the_first_screen_answers_three_questions_and_nothing_overflows(fitted, browser, width, height):
    page = browser.new_page(viewport={"width": width, "height": height})
    page.goto((fitted / "out/report.html").as_uri())
    box = page.locator("#findings").bounding_box()
    assert page.locator("#findings h2").count() == 3
    assert box["y"] + box["height"] < height
    assert "dependence on the prior" in page.locator("#findings").inner_text()
    assert not page.locator("#files").is_visible()
    page.get_by_role("link", name="Files").click()
    page.locator("#files").wait_for(timeout=2000)
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    """Seven simulated subjects, of whom the fourth decays faster."""
    study = tmp_path_factory.mktemp("group") / "study"
    made = "--subjects", 7, "--shape", "32,36,2", "--snr", 100, "--te", TE_LIST
    assert main(list(map(str, ["simulate", "--phantom", "brain", *made, "--out", study]))) == 0
    for path in study.glob("sub-04/anat/*.nii.gz"):
        image, time = nibabel.load(path), read_json(str(path).replace(".nii.gz", ".json"))["EchoTime"]
        save(path, np.float32(image.get_fdata() * np.exp(-12 * time)), affine=image.affine)
    labels, out = study / "derivatives/labels", study / "derivatives/fit"
    options = "--labels", labels, "--masks", labels, "--posterior", "--maps", "main"
    for level in (["participant", *options], ["group"]):
        assert main(list(map(str, ["bids", study, out, *level]))) == 0
    return out


@pytest.mark.slow
def test_only_the_altered_subject_stands_out_and_each_links_to_the_group(group, browser):
    page, outliers = browser.new_page(), read_json(group / "group_summary.json")["outliers"]
    assert list(outliers) == ["sub-04_MEGRE"]
    page.goto((group / "sub-01/anat/sub-01_from-MEGRE_report.html").as_uri())
    page.get_by_role("link", name="The group's report").click()
    shown = page.locator("#outliers td:nth-child(4)").all_inner_texts()
    assert shown == [f"{row['value']:.4g}" for row in outliers["sub-04_MEGRE"]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group_report.html", "sub-01/anat/sub-01_from-MEGRE_report.html"])
def test_a_page_prints_whole_and_a_narrow_table_says_that_it_scrolls(group, browser, name):
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto((group / name).as_uri())
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.locator("table.wide").first.wait_for(timeout=5000)
    is_marked = "tables => tables.every(t => t.scrollWidth <= t.clientWidth + 1 || t.className.includes('wide'))"
    page.wait_for_function(f"({is_marked})([...document.querySelectorAll('table')])", timeout=5000)
    assert "Scroll" in page.evaluate("getComputedStyle(document.querySelector('table.wide'), '::before').content")

    # The width of A4 within its margins.
    page.set_viewport_size({"width": 700, "height": 1000})
    page.emulate_media(media="print")
    assert page.locator("details:not([open])").count() == 0
    assert page.eval_on_selector_all("table", "tables => tables.every(t => t.getBoundingClientRect().right <= 701)")
    styles = page.eval_on_selector_all(".bar, i, tr", "parts => parts.map(p => getComputedStyle(p).printColorAdjust)")
    assert set(styles) == {"exact"}
    assert set(
        page.eval_on_selector_all("figure, svg", "parts => parts.map(p => getComputedStyle(p).breakInside)")
    ) == {"avoid"}


def test_the_explorer_opens_on_the_best_determined_map_and_curves_differ_in_their_dashes(fitted, browser):
    page = browser.new_page()
    page.goto((fitted / "out/report.html").as_uri())
    page.locator("#curves polyline").first.wait_for()
    assert page.locator("#map").input_value() == "mono_T2_median"
    assert (
        len(
            set(
                page.eval_on_selector_all("#curves polyline", "all => all.map(l => l.getAttribute('stroke-dasharray'))")
            )
        )
        == 3
    )


def test_the_index_lists_every_file_with_its_unit(fitted):
    with (fitted / "out/output_index.csv").open(encoding="utf-8") as file:
        index = {row["file"]: row for row in csv.DictReader(file)}
    assert index.keys() == {path.name for path in (fitted / "out").iterdir() if not path.name.startswith(".")}
    assert index["mono_T2_high.nii.gz"]["unit"] == "s"
    assert index["mono_T2_high.nii.gz"]["description"] == "the upper end of the 95% interval of T2 in mono"


@pytest.fixture(scope="module")
def head():
    """A simulated head with a noisy scalp, in a mask that holds air as well. It is widest at the neck."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in (40, 40, 21)), indexing="ij")
    radius = np.sqrt(x**2 + y**2 + z**2)
    mask, is_scalp = (radius < 1) | (z == -1), ((radius > 0.72) & (radius < 0.8)).T
    noise = np.where(is_scalp, 0.2, 0.01)[mask.T][:, None] * np.random.default_rng(0).normal(size=(mask.sum(), len(TE)))
    signals = abs((radius < 0.8).T[mask.T][:, None] * np.exp(-TE / 0.03) + noise)
    result = fitting.fit(signals, TE, ["mono"])
    summary = {"models": compare(result), "definitions": {"mono": record(fitting.Mono, result.protocol)}}
    return View(mask, np.eye(4), True, signals), signals, result, radius, summary


def test_the_slice_ranges_and_examples_come_from_the_brain(head):
    view, _, result, radius, summary = head
    assert view.caption(view.central) == "axial, k = 10"
    assert layers_of(result, view.main_tissue, summary).comparison[0].limits[1] < 3 * 0.01**2
    assert all(radius[view.positions(voxel)] < 0.72 for voxel in choose_examples(result, view.main_tissue))


@pytest.mark.parametrize(("room", "stride"), [(300_000, 1), (40_000, 3)])
def test_a_large_volume_is_thinned_evenly_to_fit(head, room, stride):
    view, signals, result, _, summary = head
    data = explorer.explorer_data(
        view, result, signals, layers_of(result, view.main_tissue, summary), summary, lambda: room
    )
    positions = [int(own["caption"].split()[-1]) for own in data["slices"]]
    assert (len(set(np.diff(positions))), positions[data["central"]], data["stride"]) == (1, 10, stride)
    assert 3 <= len(positions) < data["all_slices"]
    assert sum(len(text) for own in data["slices"] for text in own["arrays"]) <= room
