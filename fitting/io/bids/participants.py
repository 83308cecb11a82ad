"""`participants.tsv`, and each subject's `sessions.tsv`."""

import re
from pathlib import Path

from ...common.messages import InputError
from ..tables.cells import clean
from ..tables.parser import read_records

Columns = dict[str, str]
# By subject, and then by session. What holds for every session is under None.
Participants = dict[str, dict[str | None, Columns]]

_PARTICIPANT = {"participant_id": ("participantid",)}
_SESSION = ("sessionid", "session", "ses")


def read_participants(root: Path) -> Participants:
    """The other columns of `participants.tsv`, as they were typed. Empty if the dataset has no such table."""
    path = root / "participants.tsv"
    rows: dict[str, list[tuple[int, Columns]]] = {}
    for line, record in read_records(path, _PARTICIPANT) if path.exists() else []:
        if (subject := _entity("sub", record.pop("participant_id"))) is None:
            raise InputError(f"{path}, line {line}: the participant_id is missing")
        rows.setdefault(subject, []).append((line, record))
    # Where every subject has one row, a column that is not BIDS's session_id is like any other.
    by_session = any(len(subject_rows) > 1 or "session_id" in subject_rows[0][1] for subject_rows in rows.values())
    return {
        subject: _by_session(path, subject, subject_rows) if by_session else {None: subject_rows[0][1]}
        for subject, subject_rows in rows.items()
    }


def columns_of(root: Path, participants: Participants, subject: str, session: str | None) -> Columns:
    """What the tables say about one session. The more specific table wins where it has a value."""
    tables = [participants.get(subject, {})]
    if (path := root / "sessions.tsv").exists():
        rows = read_records(path, {"session_id": _SESSION})
        rows = [row for row in rows if _entity("sub", row[1].get("participant_id", subject)) == subject]
        tables.append(_by_session(path, subject, rows))
    if (path := root / subject / f"{subject}_sessions.tsv").exists():
        tables.append(_by_session(path, subject, read_records(path, {"session_id": _SESSION})))
    columns: Columns = {}
    for table in tables:
        # A spreadsheet takes the leading zero from session 01.
        namesakes = [key for key in table if key and session and key[4:].lstrip("0") == session[4:].lstrip("0")]
        if session is None and len(table) == 1:
            namesakes = [key for key in table if key]
        for key in (None, session if session in table else next(iter(namesakes), None)):
            row = table.get(key, {})
            columns |= {name: cell for name, cell in row.items() if cell not in ("", "n/a") or name not in columns}
    return columns


def _by_session(path: Path, subject: str, rows: list[tuple[int, Columns]]) -> dict[str | None, Columns]:
    sessions: dict[str | None, Columns] = {}
    for line, record in rows:
        record.pop("participant_id", None)
        heading = next(
            (column for name in _SESSION for column in record if re.sub(r"[\W_]", "", column.lower()) == name), None
        )
        session = _entity("ses", record.pop(heading)) if heading else None
        if session in sessions:
            cure = "" if heading else "; if each row is a session, add a column session_id"
            raise InputError(f"{path}, line {line}: {subject}{f' {session}' if session else ''} is listed twice{cure}")
        sessions[session] = record
    return sessions


def _entity(key: str, cell: str) -> str | None:
    label = clean(cell).removeprefix(f"{key}-")
    return f"{key}-{label}" if label not in ("", "n/a") else None
