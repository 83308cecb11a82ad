import csv
import re
import shlex

import numpy as np
import pytest
from support import ROOT, TE, TE_LIST, save, validated_files

T2 = {"sub-01": 0.020, "sub-02": 0.021, "sub-03": 0.019, "sub-04": 0.040}
LABELS = np.repeat([0, 1, 1, 2, 2, 7], 12).reshape(6, 4, 3).astype(np.uint8)


def table(path):
    return list(
        csv.DictReader(path.read_text(encoding="utf-8").splitlines(), delimiter="\t" if path.suffix == ".tsv" else ",")
    )


@pytest.fixture
def study(tmp_path):
    """Label 2 decays twice as slowly as label 1, and label 7 is outside the masks. sub-05 is damaged."""
    raw, derived = tmp_path / "raw", tmp_path / "derived"
    for subject, t2 in (T2 | {"sub-05": 0.02}).items():
        for n, te in enumerate(TE):
            echo = 1000 * np.exp(-te / (t2 * LABELS.clip(1)))
            save(raw / subject / f"anat/{subject}_echo-{n + 1}_MEGRE.nii", echo, {"EchoTime": te})
        save(derived / subject / f"anat/{subject}_dseg.nii.gz", LABELS)
        save(derived / subject / f"anat/{subject}_space-MNI_dseg.nii.gz", LABELS[:3])
        save(derived / subject / f"anat/{subject}_desc-brain_mask.nii.gz", (LABELS < 7).astype(np.uint8))
    (raw / "sub-05/anat/sub-05_echo-2_MEGRE.nii").write_text("damaged")
    (raw / "dataset_description.json").write_text('{"Name": "simulated", "BIDSVersion": "1.10.0"}')
    rows = ["participant_id\tage\tlabel", *(f"sub-0{n}\t{20 + n}\t=x" for n in (1, 2, 3, 4, 5, 9))]
    (raw / "participants.tsv").write_text("\r\n".join(rows), encoding="utf-8-sig")
    (derived / "dseg.tsv").write_text("index\tname\n1\t<b>white</b>\n2\tgrey\n")
    (derived / "sub-02/anat/sub-02_dseg.tsv").write_text("index\tname\n2\tcortex\n")
    return "bids", raw, tmp_path / "out"


def test_from_subjects_to_the_group_table(study, command, tmp_path):
    others = ("--labels", tmp_path / "derived", "--masks", tmp_path / "derived", "--models", "mono,fractional")
    assert "--labels first" in command(*study, "group", status=2)
    command(*study, "participant", *others, status=2)
    said = command(*study, "group")
    assert "sub-05_MEGRE: its fit failed: cannot read" in said
    assert "sub-09: it is in participants.tsv" in said

    rows = table(tmp_path / "out/group_regions.tsv")
    assert (
        len(rows) == len({(r["collection"], r["label"], r["model"], r["parameter"]) for r in rows}) == 4 * 2 * (4 + 6)
    )
    for row in (row for row in rows if row["parameter"] == "T2"):
        truth = T2[row["participant_id"]] * int(row["label"])
        assert [float(row["median"]), float(row["region_fit"])] == pytest.approx([truth] * 2, rel=1e-4)
        assert (int(row["age"]), row["participant_label"]) == (20 + int(row["participant_id"][-1]), "'=x")
        assert (
            row["name"]
            == {"1": "<b>white</b>", "2": "cortex" if row["participant_id"] == "sub-02" else "grey"}[row["label"]]
        )

    page = (tmp_path / "out/group_report.html").read_text(encoding="utf-8")
    assert "<b>white" not in page
    assert "Missing: sub-05" in page
    links = re.findall(r'href="([^"]*)"', page)
    assert len(set(links)) == 5
    assert all((tmp_path / "out" / link).is_file() for link in links)
    outliers = page[page.index(": outliers") : page.index("MEGRE: mono")]
    assert set(re.findall(r"sub-\d+", outliers)) == {"sub-04"}
    assert validated_files(tmp_path / "out") > 16
    assert "1 subject" in command(*study, "group", "--participant-label", "01")


def test_labels_are_never_guessed_or_ignored(study, command, tmp_path):
    arguments = (*study, "participant", "--models", "mono", "--no-report", "--participant-label", "01")
    command(*arguments)
    labels = ("--labels", tmp_path / "derived")
    assert "fitted without the labels that you now give" in command(*arguments, *labels, status=2)
    assert f"did you mean {tmp_path / 'derived'}?" in command(*arguments, "--labels", tmp_path, status=2)
    save(tmp_path / "derived/sub-01/anat/sub-01_desc-other_dseg.nii.gz", LABELS.clip(0, 1))
    assert "--labels-match" in command(*arguments, *labels, "--overwrite", status=2)
    command(*arguments, *labels, "--overwrite", "--labels-match", "desc-other")
    assert len(table(tmp_path / "out/sub-01/anat/sub-01_from-MEGRE_regions.csv")) == 1


def test_a_regions_mean_curve_is_a_mixture_and_leaves_out_spoilt_voxels(command, tmp_path):
    signals = 1000 * np.exp(-TE / np.repeat([0.008, 0.04], 8).reshape(4, 4, 1, 1))
    signals[0, 0], signals[3, 3] = np.nan, (9 * signals[3, 3]).clip(max=4095)
    scan, labels = save(tmp_path / "scan.nii", signals), save(tmp_path / "tissue.nii", np.ones((4, 4, 1), np.uint8))
    (tmp_path / "tissue.tsv").write_text("Index\tName\n1\tmixed\n")
    options = ("--te", TE_LIST, "--mask", labels, "--labels", labels, "--models", "mono,biexp")
    command("fit", scan, *options, "--out", tmp_path / "out")
    mono, biexp = table(tmp_path / "out/regions.csv")
    assert (float(mono["aicc_share"]), biexp["region_best_by_aicc"], biexp["name"]) == (1, "yes", "mixed")
    found = [float(biexp[f"{name}_region_fit"]) for name in ("T2short", "T2long", "fraction")]
    assert found == pytest.approx([0.008, 0.04, 0.5], rel=1e-3)


@pytest.mark.slow
def test_the_tutorial(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for line in re.findall(r"^jaxtemper (.*)", page.replace("\\\n", ""), re.MULTILINE):
        command(*shlex.split(line), *(("--shape", "32,36,1", "--te", TE_LIST) if line.startswith("simulate") else ()))
    rows = table(tmp_path / "study/derivatives/jaxtemper/group_regions.tsv")
    assert {(row["participant_id"], row["group"]) for row in rows} == {
        ("sub-01", "A"),
        ("sub-02", "B"),
        ("sub-03", "A"),
    }
    report = (tmp_path / "study/derivatives/jaxtemper/group_report.html").read_text(encoding="utf-8")
    dots = set(re.findall(r'fill="(#\w+)"[^>]*><title>(sub-\d+)', report))
    assert dots == {("#0072b2", "sub-01"), ("#e69f00", "sub-02"), ("#0072b2", "sub-03")}
    cortex = [row for row in rows if (row["name"], row["model"], row["parameter"]) == ("cortex", "tempered", "omega")]
    # Group B has one subject, so its row of the table shows that subject's value.
    in_b = re.search(r"cortex</td><td>A</td>.*?<td>B</td>(.*?)</tr>", report[report.index(": tempered") :], re.DOTALL)
    shown = [float(median) for median in re.findall(r"<td>([\d.]+)<br>", in_b[1])]
    assert pytest.approx(float(cortex[1]["posterior_median"]), rel=0.01) in shown
    assert [float(row["posterior_median"]) for row in cortex] == pytest.approx([75] * 3, rel=0.2)
