"""BIDS's tables about subjects and sessions."""

import csv

import pytest

from fitting import InputError
from fitting.io.bids.participants import columns_of, read_participants
from fitting.io.tables.text import write_table


def columns(root, table, subject="sub-a", session=None):
    (root / "participants.tsv").write_text(table, encoding="utf-8")
    return columns_of(root, read_participants(root), subject, session)


@pytest.mark.parametrize(("heading", "prefix"), [("session_id", "ses-0"), ("Session", ""), ("ses", "0")])
def test_a_row_for_each_session(heading, prefix, tmp_path):
    table = f"participant_id\t{heading}\tage\na\t{prefix}1\t7\na\t{prefix}2\t9\nb\t{prefix}1\t5\n"
    assert [columns(tmp_path, table, session=own) for own in ("ses-01", "ses-02", "ses-03")] == [
        {"age": "7"},
        {"age": "9"},
        {},
    ]


def test_a_row_of_one_session_is_not_anothers_and_a_top_table_is_everyones(tmp_path):
    (tmp_path / "sessions.tsv").write_text("session_id\tday\nses-2\t7\n")
    assert columns(tmp_path, "participant_id\tsession_id\tage\na\tses-1\t30\n", session="ses-2") == {"day": "7"}


def test_a_subject_that_is_listed_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: sub-a is listed twice; if each row is a session"):
        columns(tmp_path, "participant_id\tage\na\t7\na\t9\n")


def test_a_subjects_sessions_table_is_the_more_specific(tmp_path):
    (tmp_path / "sub-a").mkdir()
    (tmp_path / "sub-a/sub-a_sessions.tsv").write_text("session_id\tage\tdose\nses-pre\tn/a\t0\nses-post\t9\t2\n")
    table = "participant_id\tage\tsex\nsub-a\t7\tF\n"
    assert columns(tmp_path, table, session="ses-pre") == {"age": "7", "sex": "F", "dose": "0"}
    assert columns(tmp_path, table, session="ses-post") == {"age": "9", "sex": "F", "dose": "2"}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((text, text) for text in ('"open', 'shut"', '"a" b', '6" tall', "+/-", "-/y", "3 cm³", "-")),
        ('"a\tb"', "a\tb"),
        ('"say ""x"""', 'say "x"'),
        ('"two\nlines"', "two\nlines"),
    ],
)
def test_cells_pass_through_as_they_were_meant(typed, meant, tmp_path):
    table = f'participant_id\tnote\tage\na\t{typed}\t1\nb\tends"\t2\n'
    assert columns(tmp_path, table, "sub-b") == {"note": 'ends"', "age": "2"}
    write_table(tmp_path / "out.tsv", [columns(tmp_path, table)])
    with (tmp_path / "out.tsv").open(encoding="utf-8", newline="") as file:
        assert list(csv.DictReader(file, delimiter="\t")) == [{"note": meant, "age": "1"}]
