"""`participants.tsv`."""

from pathlib import Path

from ...common.errors import InputError
from ..text import read_records


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """Each subject's other columns, as they were written. Empty if the dataset has no such table."""
    path, participants = root / "participants.tsv", {}
    for line, record in read_records(path, required=("participant_id",)) if path.exists() else []:
        subject = f"sub-{record.pop('participant_id').removeprefix('sub-')}"
        if subject == "sub-":
            raise InputError(f"{path}, line {line}: the participant_id is missing")
        if subject in participants:
            raise InputError(f"{path}, line {line}: {subject} is listed twice")
        participants[subject] = record
    return participants
