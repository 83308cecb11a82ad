"""Regenerate the paper's tables and figures."""

import math
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..common.messages import log
from ..io.store.folder import OutputFolder
from ..io.tables.text import write_table
from ..paper import figures, tables
from .fit import format_table


def reproduce_paper(out: Path, full: bool, overwrite: bool) -> None:
    with OutputFolder(out, "reproduce.json", overwrite).open() as folder:
        chosen = [entry for entry in tables.entries() if full or not entry.is_long]
        chosen.sort(key=lambda e: (e.table, e.method, e.alpha, e.grading, e.corrections or 0, e.steps))
        rows: list[dict[str, Any]] = []
        for entry in tqdm(chosen, unit=" entries", disable=None):
            error = tables.error(entry)
            # Table 6 refines the cells, and the others the steps; both double from row to row.
            continues = rows and all(
                rows[-1][name] == getattr(entry, name)
                for name in ("table", "method", "alpha", "grading", "corrections")
            )
            order = math.log2(rows[-1]["computed"] / error) if continues else None
            rows.append(entry._asdict() | {"computed": error, "ratio": error / entry.printed, "order": order})
        write_table(folder.staging / "tables.csv", rows)
        text = "\n\n".join(_format(number, rows) for number in sorted({row["table"] for row in rows}))
        (folder.staging / "tables.txt").write_text(text + "\n", encoding="utf-8")
        for name, draw in figures.FIGURES.items():
            draw().savefig(folder.staging / f"{name}.png")
        folder.publish({"full": full, "entries": len(rows)})

    log.info(text)
    close = sum(abs(row["ratio"] - 1) < 0.01 for row in rows)
    log.info(f"\n{close} of {len(rows)} entries are within 1% of the printed value. At alpha = 0.4 with grading 8, the")
    log.info("paper's weights lose digits to cancellation, which the weights used here avoid.")
    log.info(f"The tables and figures are in {out}" + ("" if full else "; --full adds the longest rows"))


def _format(number: int, rows: list[dict[str, Any]]) -> str:
    forms = {
        "alpha": "g",
        "grading": "g",
        "corrections": "d",
        "cells": "d",
        "steps": "d",
        "printed": ".4e",
        "computed": ".4e",
    }
    rows = [row for row in rows if row["table"] == number]
    forms = {name: form for name, form in forms.items() if rows[0][name] is not None} | {"ratio": ".4f", "order": ".2f"}
    lines = [
        [row["method"], *("" if row[name] is None else f"{row[name]:{form}}" for name, form in forms.items())]
        for row in rows
    ]
    return f"Table {number}\n" + format_table([["method", *forms], *lines])
