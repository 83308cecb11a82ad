"""The BIDS App's group level: gather the subjects' regions into one table and one page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.messages import InputError, counted, log
from ..data.protocol import Protocol
from ..data.protocol import column as described
from ..io.bids.collections import KINDS, Collection, find_collections, find_subjects, joined
from ..io.bids.derivative import describe_dataset, failure_record
from ..io.bids.participants import Columns, columns_of, read_participants
from ..io.store.folder import OutputFolder
from ..io.store.results import read_summary
from ..io.tables.text import read_text, write_table
from ..planning.maps import Map
from ..report.group import Member, write_group_page

_TABLE, PAGE, _MANIFEST = "group_regions.tsv", "group_report.html", "group_summary.json"
# Options in which subjects must agree for their values to be compared.
_METHOD = ("models", "noise", "procedure", "bounds", "fix", "posterior", "prior")
_GROUP_COLUMNS = ("group", "diagnosis", "dx", "condition", "treatment", "genotype", "cohort")


def summarise_group(root: Path, out: Path, chosen: Sequence[str], overwrite: bool) -> None:
    """Its own earlier files are replaced, since nothing in them is more than the subjects' results."""
    subjects, participants = find_subjects(root, chosen), read_participants(root)
    members, missing = [], {}
    found = {subject.name: find_collections(root, subject) for subject in subjects}
    found = {
        name: [one for one in scans if one.summary_in(out).exists() or not one.exclusion()]
        for name, scans in found.items()
    }
    # A study of the echoes does not miss its diffusion scans, nor the reverse.
    studied = {one.along for collections in found.values() for one in collections if one.summary_in(out).exists()}
    for subject, collections in found.items():
        if not (collections := [one for one in collections if one.along in studied or not studied]):
            missing[subject] = f"it has no {KINDS} images"
        for collection in collections:
            try:
                members.append(_member(collection, out))
            except InputError as error:
                missing[collection.name] = str(error)
    for name in [] if chosen else sorted(participants.keys() - {subject.name for subject in subjects}):
        missing[name] = "it is in participants.tsv, but has no folder"
    if not members:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in missing.items())
        raise InputError(f"{out} holds no regions to gather; run the participant level with --labels first{reasons}")

    warnings = _differences(members)
    if participants and (unlisted := sorted({member.subject for member in members} - participants.keys())):
        warnings.append(f"participants.tsv does not list {', '.join(unlisted)}")
    columns = {member.name: columns_of(root, participants, member.subject, member.session) for member in members}
    members = [member._replace(group=_group(columns[member.name])) for member in members]
    describe_dataset(out, root)
    folder = OutputFolder(out, _MANIFEST, overwrite or (out / _MANIFEST).exists())
    with folder.open():
        write_table(folder.staging / _TABLE, _joined([row for member in members for row in _rows(member)], columns))
        outliers = write_group_page(folder.staging / PAGE, root.resolve().name, members, missing, warnings)
        gathered = {"collections": [member.name for member in members], "missing": missing, "warnings": warnings}
        folder.publish(gathered | {"outliers": outliers})
    for name, reason in missing.items():
        log.info(f"Missing: {name}: {reason}")
    for warning in warnings:
        log.info(f"Warning: {warning}")
    count = counted(len({member.subject for member in members}), "subject")
    log.info(f"Gathered {counted(len(members), 'collection')} of {count} into {out / _TABLE} and {out / PAGE}")


def _member(collection: Collection, out: Path) -> Member:
    """It raises the reason for which the collection is missing."""
    path, failure = collection.summary_in(out), failure_record(out, collection.name)
    if not path.exists():
        raise InputError(f"its fit failed: {read_text(failure)}" if failure.exists() else "it has not been fitted")
    summary = read_summary(path)
    if not summary.get("regions"):
        raise InputError("no label is in its mask" if "regions" in summary else "it was fitted without labels")
    if failure.exists():
        summary["warnings"].append(f"these are earlier results; the latest run failed: {read_text(failure)}")
    report = collection.folder / collection.file_name(Map(None, "report"), ".html")
    protocol = {key: value for key, value in collection.entities.items() if key not in ("sub", "ses", "run")}
    return Member(
        name=collection.name,
        subject=f"sub-{collection.entities['sub']}",
        session=collection.entities.get("ses") and f"ses-{collection.entities['ses']}",
        protocol=f"{joined(protocol)}_{collection.suffix}".lstrip("_"),
        report=report.as_posix() if (out / report).exists() else None,
        summary=summary,
    )


def _group(columns: Columns) -> str | None:
    """The subject's entry in the first of the usual columns that participants.tsv has."""
    by_heading = {heading.lower(): value for heading, value in columns.items()}
    value = next((by_heading[heading] for heading in _GROUP_COLUMNS if heading in by_heading), None)
    return None if value in (None, "", "n/a") else str(value)


def _rows(member: Member) -> list[dict[str, Any]]:
    rows = []
    for region in member.summary["regions"]:
        key = {"participant_id": member.subject, "session_id": member.session, "collection": member.name}
        key |= {column: region[column] for column in ("label", "name", "model")}
        others = {column: value for column, value in region.items() if column not in (*key, "parameters")}
        for parameter, figures in region["parameters"].items():
            rows.append(
                key | {"parameter": parameter} | figures | {"region_fit_sd": figures.get("region_fit_sd")} | others
            )
    return rows


def _joined(rows: list[dict[str, Any]], columns: dict[str, Columns]) -> list[dict[str, Any]]:
    """With the `columns` about each collection's subject. One that has the name of one of ours is renamed."""
    ours = {column for row in rows for column in row}
    for row in rows:
        for column, value in columns[row["collection"]].items():
            row[f"participant_{column}" if column in ours else column] = value
    return rows


def _differences(members: list[Member]) -> list[str]:
    """Ways in which collections of one protocol were not acquired or fitted alike."""
    found = []
    firsts: dict[str, tuple[Member, dict[str, Any]]] = {}
    for member in members:
        source, options = member.summary["input"], member.summary["options"]
        protocol = Protocol.from_record(source)
        traits: dict[str, Any] = {
            f"{described(name).quantity}s": [round(x, -1) if name == "b" else f"{x:.3g}" for x in protocol[name]]
            for name in protocol
        }
        traits |= {"field strength": source.get("field_strength"), "use of the phase": options.get("use_phase", False)}
        traits["use of the neighbours"] = options.get("neighbours", False)
        traits["known maps"] = options.get("known") or []
        traits |= {f"option {name}": options.get(name) for name in _METHOD}
        first, first_traits = firsts.setdefault(member.protocol, (member, traits))
        if differing := [name for name in traits if traits[name] != first_traits.get(name)]:
            found.append(f"{member.name} differs from {first.name} in its {' and '.join(differing)}")
    return found
