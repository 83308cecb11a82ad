import csv

import numpy as np
import pytest
from support import reference

from fitting.paper import figures, tables


def test_the_printed_values_are_the_references():
    np.testing.assert_array_equal([entry.printed for entry in tables.entries()], reference("paper_tables")["printed"])


@pytest.mark.slow
def test_reproduce_matches_the_recomputed_tables_and_draws_every_figure(command, tmp_path, monkeypatch):
    """Each distinct size costs a compilation, so this takes the first rows of each table; the command takes all."""
    recomputed = dict(zip(tables.entries(), reference("paper_tables")["recomputed"], strict=True))
    first_rows = {1: (640,), 2: (640,), 3: (640,), 4: (640,), 5: (80,), 6: (400,)}
    chosen = {entry: value for entry, value in recomputed.items() if entry.steps in first_rows[entry.table]}
    monkeypatch.setattr(tables, "entries", lambda: list(chosen))
    assert "Table 6" in command("reproduce", "--out", tmp_path)

    rows = list(csv.DictReader((tmp_path / "tables.csv").read_text().splitlines()))
    by_printed = {entry.printed: value for entry, value in chosen.items()}
    assert len(rows) == len(chosen)
    np.testing.assert_allclose([float(r["computed"]) / by_printed[float(r["printed"])] for r in rows], 1, rtol=1e-3)
    assert {path.stem for path in tmp_path.glob("*.png")} == set(figures.FIGURES)
