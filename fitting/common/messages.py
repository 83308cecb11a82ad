"""What the package tells its user: errors, warnings and the log."""

import errno
import logging
from collections.abc import Collection, Sequence
from typing import Any

log = logging.getLogger("jaxtemper")


class InputError(ValueError):
    """A mistake in the user's files or options. The message names the cause and, where there is one, the cure."""


class FitWarning(UserWarning):
    """The fit went ahead, but not quite as asked."""


# Failures that are the input's or the machine's, and get a message instead of a traceback.
REPORTED = (InputError, OSError, MemoryError)


def require_choice(what: str, choice: Any, choices: Collection[str]) -> None:
    """Refuse a name that is not among `choices`, and list them."""
    if choice not in choices:
        raise InputError(f"unknown {what} {choice!r}; choose from {', '.join(choices)}")


def describe(error: Exception) -> str:
    """The error as one line for the user."""
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller mask, or fewer --workers"
    if not isinstance(error, OSError):
        return str(error) if isinstance(error, InputError) else repr(error)
    where = f" ({error.filename})" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"the disk is full, or a quota was reached: {error.strerror}{where}; free some space and run the same "
            "command again, which keeps what was finished"
        )
    return f"{error.strerror or error}{where}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 voxel" or "2,000 voxels"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural or noun + 's'}"


def percent(share: float) -> str:
    """Never 0% or 100% for a share that is neither."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def joined(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
