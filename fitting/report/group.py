"""The group page: each region's parameters across subjects, the models' shares, and outliers."""

import collections
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..results.comparison import is_determined
from .style import render, shown_unit, with_unit, write_page
from .svg import Dot, strip_chart

# In robust standard deviations, the usual cut for a modified z-score.
_OUTLYING = 3.5
_FEWEST_TO_COMPARE = 3
# Few subjects can agree closely by chance, so their spread is taken to be at least this share of the typical value,
# and of the spread of a region's own voxels.
_LEAST_SPREAD, _LEAST_SPREAD_OF_VOXELS = 0.03, 0.25
# Among fewer than this, chance agreement is the rule, and only a gross difference counts.
_ENOUGH_TO_TRUST, _LEAST_SPREAD_OF_FEW = 6, 0.1
_MOST_CHARTED_REGIONS = 40
# Okabe and Ito's, which readers with any common colour blindness can tell apart. Grey is for no group.
_COLOURS, _GREY = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000"), "#8c8c8c"


class Member(NamedTuple):
    """One fitted collection. Those of one `protocol` are compared. `report` is relative to the page.
    `group` is the subject's in participants.tsv."""

    name: str
    subject: str
    session: str | None
    protocol: str
    report: str | None
    summary: dict[str, Any]
    group: str | None = None


class _Value(NamedTuple):
    member: Member
    value: float
    width: float
    is_determined: bool


def write_group_page(
    path: Path, dataset: str, members: Sequence[Member], missing: Mapping[str, str], warnings: Sequence[str]
) -> dict[str, list[dict[str, Any]]]:
    """`missing` gives the reason for each subject or collection that is not among the `members`. It returns the
    outliers, for the summary."""
    protocols = collections.defaultdict(list)
    for member in members:
        protocols[member.protocol].append(member)
    groups = sorted({member.group for member in members if member.group})
    colours = dict(zip(groups, itertools.cycle(_COLOURS)))
    sections = [_section(name, group, colours) for name, group in protocols.items()]
    values = {"members": members, "missing": missing, "warnings": warnings, "sections": sections, "cut": _OUTLYING}
    write_page(path, render("group.html.j2", title=dataset, colours=colours, **values))
    return {
        member.name: [dict(zip(("region", "parameter", "value", "median"), row, strict=True)) for row in rows]
        for section in sections
        for member, rows in section["outliers"]
    }


def _section(protocol: str, members: list[Member], colours: Mapping[str, str]) -> dict[str, Any]:
    rows = [(member, row) for member in members for row in member.summary["regions"]]
    regions = {
        row["label"]: f"{row['label']} {row['name'] or ''}".strip()
        for _, row in sorted(rows, key=lambda pair: pair[1]["label"])
    }
    # A posterior median is the better summary, but only if everyone has one.
    statistic = "posterior_median" if all("posterior" in member.summary for member in members) else "median"
    values: dict[Any, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    shares = collections.defaultdict(list)
    for member, row in rows:
        shares[row["label"], row["model"]].append(row)
        for name, heading, factor, figures in _parameters(member, row):
            if (value := figures.get(statistic, figures["median"])) is not None:
                width = (figures["q75"] or 0) - (figures["q25"] or 0) if statistic == "median" else 0
                values[row["model"], heading][row["label"]].append(
                    _Value(
                        member,
                        factor * value,
                        factor * width,
                        is_determined(member.summary["models"][row["model"]], name),
                    )
                )

    models: dict[str, Any] = collections.defaultdict(lambda: {"charts": [], "cells": {}})
    outliers = collections.defaultdict(list)
    for (model, heading), by_region in values.items():
        points = []
        for position, label in enumerate(regions):
            region_rows = by_region[label]
            numbers = [entry.value for entry in region_rows]
            # Where the prior or a bound decides, subjects differ by chance, and by far more than their spread shows.
            is_known = 2 * sum(entry.is_determined for entry in region_rows) > len(region_rows)
            stand_out = _outlying(region_rows) if is_known else [False] * len(numbers)
            cells = models[model]["cells"].setdefault(heading, {})
            for group in {entry.member.group for entry in region_rows}:
                of_group = [entry.value for entry in region_rows if entry.member.group == group]
                cells[label, group] = np.percentile(of_group, [50, 0, 100])
            for entry, is_outlier in zip(region_rows, stand_out, strict=True):
                if position < _MOST_CHARTED_REGIONS:
                    colour = colours.get(entry.member.group or "", _GREY if colours else _COLOURS[0])
                    points.append(Dot(position, entry.value, entry.member.name, colour, is_outlier))
                if is_outlier:
                    outliers[entry.member.name].append(
                        (regions[label], f"{model} {heading}", entry.value, np.median(numbers))
                    )
        models[model]["charts"].append(strip_chart(heading, list(regions.values())[:_MOST_CHARTED_REGIONS], points))
    return {
        "protocol": protocol,
        "count": len(members),
        "statistic": "posterior medians" if statistic == "posterior_median" else "least-squares values",
        "regions": regions,
        "groups": sorted({member.group for member in members}, key=lambda group: (group is None, group)),
        "models": models,
        "shares": {key: _shares(values) for key, values in shares.items()},
        "outliers": [(member, outliers[member.name]) for member in members if member.name in outliers],
    }


def _parameters(member: Member, row: dict[str, Any]) -> list[tuple[str, str, float, dict[str, Any]]]:
    """The name, heading, factor to its unit, and figures. Intensities cannot be compared between subjects."""
    definition, found = member.summary["definitions"][row["model"]], []
    for name, figures in row["parameters"].items():
        if name in definition["parameters"] or (name == "decay_time" and not definition["decay_time_is"]):
            symbol = "1/e time" if name == "decay_time" else definition["parameters"][name]["symbol"] or name
            factor, unit = shown_unit(figures["unit"])
            found.append((name, with_unit(symbol, unit), factor, figures))
    return found


def _shares(rows: list[dict[str, Any]]) -> dict[str, Any]:
    shares = [row["aicc_share"] for row in rows if row["aicc_share"] is not None]
    wins = sum(row["region_best_by_aicc"] == "yes" for row in rows)
    return {"voxels": np.mean(shares) if shares else None, "wins": wins, "count": len(rows)}


def _outlying(entries: list[_Value]) -> list[bool]:
    if len(entries) < _FEWEST_TO_COMPARE:
        return [False] * len(entries)
    values = np.array([entry.value for entry in entries])
    typical = np.median(values)
    deviations = abs(values - typical)
    within = _LEAST_SPREAD_OF_VOXELS * np.median([entry.width for entry in entries])
    least = _LEAST_SPREAD if len(entries) >= _ENOUGH_TO_TRUST else _LEAST_SPREAD_OF_FEW
    spread = max(1.4826 * np.median(deviations), least * abs(typical), within)
    return (deviations > _OUTLYING * spread).tolist() if spread else [False] * len(entries)
